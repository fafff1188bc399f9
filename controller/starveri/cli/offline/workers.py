"""The options that say where simulations run."""

from typing import Annotated

import typer

from starveri.cli.options import say

JobsOption = Annotated[
    int | None, typer.Option(min=1, max=256, help="Processes to use. Default: one for each core.")
]
ClusterOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Simulate on this Dask scheduler's workers instead."),
]


def job_count(jobs: int | None, cluster: str | None) -> int:
    from starveri.simulation.pool import usable_cores

    if jobs and cluster is not None:
        say("note: --jobs does nothing with --cluster, where all the workers are used.")
    return jobs or usable_cores()
