"""`starveri reproduce`: the paper's evaluation, as a report."""

from pathlib import Path
from typing import Annotated

import typer

from starveri.cli.map_files import noting_missing_letters
from starveri.cli.offline.progress import progress_bars
from starveri.cli.offline.resuming import resumable
from starveri.cli.offline.workers import ClusterOption, JobsOption, job_count
from starveri.cli.options import open_scenario, say
from starveri.cli.ownership import as_output
from starveri.errors import InputError, StarVeriError


def reproduce(
    output: Annotated[
        Path,
        typer.Option(
            metavar="FOLDER",
            callback=as_output,
            help="For the report, and the work that a rerun reuses.",
        ),
    ] = Path("reproduction"),
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Run this experiment alone; may be repeated. One of distance, accuracy, inflation,"
            " crossing, neighbours, cost, thresholds, overhead, verification, schemes, attacks,"
            " flows, changes, probing and sensitivity.",
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Few steps, and live trials on a small shell.")
    ] = False,
    smoke: Annotated[
        bool, typer.Option("--smoke", help="A small shell throughout, for CI.")
    ] = False,
    live: Annotated[bool, typer.Option(help="Run the live experiments, if this host can.")] = True,
    stations: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Alibi's ground relays. Default: 165 cities."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the simulated jitter.")] = 0,
    stride: Annotated[
        int | None, typer.Option(min=1, help="Plan every pair at every n-th step, for theta = 1.")
    ] = None,
    coarse_stride: Annotated[
        int | None, typer.Option(min=1, help="The same for other thetas, attacks and Alibi.")
    ] = None,
    tracked_every: Annotated[
        int | None, typer.Option(min=1, help="Follow every n-th pair through consecutive steps.")
    ] = None,
    jobs: JobsOption = None,
    cluster: ClusterOption = None,
    constellation: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SCENARIO", help="Compare the workloads on its shells too; may be repeated."
        ),
    ] = None,
) -> None:
    """Run the paper's experiments, and write a report. Run it again to resume."""
    from starveri.evaluation import reproduce as running
    from starveri.evaluation.experiments.catalogue import find_experiments
    from starveri.evaluation.store import Store
    from starveri.evaluation.study import make_study
    from starveri.report.paper_page import write_report
    from starveri.scenario.ground.stations import read_stations

    if quick and smoke:
        raise InputError("--quick and --smoke are two sizes. Give one.")
    experiments = find_experiments(only or ())
    notes: list[str] = []
    study = make_study(
        "smoke" if smoke else "quick" if quick else "full",
        seed=seed,
        stations=read_stations(stations, notes) if stations else None,
        stations_source=stations.name if stations else "",
        stride=stride,
        coarse_stride=coarse_stride,
        tracked_every=tracked_every,
        constellations=[*map(open_scenario, constellation or ())],
    )
    for note in notes:
        say(f"note: {note}")
    jobs = job_count(jobs, cluster)
    # A part's page has a name of its own, so that it does not replace the whole report.
    name = "-".join(["report", *(experiment.name for experiment in experiments if only)])
    with resumable(output, "reproduce") as folder:
        store = Store(folder.work)
        with progress_bars("{stage}: {done:,} of {total:,}", lines=20) as progress:
            result = running.reproduce(
                study, experiments, store, jobs=jobs, live=live, progress=progress, cluster=cluster
            )
        with noting_missing_letters():
            print(write_report(result, folder, name))

    if result.failures:
        failures = "".join(f"\n  {trial}: {why}" for trial, why in result.failures.items())
        raise StarVeriError(f"the report lacks these live trials. Run again to retry:{failures}")
    for section in result.sections:
        for why in dict.fromkeys(section.left_out.values()):
            say(f"note: {section.experiment.name}: live trials left out: {why}")
    if not any(section.findings.parts for section in result.sections):
        raise StarVeriError("nothing was measured: those experiments are live only.")
