"""Finds a flow and a time at which one path holds for as long as a measurement takes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from starveri.constellation.constellation import Constellation
from starveri.errors import StarVeriError
from starveri.evaluation.study import DRSA, Case, Method
from starveri.planning.plan import Plan
from starveri.planning.planner import plan_flows
from starveri.scenario.model import Scenario

_TIMES_TRIED = 20
# Longer paths are left out, since ICING's fields would not fit its header.
_MOST_SATELLITES = 41


class SteadyPath(NamedTuple):
    scenario: Scenario  # with this flow alone
    at_s: int
    plan: Plan


@lru_cache(maxsize=8)
def steady_path(
    case: Case, relays: int | None, satellites: int, hold_s: int, method: Method = DRSA
) -> SteadyPath:
    """Of the method's steady paths with that many relays, the nearest in length to `satellites`.

    None stands for any number but 0.
    """
    if found := next(steady_paths(case, relays, satellites, hold_s, method), None):
        return found
    raise StarVeriError(f"{case.name}: no pair keeps such a path for {hold_s} s.")


def steady_paths(
    case: Case, relays: int | None, satellites: int, hold_s: int, method: Method
) -> Iterator[SteadyPath]:
    fitting = [
        (at_s, plan)
        for at_s, plan in _plans_over_time(case, method)
        if (plan.relays if relays is None else len(plan.relays) == relays)
        and at_s + hold_s < case.scenario.duration_s
    ]
    for at_s, plan in sorted(fitting, key=lambda found: abs(len(found[1].path) - satellites)):
        # Alone, as it will run: an attacker can bounce at other pairs' places, which needs relays.
        scenario = replace(case.scenario, verification=method.rules(), flows=(plan.flow,))
        constellation = Constellation(scenario)
        later = (
            plan_flows(constellation.snapshot(time_s), [plan.flow], scenario)[0]
            for time_s in range(at_s + hold_s, at_s - 1, -1)
        )
        if all((other.path, other.relays) == (plan.path, plan.relays) for other in later):
            yield SteadyPath(scenario, at_s, plan)


@lru_cache(maxsize=1)
def _plans_over_time(case: Case, method: Method) -> list[tuple[int, Plan]]:
    scenario = replace(case.scenario, verification=method.rules())
    constellation, duration_s = Constellation(scenario), int(scenario.duration_s)
    return [
        (at_s, plan)
        for at_s in range(0, duration_s, duration_s // _TIMES_TRIED)
        for plan in plan_flows(constellation.snapshot(at_s), scenario.flows, scenario)
        if plan.ok and len(plan.path) <= _MOST_SATELLITES
    ]
