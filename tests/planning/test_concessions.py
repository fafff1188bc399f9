"""What the optimal planner gives up, and what it names when it refuses, against brute force."""

import re
import tomllib
from collections import Counter
from copy import copy
from dataclasses import replace

import numpy as np
import pytest

from starveri.planning.optimal import many_relays
from starveri.planning.planner import plan_flows
from starveri.scenario.preferences import is_preferred, preferred
from tests.planning.cases import random_case
from tests.planning.reference import CLOSE_MS, Reference

NONE_WOULD = "No change to one setting of the planner would give a plan."


def changed(scenario, **settings):
    ground = {key: settings.pop(key) for key in ("access",) if key in settings}
    return replace(
        scenario,
        ground=replace(scenario.ground, **ground),
        verification=replace(scenario.verification, **settings),
    )


def case(seed):
    """Each of the three settings is a preference in most cases, and a limit in some."""
    scenario, snapshot = random_case(seed)
    margin_ms, relays = (20.0, 30.0, 45.0)[seed % 3], (0, 1, 2, 2)[seed % 4]
    scenario = changed(
        scenario,
        access="nearest" if seed % 7 == 0 else preferred("nearest"),
        max_relays=relays if seed % 7 == 1 else preferred(relays),
        margin_ms=margin_ms if seed % 7 == 2 else preferred(margin_ms),
    )
    return scenario, snapshot


def order_of(scenario):
    """The table of docs/planning.md, as access, max_relays and margin_ms."""
    rules, access = scenario.verification, scenario.ground.access
    any_satellite = "best" if is_preferred(access) else access
    most_relays = 8 if is_preferred(rules.max_relays) else rules.max_relays
    margins_ms = [rules.margin_ms]
    may_shrink = is_preferred(rules.margin_ms) or not is_preferred(rules.least_margin_ms)
    if may_shrink and rules.threshold == "sound":
        tenths_ms = [rules.margin_ms * tenths / 10 for tenths in range(9, 0, -1)]
        margins_ms += [ms for ms in tenths_ms if ms > rules.least_margin_ms]
        margins_ms += [rules.least_margin_ms]
    return [
        (access, rules.max_relays, rules.margin_ms),
        (access, most_relays, rules.margin_ms),
        *((any_satellite, most_relays, margin_ms) for margin_ms in margins_ms),
    ]


class BruteForce:
    def __init__(self, scenario, snapshot):
        self.snapshot, self._by_theta, self._by_rules = snapshot, {}, {}
        self.scenario = scenario

    def under(self, scenario):
        """A reference with these rules, and its admissible segments."""
        rules = scenario.verification
        if rules.theta not in self._by_theta:
            self._by_theta[rules.theta] = Reference(scenario, self.snapshot)
        reference = copy(self._by_theta[rules.theta])
        reference.scenario, reference.rules = scenario, rules
        key = rules.theta, rules.margin_ms, rules.clock_error_ms
        if key not in self._by_rules:
            self._by_rules[key] = reference.admissible_ms()
        return reference, self._by_rules[key]

    def first(self, flow, scenario, rows=slice(None)):
        """The reference of the first row that has a plan, and that plan's delay."""
        for access, max_relays, margin_ms in order_of(scenario)[rows]:
            row = changed(scenario, access=access, max_relays=max_relays, margin_ms=margin_ms)
            reference, segment_ms = self.under(row)
            best_ms = reference.best_by_relay_count(flow, segment_ms, max_relays)[-1]
            if best_ms < np.inf:
                return reference, best_ms
        return None, None

    def has_plan(self, flow, **settings):
        return self.first(flow, changed(self.scenario, **settings), slice(-1, None))[0] is not None


@pytest.fixture(scope="module")
def cases():
    found = []
    for seed in range(70):
        scenario, snapshot = case(seed)
        plans = plan_flows(snapshot, scenario.flows[:12], scenario)
        found.append((BruteForce(scenario, snapshot), plans))
    return found


def test_a_plan_is_the_quickest_of_the_first_row_that_has_one(cases):
    seen = Counter()
    for brute, plans in cases:
        wanted = brute.scenario.verification
        for plan in plans:
            reference, best_ms = brute.first(plan.flow, brute.scenario)
            assert plan.ok == (reference is not None), (brute.scenario.name, plan)
            if not plan.ok:
                continue
            assert abs(plan.delay_ms - best_ms) < CLOSE_MS, (brute.scenario.name, plan)
            nearest = [brute.snapshot.access.in_view(p)[0][0] for p in vars(plan.flow).values()]
            margin_ms = round(reference.rules.margin_ms, 6)
            needs = {
                "max_relays": len(plan.relays) > wanted.max_relays and len(plan.relays),
                "access": nearest != [plan.path[0], plan.path[-1]] and "best",
                "margin_ms": margin_ms < wanted.margin_ms and margin_ms,
            }
            assert plan.concessions.as_json() == {key: v for key, v in needs.items() if v}
            assert plan.reversed().concessions == plan.concessions
            if not plan.concessions.access:  # its shortest path is then by the nearest satellites
                reference.scenario = changed(reference.scenario, access="nearest")
            reference.assert_keeps_the_rules(plan)
            seen[tuple(plan.concessions.as_json())] += 1
    assert len(seen) == 8 and min(seen[key,] for key in needs) >= 10, seen


def test_a_plan_that_keeps_the_preferences_is_the_one_that_limits_give(cases):
    for brute, plans in cases:
        access, max_relays, margin_ms = order_of(brute.scenario)[0]
        limited = changed(
            brute.scenario, access=str(access), max_relays=int(max_relays), margin_ms=+margin_ms
        )
        strict = plan_flows(brute.snapshot, [plan.flow for plan in plans], limited)
        assert not any(plan.concessions for plan in strict)
        assert [p for p in strict if p.ok] == [p for p in plans if p.ok and not p.concessions]


def test_a_refusal_names_a_setting_that_gives_a_plan_or_no_setting_does(cases):
    named = Counter()
    for brute, plans in cases:
        for plan in plans:
            if plan.ok:
                continue
            if advice := re.search(r"With (\w+ = \S+) it would have a plan\.$", plan.reason):
                setting = tomllib.loads(advice[1])
                assert brute.has_plan(plan.flow, **setting), (brute.scenario.name, plan)
                named.update(setting.keys())
                continue
            assert plan.reason.endswith(NONE_WOULD) or plan.status == "no-satellite-in-view"
            named["none"] += 1
            least_ms = 4 * brute.scenario.verification.clock_error_ms + 0.001
            for setting in (
                {"access": "best"},
                {"max_relays": 8},
                {"least_margin_ms": least_ms},
                {"theta": 1},
                {"clock_error_ms": 0},
                {"ground_links": "untimed"},
            ):
                assert not brute.has_plan(plan.flow, **setting), (brute.scenario.name, setting)
    assert {"access", "max_relays", "margin_ms", "theta", "none"} <= set(named)


def test_a_flow_s_plan_does_not_depend_on_the_other_flows(cases):
    for brute, plans in cases[1::3]:  # whose paths do not tie
        for plan in plans:
            if plan.concessions:
                assert plan_flows(brute.snapshot, [plan.flow], brute.scenario) == [plan]


def test_a_corridor_that_grows_too_large_hands_over_to_the_full_search(cases, monkeypatch):
    asked = []
    monkeypatch.setattr(many_relays, "best_in_corridor", lambda step, flow: asked.append(flow))
    for brute, plans in cases:
        again = plan_flows(brute.snapshot, [plan.flow for plan in plans], brute.scenario)
        assert [(p.delay_ms, p.concessions.margin_ms) for p in again] == [
            (p.delay_ms, p.concessions.margin_ms) for p in plans
        ]
    assert len(asked) >= 10
