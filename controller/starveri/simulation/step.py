"""One step of a simulation: plan the flows, set the adversary on them, and send honest packets."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from starveri.adversary.search import Adversary
from starveri.constellation.constellation import Constellation
from starveri.planning.choice import Planner
from starveri.planning.planner import plan_flows
from starveri.scenario.model import Scenario
from starveri.simulation.honest_packets import HonestPackets
from starveri.simulation.rows import RowFormat
from starveri.simulation.summary import Outcome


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
        honest_packets = HonestPackets(scenario)
        for step in steps:
            snapshot = constellation.snapshot(step * scenario.step_s)
            plans = plan_flows(snapshot, scenario.flows, scenario, self.planner)
            adversary = Adversary(snapshot, scenario.verification.clock_error_ms)
            missed = [adversary.quickest_accepted(plan) for plan in plans]
            yield StepResult(
                list(map(Outcome.of, plans, missed, honest_packets.send(step, plans))),
                row_format.rows(snapshot, plans, missed) if self.with_csv else "",
            )
