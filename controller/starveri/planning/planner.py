"""What a planner is asked. Turns its choices into checked plans with thresholds."""

from collections.abc import Sequence
from typing import Protocol

from starveri.constellation.snapshot import Snapshot
from starveri.planning import choice
from starveri.planning.choice import Choice, Refusal
from starveri.planning.drsa.planner import DrsaPlanner
from starveri.planning.optimal.planner import OptimalPlanner
from starveri.planning.plan import OK, Plan
from starveri.planning.step import Step
from starveri.scenario.model import Flow, Scenario

__all__ = ["Choice", "Planner", "Refusal", "Step", "plan_flows"]


class Planner(Protocol):
    def choose(self, step: Step, flow: Flow) -> Choice | Refusal:
        """Called only when some satellite is at risk and some path joins the flow's ends.

        The caller checks the choice against the scenario's rules and sets the thresholds.
        """


def plan_flows(
    snapshot: Snapshot, flows: Sequence[Flow], scenario: Scenario, planner: Planner | None = None
) -> list[Plan]:
    """One plan for each flow, in their order. The default planner is the scenario's."""
    if planner is None:
        planner = DrsaPlanner() if scenario.verification.planner == "drsa" else OptimalPlanner()
    step = Step(snapshot, scenario, flows)
    return [_plan(step, planner, flow) for flow in flows]


def _plan(step: Step, planner: Planner, flow: Flow) -> Plan:
    shortest = step.access(flow).shortest
    if shortest is None:
        refusal = _why_unconnected(step, flow)
        return Plan(flow, refusal.status, refusal.reason)
    if step.risk.satellites:
        answer: object = planner.choose(step, flow)
    else:
        answer = Choice(shortest.src_satellite, (), shortest.dst_satellite)
    segments = step.check(flow, answer) if isinstance(answer, Choice) else _as_refusal(answer)
    if isinstance(segments, Refusal):
        return Plan(flow, segments.status, segments.reason, shortest_delay_ms=shortest.delay_ms)
    src_link = step.ground_link(flow.src, segments[0].path[0])
    dst_link = step.ground_link(flow.dst, segments[-1].path[-1])
    return Plan(flow, OK, None, segments, src_link, dst_link, shortest.delay_ms)


def _as_refusal(answer: object) -> Refusal:
    if isinstance(answer, Refusal) and answer.status != OK:
        return answer
    reason = f"The planner answered {answer!r}, which neither chooses nor refuses."
    return Refusal(choice.INVALID_CHOICE, reason)


def _why_unconnected(step: Step, flow: Flow) -> Refusal:
    for place in (flow.src, flow.dst):
        if not len(step.snapshot.access.in_view(place)[0]):
            reason = f"{place.name} has no working satellite in view."
            return Refusal(choice.NO_SATELLITE_IN_VIEW, reason)
    for place in (flow.src, flow.dst):
        if not step.uplinks(place):
            reason = (
                f"{place.name} is changing satellite, which leaves it without a link for "
                f"handover_outage_s = {step.scenario.ground.handover_outage_s:g}."
            )
            return Refusal(choice.HANDOVER, reason)
    shell = step.snapshot.layout.shell
    ends = f"{flow.src.name} and {flow.dst.name}"
    if step.scenario.relay_stations:
        reason = f"No chain of working links and relay stations joins the satellites of {ends}."
        return Refusal(choice.NO_ROUTE, reason)
    if set(shell[list(step.uplinks(flow.src))]).isdisjoint(shell[list(step.uplinks(flow.dst))]):
        reason = f"{ends} use satellites of different shells, which no link joins."
        if step.scenario.ground.access != "best":
            reason += ' With access = "best" they look for a shell that both see.'
        return Refusal(choice.DIFFERENT_SHELLS, reason)
    reason = f"No working links join the satellites of {ends}."
    if not len(step.snapshot.layout.link_ends):
        reason += " Where satellites have no links, add relay_stations."
    return Refusal(choice.NO_ROUTE, reason)
