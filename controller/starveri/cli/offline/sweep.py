"""`starveri sweep`: a scenario under every combination of some values, as a table and a chart."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from starveri.cli import options
from starveri.cli.map_files import noting_missing_letters
from starveri.cli.offline.progress import progress_bars
from starveri.cli.offline.resuming import resumable
from starveri.cli.offline.workers import ClusterOption, JobsOption, job_count
from starveri.cli.options import say
from starveri.cli.ownership import as_output


def sweep(
    source: options.ScenarioArgument,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=V1,V2,...",
            help="A key of the scenario file and its values, as in verification.margin_ms=5,10;"
            " may be repeated. The first is the chart's x axis.",
        ),
    ],
    output: Annotated[
        Path,
        typer.Option(
            metavar="FOLDER",
            callback=as_output,
            help="For the results, and the work that a rerun reuses.",
        ),
    ] = Path("sweep"),
    steps: Annotated[
        int | None, typer.Option(min=1, help="Run this many steps instead of the whole duration.")
    ] = None,
    jobs: JobsOption = None,
    cluster: ClusterOption = None,
    planner: options.PlannerOption = None,
    threshold: options.ThresholdOption = None,
    theta: options.ThetaOption = None,
) -> None:
    """Simulate every combination of some keys' values. Run it again to resume."""
    from starveri.evaluation.sweep.combinations import combine
    from starveri.evaluation.sweep.findings import sweep_chart, sweep_table
    from starveri.evaluation.sweep.running import run_sweep
    from starveri.evaluation.sweep.variations import parse_variation

    variations = [parse_variation(text) for text in vary]
    with resumable(output, "sweep") as folder:
        combinations = combine(
            source, variations, steps=steps, planner=planner, threshold=threshold, theta=theta
        )
        for note in dict.fromkeys(note for each in combinations for note in each.scenario.notes):
            say(f"note: {note}")
        jobs = job_count(jobs, cluster)
        with progress_bars("{done:,} of {total:,} parts", lines=20) as show:
            result = run_sweep(
                combinations,
                folder.work,
                jobs=jobs,
                cluster=cluster,
                progress=partial(show, "Parts"),
            )
        if result.kept_parts:
            say(f"note: {result.kept_parts:,} of {result.parts:,} parts are from earlier runs.")

        from starveri.report.sweep_files import write_sweep  # matplotlib is slow to import

        table = sweep_table(variations, combinations, result.flows)
        chart = sweep_chart(variations, combinations, result.flows)
        with noting_missing_letters():
            paths = write_sweep(table, chart, folder)
        if chart.note:
            say(f"note: {chart.note}")
        print(*paths, sep="\n")
