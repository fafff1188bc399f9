"""One instant of a scenario, given as a value, a path or a shipped topology's name."""

import os
from collections.abc import Sequence

from starveri.constellation.constellation import Constellation
from starveri.constellation.snapshot import Snapshot
from starveri.errors import InputError
from starveri.planning.plan import Plan
from starveri.planning.planner import Planner, plan_flows
from starveri.scenario.ground.places import find_place
from starveri.scenario.loading import as_scenario
from starveri.scenario.model import Flow, Outage, Place, Scenario

Source = Scenario | str | os.PathLike[str]
Ends = Flow | tuple[str | Place, str | Place]


def snapshot(scenario: Source, at_s: float = 0.0, *, outage: Outage | None = None) -> Snapshot:
    """The network at one instant. For many instants, keep a `Constellation`."""
    return Constellation(as_scenario(scenario)).snapshot(at_s, outage=outage)


def plan(
    scenario: Source,
    at_s: float = 0.0,
    *,
    flows: Sequence[Ends] | None = None,
    planner: Planner | None = None,
    outage: Outage | None = None,
) -> list[Plan]:
    """One plan for each flow at one instant. What is given replaces the scenario's own."""
    scenario = as_scenario(scenario)
    wanted = scenario.flows if flows is None else [_as_flow(ends, scenario) for ends in flows]
    places = list(dict.fromkeys(place for flow in wanted for place in (flow.src, flow.dst)))
    now = Constellation(scenario).snapshot(at_s, places, outage)
    return plan_flows(now, wanted, scenario, planner)


def _as_flow(ends: Ends, scenario: Scenario) -> Flow:
    if isinstance(ends, Flow):
        return ends
    if isinstance(ends, str) or len(ends) != 2:
        raise InputError(f'flows has {ends!r}. Give pairs, as in [("Lisbon", "Mumbai")].')
    known = scenario.places + scenario.relay_stations
    src, dst = (end if isinstance(end, Place) else find_place(end, known) for end in ends)
    if src == dst:
        raise InputError(f"both ends are {src.name}. Name two different places.")
    return Flow(src, dst)
