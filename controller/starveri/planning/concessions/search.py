"""Takes flows through the order of concessions, and those that are left through the remedies."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from starveri.constellation.ground.bounces import without_bounces_anywhere
from starveri.planning import choice
from starveri.planning.choice import Choice, Refusal
from starveri.planning.concessions import order
from starveri.planning.concessions.order import Remedy
from starveri.planning.optimal.many_relays import choices_from
from starveri.planning.optimal.refusals import why_no_plan
from starveri.planning.plan import Concessions, Plan
from starveri.planning.step import Step
from starveri.planning.unconnected import why_unconnected
from starveri.scenario.model import Flow, Place

NO_REMEDY = "No change to one setting of the planner would give a plan."


class _Found(NamedTuple):
    number: int
    near: Place
    chosen: Choice


def look_further(step: Step, refused: Sequence[Plan]) -> list[Plan]:
    """For each plan that the step's own settings refuse, a better answer."""
    plans = list(refused)
    waiting = _Waiting(step, plans)
    last = step
    for scenario in order.concessions(step.scenario) if waiting else ():
        last = last.under(scenario)
        for number, near, chosen in waiting.served_by(last):
            plans[number] = _conceded(step, last, plans[number], near, chosen)
        if not waiting:
            break
    for number, plan in enumerate(plans):
        if not plan.ok and plan.status != choice.HANDOVER:  # whose reason names its setting
            plans[number] = _refused(step, last, plan, waiting.near_end(plan.flow))
    advice = dict(_advice(step, last, waiting))
    return [
        plan
        if plan.ok or plan.status == choice.HANDOVER
        else replace(plan, reason=f"{plan.reason} {advice.get(number, NO_REMEDY)}")
        for number, plan in enumerate(plans)
    ]


class _Waiting:
    """Flows without a plan, by the end that is nearer to risk. They share the search from it."""

    def __init__(self, step: Step, plans: Sequence[Plan]) -> None:
        self._margins = step.margins
        self._by_end: dict[Place, dict[int, Flow]] = defaultdict(dict)
        for number, plan in enumerate(plans):
            if plan.status not in (choice.NO_SATELLITE_IN_VIEW, choice.HANDOVER):
                self._by_end[self.near_end(plan.flow)][number] = plan.flow

    def __bool__(self) -> bool:
        return any(self._by_end.values())

    def near_end(self, flow: Flow) -> Place:
        return min(flow.src, flow.dst, key=self._margins.of_best_uplink_ms)

    def served_by(self, step: Step) -> Iterator[_Found]:
        """Takes out the flows that have a plan under this step's settings."""
        for near, flows in self._by_end.items():
            if flows and step.safe_uplinks(near):
                choices = choices_from(step, near, [*flows.values()])
                for number, chosen in zip(list(flows), choices, strict=True):
                    if chosen is not None:
                        del flows[number]
                        yield _Found(number, near, chosen)


def _conceded(wanted: Step, step: Step, refused: Plan, near: Place, chosen: Choice) -> Plan:
    flow, preferences, rules = (
        refused.flow,
        wanted.scenario.verification,
        step.scenario.verification,
    )
    ups, downs, _ = wanted.access(flow)
    keeps_satellites = chosen.src_satellite in ups and chosen.dst_satellite in downs
    concessions = Concessions(
        max_relays=len(chosen.relays) if len(chosen.relays) > preferences.max_relays else None,
        access=None if keeps_satellites else "best",
        margin_ms=rules.margin_ms if rules.margin_ms < preferences.margin_ms else None,
    )
    shortest_ms = refused.shortest_delay_ms
    if not keeps_satellites:
        shortest_ms = step.shortest_delay_ms(near, flow.dst if near is flow.src else flow.src)
    return step.plan(flow, chosen, shortest_ms, concessions)


def _refused(wanted: Step, last: Step, plan: Plan, near: Place) -> Plan:
    """With the cause that remains when all is given up."""
    flow = plan.flow
    if plan.shortest_delay_ms is None and last.access(flow).shortest is None:
        refusal: Refusal = why_unconnected(last, flow, with_hint=False)
    else:
        refusal = why_no_plan(last, flow, near)
    return replace(plan, status=refusal.status, reason=refusal.reason)


def _advice(wanted: Step, last: Step, waiting: _Waiting) -> Iterator[tuple[int, str]]:
    for remedy in order.remedies(wanted.scenario):
        for scenario in remedy.scenarios:
            if not waiting:
                return
            if remedy.key == "bounces":
                step = Step(without_bounces_anywhere(wanted.snapshot), scenario)
            else:
                step = last.under(scenario)
            for number, _, chosen in waiting.served_by(step):
                yield number, f"{_in_words(remedy, chosen)} it would have a plan."


def _in_words(remedy: Remedy, chosen: Choice) -> str:
    value = len(chosen.relays) if remedy.key == "max_relays" else remedy.value
    if value is None:
        return f"Without {remedy.key}"
    return (
        f'With {remedy.key} = "{value}"'
        if isinstance(value, str)
        else f"With {remedy.key} = {value:g}"
    )
