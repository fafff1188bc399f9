"""Turns a planner's choices into checked plans with thresholds."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from itertools import pairwise

from starveri.constellation.snapshot import Snapshot
from starveri.planning import choice
from starveri.planning.choice import Choice, Planner, Refusal
from starveri.planning.drsa import DrsaPlanner
from starveri.planning.optimal import OptimalPlanner
from starveri.planning.plan import OK, GroundLink, Plan, Segment
from starveri.planning.step import Step
from starveri.scenario.model import Flow, Scenario

__all__ = ["Choice", "Planner", "Refusal", "Step", "plan_flows"]


def plan_flows(
    snapshot: Snapshot, flows: Sequence[Flow], scenario: Scenario, planner: Planner | None = None
) -> list[Plan]:
    """One plan for each flow, in their order. The default planner is the scenario's."""
    if planner is None:
        planner = DrsaPlanner() if scenario.verification.planner == "drsa" else OptimalPlanner()
    step = Step(snapshot, scenario, flows)
    builder = _PlanBuilder(step, planner)
    return [builder.plan(flow) for flow in flows]


class _PlanBuilder:
    def __init__(self, step: Step, planner: Planner) -> None:
        self._step = step
        self._planner = planner
        self._ground_links: dict[tuple[int, float], GroundLink] = {}

    def plan(self, flow: Flow) -> Plan:
        step = self._step
        shortest = step.shortest(flow)
        if shortest is None:
            refusal = _why_unconnected(step, flow)
            return Plan(flow, refusal.status, refusal.reason)
        if step.risk.satellites:
            answer = self._checked(flow, self._planner.choose(step, flow))
        else:
            answer = Choice(shortest.src_satellite, (), shortest.dst_satellite)
        if isinstance(answer, Refusal):
            return Plan(flow, answer.status, answer.reason, shortest_delay_ms=shortest.delay_ms)
        stops = [*map(operator.index, answer.stops)]  # a planner may answer in numpy's integers
        return Plan(
            flow,
            OK,
            None,
            tuple([self._segment(a, b) for a, b in pairwise(stops)]),
            self._ground_link(stops[0], step.uplinks(flow.src)[stops[0]]),
            self._ground_link(stops[-1], step.uplinks(flow.dst)[stops[-1]]),
            shortest.delay_ms,
        )

    def _checked(self, flow: Flow, answer: object) -> Choice | Refusal:
        if isinstance(answer, Choice):
            return self._step.objection(flow, answer) or answer
        if isinstance(answer, Refusal) and answer.status != OK:
            return answer
        reason = f"The planner answered {answer!r}, which neither chooses nor refuses."
        return Refusal(choice.INVALID_CHOICE, reason)

    def _segment(self, a: int, b: int) -> Segment:
        path, delay_ms = self._step.routes.path(a, b), self._step.routes.delay_ms(a, b)
        return Segment(path, delay_ms, self._step.thresholds.threshold_ms(path, delay_ms))

    def _ground_link(self, satellite: int, delay_ms: float) -> GroundLink:
        link = self._ground_links.get((satellite, delay_ms))
        if link is None:
            link = GroundLink(delay_ms, self._step.thresholds.threshold_ms((satellite,), 0.0))
            self._ground_links[satellite, delay_ms] = link
        return link


def _why_unconnected(step: Step, flow: Flow) -> Refusal:
    for place in (flow.src, flow.dst):
        if not step.uplinks(place):
            reason = f"{place.name} has no working satellite in view."
            return Refusal(choice.NO_SATELLITE_IN_VIEW, reason)
    shell = step.snapshot.layout.shell
    ends = f"{flow.src.name} and {flow.dst.name}"
    if set(shell[list(step.uplinks(flow.src))]).isdisjoint(shell[list(step.uplinks(flow.dst))]):
        reason = f"{ends} use satellites of different shells, which no link joins."
        if step.scenario.ground.access == "nearest":
            reason += ' With access = "best" they look for a shell that both see.'
        return Refusal(choice.DIFFERENT_SHELLS, reason)
    return Refusal(choice.NO_ROUTE, f"No working links join the satellites of {ends}.")
