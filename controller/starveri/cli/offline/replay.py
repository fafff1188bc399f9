"""`starveri replay`: finished results on the map."""

import math
from pathlib import Path
from typing import Annotated

import typer

from starveri.cli import options
from starveri.cli.map_files import ForceOption, check_page, save
from starveri.cli.options import say
from starveri.cli.ownership import as_output


def replay(
    source: options.ScenarioArgument,
    results: Annotated[
        Path, typer.Argument(metavar="RESULTS", help="The --output file of run, up or simulate.")
    ],
    output: Annotated[
        Path, typer.Option(metavar="FILE.html", callback=as_output, help="The page to write.")
    ],
    from_s: Annotated[
        float | None, typer.Option("--from", help="Leave out what came before this second.")
    ] = None,
    until_s: Annotated[
        float | None, typer.Option("--until", help="Leave out what came after this second.")
    ] = None,
    force: ForceOption = False,
    planner: options.PlannerOption = None,
    threshold: options.ThresholdOption = None,
    theta: options.ThetaOption = None,
) -> None:
    """Write finished results as a map with a time slider, in one HTML file."""
    from starveri.report.map.replay import replay_html

    scenario = options.open_scenario(source, planner, threshold, theta)
    check_page(output, results, force)
    span_s = -math.inf if from_s is None else from_s, math.inf if until_s is None else until_s
    save(output, replay_html(scenario, results, *span_s, say=say).encode())
