"""`starveri reproduce`: the paper's evaluation, as a report."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from starveri.cli.offline.progress import progress_bars
from starveri.cli.offline.simulate import JobsOption
from starveri.cli.options import say
from starveri.errors import InputError, StarVeriError

_WORK_FOLDER = "starveri-work"


def reproduce(
    output: Annotated[
        Path,
        typer.Option(metavar="FOLDER", help="For the report, and the work that a rerun reuses."),
    ] = Path("reproduction"),
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Run this experiment alone; may be repeated. One of distance, accuracy, inflation,"
            " thresholds, overhead, verification, flows, changes, probing and sensitivity.",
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
) -> None:
    """Run the paper's experiments, and write a report. Run it again to resume."""
    from starveri.evaluation import reproduce as running
    from starveri.evaluation.experiments.catalogue import find_experiments
    from starveri.evaluation.store import Store
    from starveri.evaluation.study import make_study
    from starveri.report.paper_page import write_report
    from starveri.scenario.ground.stations import read_stations
    from starveri.simulation.pool import usable_cores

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
    )
    for note in notes:
        say(f"note: {note}")
    _check_folder(output)
    # A part's page has a name of its own, so that it does not replace the whole report.
    name = "-".join(["report", *(experiment.name for experiment in experiments if only)])
    with _stopping_cleanly(output):
        store = Store(output / _WORK_FOLDER)
        with progress_bars("{stage}: {done:,} of {total:,}", lines=20) as progress:
            result = running.reproduce(
                study, experiments, store, jobs=jobs or usable_cores(), live=live, progress=progress
            )
        print(write_report(result, output, name))

    if result.failures:
        failures = "".join(f"\n  {trial}: {why}" for trial, why in result.failures.items())
        raise StarVeriError(f"the report lacks these live trials. Run again to retry:{failures}")
    for section in result.sections:
        for why in dict.fromkeys(section.left_out.values()):
            say(f"note: {section.experiment.name}: live trials left out: {why}")
    if not any(section.findings.parts for section in result.sections):
        raise StarVeriError("nothing was measured: those experiments are live only.")


def _check_folder(output: Path) -> None:
    """The report replaces files, so it goes only where it has been before, or where none are."""
    try:
        if not output.exists() or (output / _WORK_FOLDER).is_dir():
            return
        if not output.is_dir():
            raise InputError(f"{output}: this is a file. Give --output the name of a folder.")
        if any(output.iterdir()):
            raise InputError(f"{output}: this folder holds other files. Give --output a new one.")
    except OSError as error:
        raise InputError(f"{output}: cannot be read ({error.strerror}). Name another.") from None


@contextmanager
def _stopping_cleanly(output: Path) -> Iterator[None]:
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        raise StarVeriError(
            f"interrupted. Finished work is kept in {output}: run the same command to resume."
        ) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StarVeriError(
            f"{error.filename or output}: {error.strerror or error}. Finished work is kept."
            " Check the folder's room and permissions, then run the same command to resume."
        ) from None
    finally:
        signal.signal(signal.SIGTERM, before)
