"""The one step loop: move the constellation on, and plan every flow.

`simulate` sums up what it yields, and the surveys of `reproduce` note it in arrays.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from starveri.constellation.constellation import Constellation
from starveri.constellation.snapshot import Snapshot
from starveri.planning.plan import Plan
from starveri.planning.planner import Planner, plan_flows
from starveri.scenario.model import Scenario, Verification


@dataclass(frozen=True)
class Routing:
    name: str
    rules: Verification | None  # None takes the shortest path, whatever the risk
    planner: Planner | None = None  # in place of the one that the rules name

    def plans(self, snapshot: Snapshot, scenario: Scenario) -> list[Plan]:
        if self.rules is None:
            return plan_flows(replace(snapshot, risk_by_area=()), scenario.flows, scenario)
        ruled = replace(scenario, verification=self.rules)
        return plan_flows(snapshot, scenario.flows, ruled, self.planner)


def run_steps(
    scenario: Scenario, routings: Sequence[Routing], steps: Iterable[int]
) -> Iterator[tuple[int, Snapshot, list[list[Plan]]]]:
    """Each step's number, its snapshot, and each routing's plans in the order of the flows."""
    constellation = Constellation(scenario)
    for step in steps:
        snapshot = constellation.snapshot(step * scenario.step_s)
        yield step, snapshot, [routing.plans(snapshot, scenario) for routing in routings]
