"""Whether this machine can run a scenario's routing daemons."""

import math
import os
import shutil
from collections.abc import Callable
from dataclasses import replace

from starveri.errors import StarVeriError
from starveri.scenario.model import Scenario

# In one area each daemon hears of every change, so all the work grows with the square of their
# number. `benchmarks.routing` finds what two cores carry.
_MOST_ON_TWO_CORES = 600


def most_daemons() -> int:
    return round(_MOST_ON_TWO_CORES * math.sqrt(len(os.sched_getaffinity(0)) / 2))


def with_possible_routing(
    scenario: Scenario, in_docker: bool, say: Callable[[str], None]
) -> Scenario:
    """Without its daemons if they are optional and cannot run. If they are needed, that raises."""
    if scenario.routing is None or not (problem := _problem(scenario, in_docker)):
        return scenario
    if not scenario.routing.is_optional:
        raise StarVeriError(problem)
    say(f"warning: the controller sets the routes, and no daemon runs: {problem}")
    return replace(scenario, routing=None)


def _problem(scenario: Scenario, in_docker: bool) -> str | None:
    assert scenario.routing
    if scenario.relay_stations:
        return "daemons run on satellites alone, not on relay_stations. Remove those, or [routing]."
    if scenario.satellite_count > most_daemons():
        return (
            f"{scenario.satellite_count} routing daemons would starve this host, whose"
            f" {len(os.sched_getaffinity(0))} cores carry about {most_daemons()}. Use a smaller"
            ' shell, or [routing] protocol = "planned".'
        )
    if not scenario.routing.command and not in_docker and not shutil.which("bird"):
        return "the command `bird` is missing. Run `sudo apt install bird2`, or use Docker."
    return None
