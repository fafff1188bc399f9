"""One step of a simulation: plan the flows, and try each plan's cheapest detours."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from starveri.constellation.constellation import Constellation
from starveri.constellation.snapshot import Snapshot
from starveri.evaluation.simulator_csv import RowFormat
from starveri.evaluation.simulator_summary import Outcome
from starveri.planning.choice import Planner
from starveri.planning.detours import Detour, cheapest_detour, least_detour_delay_ms
from starveri.planning.plan import Plan
from starveri.planning.planner import plan_flows
from starveri.scenario.model import Scenario
from starveri_agent.protocol.timing import limit_us, too_slow


class StepResult(NamedTuple):
    outcomes: list[Outcome]  # in the flows' order
    csv: str


@dataclass(frozen=True)
class StepJob:
    scenario: Scenario
    planner: Planner | None
    with_csv: bool

    def run(self, steps: Iterable[int]) -> Iterator[StepResult]:
        scenario = self.scenario
        constellation, row_format = Constellation(scenario), RowFormat(scenario.flows)
        clock_error_ms = scenario.verification.clock_error_ms
        for step in steps:
            snapshot = constellation.snapshot(step * scenario.step_s)
            plans = plan_flows(snapshot, scenario.flows, scenario, self.planner)
            missed = [missed_detour(snapshot, plan, clock_error_ms) for plan in plans]
            yield StepResult(
                [Outcome.of(plan, detour) for plan, detour in zip(plans, missed, strict=True)],
                row_format.rows(snapshot, plans, missed) if self.with_csv else "",
            )


def missed_detour(snapshot: Snapshot, plan: Plan, clock_error_ms: float = 0.0) -> Detour | None:
    """The cheapest detour that the agents would accept, with their clocks at their worst."""
    if plan.dst_link is None:
        return None
    last = plan.segments[-1].path[-1]
    stretches = [(s.path[0], s.path[-1], s.delay_ms, s.threshold_ms) for s in plan.segments]
    stretches.append((last, last, 0.0, plan.dst_link.threshold_ms))
    missed = []
    for index, (a, b, delay_ms, threshold_ms) in enumerate(stretches):
        limit = limit_us(delay_ms, threshold_ms)
        if _is_accepted(least_detour_delay_ms(snapshot, a, b) - 2 * clock_error_ms, limit):
            detour = cheapest_detour(snapshot, plan, index)
            if detour and _is_accepted(delay_ms + detour.extra_ms - 2 * clock_error_ms, limit):
                missed.append(detour)
    return min(missed, key=lambda detour: detour.extra_ms) if missed else None


def _is_accepted(light_time_ms: float, limit: int) -> bool:
    # A packet is slower than light, so a detour that only just ties with the limit is caught.
    return light_time_ms < math.inf and not too_slow(0, math.floor(light_time_ms * 1000) + 1, limit)
