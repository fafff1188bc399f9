"""Arguments that several commands share."""

from __future__ import annotations

import json
import sys
from typing import TYPE_CHECKING, Annotated, Literal

import typer

if TYPE_CHECKING:
    from starveri.scenario.model import Scenario


PlannerName = Literal["optimal", "drsa"]
ThresholdName = Literal["sound", "paper"]
ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A file, or the name of a shipped topology.")
]
AtOption = Annotated[float, typer.Option("--at", help="Seconds after the scenario's start.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
PlannerOption = Annotated[PlannerName | None, typer.Option(help="Replace the scenario's planner.")]
ThresholdOption = Annotated[
    ThresholdName | None, typer.Option(help="Replace the scenario's threshold.")
]
ThetaOption = Annotated[
    int | None, typer.Option(help="Least hops between the path and any risk satellite.")
]


def open_scenario(
    source: str,
    planner: PlannerName | None = None,
    threshold: ThresholdName | None = None,
    theta: int | None = None,
) -> Scenario:
    """Load a scenario with the command line's changes, and show its notes."""
    from starveri.scenario.loading import load_scenario

    scenario = load_scenario(source, planner=planner, threshold=threshold, theta=theta)
    for note in scenario.notes:
        say(f"note: {note}")
    return scenario


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    print(json.dumps(value, allow_nan=False))


def router_text(router: int, scenario: Scenario) -> str:
    """A satellite's id, or a relay station's name in brackets, since it may hold spaces."""
    return str(router) if router < scenario.satellite_count else f"[{scenario.router_name(router)}]"
