"""What a planner is asked. Turns its choices into checked plans with thresholds."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

from starveri.constellation.snapshot import Snapshot
from starveri.planning import choice
from starveri.planning.choice import Choice, Refusal
from starveri.planning.concessions.search import look_further
from starveri.planning.drsa.planner import DrsaPlanner
from starveri.planning.optimal.planner import OptimalPlanner
from starveri.planning.plan import OK, Plan
from starveri.planning.slow_links import with_room_for_the_wire
from starveri.planning.step import Step
from starveri.planning.unconnected import why_unconnected
from starveri.scenario.model import Flow, Scenario

__all__ = ["Choice", "Planner", "Refusal", "Step", "plan_flows"]

# `look_further` replaces it with a plan or with the cause.
_NOT_AS_PREFERRED = Refusal(choice.NO_SAFE_ROUTE, "No plan keeps the preferences.")


class Planner(Protocol):
    def choose(self, step: Step, flow: Flow) -> Choice | Refusal:
        """Called only when some satellite is at risk and some path joins the flow's ends.

        The caller checks the choice against the scenario's rules and sets the thresholds.
        """


def plan_flows(
    snapshot: Snapshot, flows: Sequence[Flow], scenario: Scenario, planner: Planner | None = None
) -> list[Plan]:
    """One plan for each flow, in their order. The default planner is the scenario's.

    Only the optimal planner gives up preferences where they leave a flow without a plan.
    """
    if planner is None:
        planner = DrsaPlanner() if scenario.verification.planner == "drsa" else OptimalPlanner()
    if type(planner) is OptimalPlanner:  # a subclass must be asked flow by flow, like any other
        with _collector_paused():
            return _optimal_plans(snapshot, flows, scenario, planner)
    step = Step(snapshot, scenario, flows)
    return [_plan(step, flow, planner.choose) for flow in flows]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Plans are many small objects without cycles, and scanning them is a tenth of their cost."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _optimal_plans(
    snapshot: Snapshot, flows: Sequence[Flow], scenario: Scenario, planner: OptimalPlanner
) -> list[Plan]:
    if scenario.verification.planner != "optimal":
        scenario = replace(scenario, verification=replace(scenario.verification, planner="optimal"))
    step = Step(snapshot, scenario, flows)
    asked = [flow for flow in flows if step.access(flow).shortest] if step.risk.satellites else []
    answers = planner.choose_all(step, asked)
    plans = [_plan(step, flow, lambda *_: next(answers) or _NOT_AS_PREFERRED) for flow in flows]
    if refused := [plan for plan in plans if not plan.ok]:
        further = iter(look_further(step, refused))
        plans = [plan if plan.ok else next(further) for plan in plans]
    return with_room_for_the_wire(step, plans)


def _plan(step: Step, flow: Flow, choose: Callable[[Step, Flow], object]) -> Plan:
    shortest = step.access(flow).shortest
    if shortest is None:
        return step.plan(flow, why_unconnected(step, flow), None)
    if step.risk.satellites:
        answer = choose(step, flow)
    else:
        answer = Choice(shortest.src_satellite, (), shortest.dst_satellite)
    checked = answer if isinstance(answer, Choice) else _as_refusal(answer)
    return step.plan(flow, checked, shortest.delay_ms)


def _as_refusal(answer: object) -> Refusal:
    if isinstance(answer, Refusal) and answer.status != OK:
        return answer
    reason = f"The planner answered {answer!r}, which neither chooses nor refuses."
    return Refusal(choice.INVALID_CHOICE, reason)
