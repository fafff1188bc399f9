"""Each access rule against a place that watches skyfield's sky, and remembers."""

import random
from dataclasses import replace

import numpy as np
import pytest
import shapely

from starveri import Choice, Constellation, Step, plan, simulate
from starveri.constellation.ground.handover import PERIOD_MS
from starveri.planning.alibi import AlibiPlanner
from starveri.scenario.model import (
    Failure,
    Flow,
    Ground,
    Outage,
    Place,
    RiskArea,
    Scenario,
    Verification,
    WalkerShell,
)
from tests.constellation.sky import sky_of

ROME = Place("Rome", 42, 12.5)
NARROW = Place("Narrow", 10, 100, min_elevation_deg=27)  # whose sky is often empty
SHELL = WalkerShell(9, 8, 55, 1400)
TICK_S, STEP_S, END_S = 0.25, 20, 3000


def scenario_with(access, outage_s=0, **settings):
    ground = Ground(10, access=access, handover_outage_s=outage_s)
    flows = (Flow(ROME, NARROW),)
    return Scenario("test", (SHELL,), ground=ground, flows=flows, **{"step_s": STEP_S} | settings)


@pytest.fixture(scope="module")
def sky():
    return sky_of(scenario_with("nearest"), [ROME, NARROW], np.arange(0, END_S + 1200, TICK_S))


def watched(range_km, access):
    """The satellite that a place has at each step."""
    in_view, held, holds = np.isfinite(range_km), None, []
    for tick in range(round(END_S / TICK_S)):
        if held is None or access == "nearest" or not in_view[held, tick]:
            if access == "longest-in-view":
                held = int(in_view[:, tick:].argmin(axis=1).argmax())
            else:
                held = int(range_km[:, tick].argmin())
            held = held if in_view[held, tick] else None
        holds.append(held)
    return holds[:: round(STEP_S / TICK_S)]


def satellite_of(place, constellation, time_s, outage=None):
    step = Step(constellation.snapshot(time_s, outage=outage), constellation.scenario)
    (satellite,) = step.uplinks(place) or [None]
    return satellite


def in_any_order(scenario, place):
    constellation, times_s = Constellation(scenario), list(range(0, END_S, STEP_S))
    shuffled = random.Random(1).sample(times_s, len(times_s))
    found = {time_s: satellite_of(place, constellation, time_s) for time_s in shuffled}
    return [found[time_s] for time_s in times_s]


@pytest.mark.parametrize("place", [ROME, NARROW], ids=lambda place: place.name)
@pytest.mark.parametrize("access", ["nearest", "keep-until-lost", "longest-in-view"])
def test_a_place_holds_what_its_rule_says_and_nothing_in_an_outage(sky, access, place):
    expected = watched(sky[place], access)
    assert len(set(expected)) > 3 and (None in expected) == (place is NARROW)
    assert in_any_order(scenario_with(access), place) == expected
    # 40 s are two whole steps. Of 30 s, the second step has a link.
    for outage_s, steps in ((40, 2), (30, 1)):
        changing = [{*expected[max(n - steps, 0) : n]} - {s, None} for n, s in enumerate(expected)]
        with_outages = [None if others else s for s, others in zip(expected, changing, strict=True)]
        assert with_outages != expected
        assert in_any_order(scenario_with(access, outage_s), place) == with_outages


def test_the_rules_differ_in_how_often_they_change(sky):
    rules = "longest-in-view", "keep-until-lost", "nearest"
    few, more, most = (np.count_nonzero(np.diff(watched(sky[ROME], rule))) for rule in rules)
    assert few < more < most


def test_a_scheduled_failure_is_a_handover_and_a_recovery_is_none(sky):
    first = watched(sky[ROME], "keep-until-lost")[0]
    range_km = sky[ROME].copy()
    range_km[first, round(30 / TICK_S) : round(50 / TICK_S)] = np.inf
    expected = watched(range_km, "keep-until-lost")
    assert expected[1] == first != expected[3] and np.isfinite(range_km[first, round(60 / TICK_S)])
    failures = (Failure(Outage(frozenset({first})), 30, 50),)
    assert in_any_order(scenario_with("keep-until-lost", failures=failures), ROME) == expected


def test_while_another_failure_takes_its_satellite_a_place_has_the_nearest(sky):
    constellation = Constellation(scenario_with("longest-in-view", 30))
    held = satellite_of(ROME, constellation, 0)
    nearest = next(s for s in sky[ROME][:, 0].argsort() if s != held)
    assert satellite_of(ROME, constellation, 0, Outage(frozenset({held}))) == nearest


def test_a_time_years_away_needs_only_the_hours_before_it():
    scenario, time_s = scenario_with("keep-until-lost"), 5000 * PERIOD_MS / 1000
    nearest = satellite_of(ROME, Constellation(scenario_with("nearest")), time_s)
    assert satellite_of(ROME, Constellation(scenario), time_s) == nearest
    assert satellite_of(ROME, Constellation(scenario), time_s - 1) is not None


def test_a_satellite_that_never_sets_is_kept():
    ring = WalkerShell(1, 6, 0, revolutions_per_day=1.0027)
    constellation = Constellation(replace(scenario_with("longest-in-view", 30), shells=(ring,)))
    held = {satellite_of(ROME, constellation, time_s) for time_s in (0, 20_000, 21_600, 50_000)}
    assert len(held) == 1 and None not in held


def test_plans_and_simulations_say_when_a_handover_leaves_no_link(sky):
    changes = np.flatnonzero(np.diff(watched(sky[ROME], "longest-in-view"))) + 1
    flows = (Flow(ROME, replace(ROME, name="Beside Rome")),)
    scenario = replace(scenario_with("longest-in-view", STEP_S), flows=flows, duration_s=END_S)
    (refused,) = plan(scenario, changes[0] * STEP_S)
    assert refused.status == "handover" and "Rome is changing satellite" in refused.reason
    assert simulate(scenario).flows[0].refused_steps == {"handover": len(changes)}


def first_change_s(sky):
    return int(np.flatnonzero(np.diff(watched(sky[ROME], "longest-in-view")))[0] + 1) * STEP_S


@pytest.mark.parametrize(
    ("step_s", "outage_s"), [(1, 0.1), (1, 2), (1, 2.5), (0.1, 0.3), (0.1, 2.55)]
)
def test_an_outage_counts_down_from_the_first_step_with_another_satellite(sky, step_s, outage_s):
    plain = Constellation(scenario_with("longest-in-view", step_s=step_s))
    last_step = round(first_change_s(sky) / step_s)
    steps = range(last_step - round(STEP_S / step_s), last_step + 1)
    held = [satellite_of(ROME, plain, step * step_s) for step in steps]
    change = steps[held.index(held[-1])]
    constellation = Constellation(scenario_with("longest-in-view", outage_s, step_s=step_s))
    for since in range(-2, round(outage_s / step_s) + 3):
        time_s = (change + since) * step_s
        left_s = round(max(outage_s - since * step_s, 0), 9) if since >= 0 else 0
        assert constellation.snapshot(time_s).access.outage_s(ROME) == left_s
        assert (satellite_of(ROME, constellation, time_s) is None) == (left_s >= step_s)


class Direct:
    def choose(self, step, flow):
        return Choice(*step.uplinks(flow.src), (), *step.uplinks(flow.dst))


@pytest.mark.parametrize("planner", ["optimal", "drsa", "own", "alibi"])
def test_each_planner_s_plan_has_the_rest_of_an_outage(sky, planner):
    flow, time_s = Flow(ROME, Place("Cairo", 30, 31)), first_change_s(sky)
    scenario = replace(
        scenario_with("longest-in-view", 0.1),
        flows=(flow,),
        risk_areas=(RiskArea("Pacific", shapely.box(-170, -50, -110, 0)),),
        verification=Verification("drsa" if planner == "drsa" else "optimal"),
        relay_stations=(Place("Athens", 38, 23.7),) if planner == "alibi" else (),
    )

    def plan_at(at_s):
        if planner == "alibi":
            return AlibiPlanner(scenario).plans(Constellation(scenario).snapshot(at_s), [flow])[0]
        return plan(scenario, at_s, planner=Direct() if planner == "own" else None)[0]

    changing, later = plan_at(time_s), plan_at(time_s + STEP_S)
    assert changing.ok and Constellation(scenario).snapshot(time_s).risk_satellites
    assert (changing.outages_s, changing.reversed().outages_s) == ((0.1, 0), (0, 0.1))
    assert later.ok and later.outages_s[0] == 0


@pytest.mark.parametrize(("outage_s", "whole_steps"), [(0.1, 0), (25, 1)])
def test_availability_loses_just_the_time_of_the_outages(sky, outage_s, whole_steps):
    changes = np.count_nonzero(np.diff(watched(sky[ROME], "longest-in-view")))
    flows = (Flow(ROME, replace(ROME, name="Beside Rome")),)  # both change together
    scenario = replace(scenario_with("longest-in-view", outage_s), flows=flows, duration_s=END_S)
    (flow,) = simulate(scenario).flows
    assert flow.availability_percent == pytest.approx(100 - 100 * changes * outage_s / END_S)
    assert flow.refused_steps.get("handover", 0) == changes * whole_steps
    assert flow.outage_s == pytest.approx(changes * (outage_s % STEP_S))
