"""Explains a path that is far longer than it need be."""

from collections.abc import Sequence
from dataclasses import replace

from starveri.constellation.snapshot import Snapshot
from starveri.planning.plan import Plan
from starveri.planning.planner import Planner, plan_flows
from starveri.scenario.model import Scenario


def access_notes(
    snapshot: Snapshot, scenario: Scenario, plans: Sequence[Plan], planner: Planner | None = None
) -> list[str]:
    """A note for each flow whose delay another access rule would at least halve.

    Only "best" is tried, since it may use any satellite that another rule would.
    """
    ground = scenario.ground
    planned = [plan for plan in plans if plan.ok]
    if ground.access == "best" or not planned:
        return []
    best = replace(scenario, ground=replace(ground, access="best", handover_outage_s=0.0))
    others = plan_flows(snapshot, [plan.flow for plan in planned], best, planner)
    outage = " and no handover_outage_s" if ground.handover_outage_s else ""
    return [
        f"{plan.flow.src.name} -> {plan.flow.dst.name} takes {plan.delay_ms:.1f} ms, because "
        f'access = "{ground.access}" gives each end a satellite without regard to the path between '
        f'them. With access = "best"{outage} under [ground] it would take {other.delay_ms:.1f} ms.'
        for plan, other in zip(planned, others, strict=True)
        if plan.delay_ms and other.delay_ms and 2 * other.delay_ms <= plan.delay_ms
    ]
