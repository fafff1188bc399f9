"""Takes flows through the order of concessions, and those that are left through the remedies."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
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
from starveri.scenario.model import Flow, Place, Scenario

_NO_REMEDY = "No change to one setting of the planner would give a plan."
_NO_REMEDIES = {
    choice.NO_SATELLITE_IN_VIEW: "No planner setting helps, but a lower min_elevation_deg may."
}


class _Found(NamedTuple):
    number: int
    near: Place
    chosen: Choice


def look_further(step: Step, refused: Sequence[Plan]) -> list[Plan]:
    """For each plan that the step's own settings refuse, a better answer."""
    plans = list(refused)
    waiting, steps = _Waiting(step, plans), _Steps(step)
    loosest = [*map(steps.under, order.loosest(step.scenario))] if waiting else [step]
    hopeful = waiting.hopeful(loosest)
    for scenario in order.concessions(step.scenario):
        if not hopeful:
            break
        row = steps.under(scenario)
        for number, near, chosen in waiting.served_by(row, hopeful):
            plans[number] = _conceded(step, row, plans[number], near, chosen)
    advice = dict(_advice(step, steps, waiting)) if waiting else {}
    for number, plan in enumerate(plans):
        if not plan.ok and plan.status != choice.HANDOVER:  # whose reason names its setting
            cause = _cause(loosest[-1], plan, waiting.near_end(plan.flow))
            fix = advice.get(number, _NO_REMEDIES.get(cause.status, _NO_REMEDY))
            plans[number] = replace(plan, status=cause.status, reason=f"{cause.reason} {fix}")
    return plans


class _Steps:
    """One snapshot under many rules. Each shares searches with the last that had as many relays."""

    def __init__(self, first: Step) -> None:
        self._first, self._by_relays = first, dict[int, Step]()

    def under(self, scenario: Scenario) -> Step:
        relays = scenario.verification.max_relays
        step = self._by_relays[relays] = self._by_relays.get(relays, self._first).under(scenario)
        return step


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

    def numbers(self) -> set[int]:
        return {number for flows in self._by_end.values() for number in flows}

    def near_end(self, flow: Flow) -> Place:
        return min(flow.src, flow.dst, key=self._margins.of_best_uplink_ms)

    def hopeful(self, loosest: Sequence[Step]) -> set[int]:
        """Those that may have a plan. It searches only where failing at each margin is costly."""
        numbers = self.numbers()
        if loosest[-1].slack_decides:
            return numbers
        return {found.number for step in loosest for found in self._found(step, numbers)}

    def served_by(self, step: Step, hopeful: set[int]) -> list[_Found]:
        """Takes the flows that have a plan under this step's rules out, also of `hopeful`."""
        served = list(self._found(step, hopeful))
        for number, near, _ in served:
            del self._by_end[near][number]
            hopeful.remove(number)
        return served

    def _found(self, step: Step, among: set[int]) -> Iterator[_Found]:
        for near, flows in self._by_end.items():
            if flows and step.safe_uplinks(near):
                numbers = [number for number in flows if number in among]
                choices = choices_from(step, near, [flows[number] for number in numbers])
                for number, chosen in zip(numbers, choices, strict=True):
                    if chosen is not None:
                        yield _Found(number, near, chosen)


def _conceded(wanted: Step, step: Step, refused: Plan, near: Place, chosen: Choice) -> Plan:
    flow, rules = refused.flow, step.scenario.verification
    preferences = wanted.scenario.verification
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


def _cause(last: Step, plan: Plan, near: Place) -> Refusal:
    """The one that remains when all is given up."""
    if plan.shortest_delay_ms is None and last.access(plan.flow).shortest is None:
        return why_unconnected(last, plan.flow, with_hint=False)
    return why_no_plan(last, plan.flow, near)


def _advice(wanted: Step, steps: _Steps, waiting: _Waiting) -> Iterator[tuple[int, str]]:
    def step_of(remedy: Remedy, scenario: Scenario) -> Step:
        if remedy.key == "bounces":
            return Step(without_bounces_anywhere(wanted.snapshot), scenario)
        return steps.under(scenario)

    for key, of_key in groupby(order.remedies(wanted.scenario), lambda remedy: remedy.key):
        if not waiting:
            return
        remedies, hopeful = list(of_key), waiting.numbers()
        if key.endswith("margin_ms"):
            hopeful = waiting.hopeful([*map(steps.under, remedies[-1].scenarios)])
        for remedy in remedies:
            for scenario in remedy.scenarios if hopeful else ():
                for number, _, chosen in waiting.served_by(step_of(remedy, scenario), hopeful):
                    yield number, f"{_in_words(remedy, chosen)} it would have a plan."


def _in_words(remedy: Remedy, chosen: Choice) -> str:
    value = len(chosen.relays) if remedy.key == "max_relays" else remedy.value
    if value is None:
        return f"Without {remedy.key}"
    shown = f'"{value}"' if isinstance(value, str) else f"{value:g}"
    return f"With {remedy.key} = {shown}"
