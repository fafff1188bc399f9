import csv
import io
import multiprocessing
from dataclasses import replace
from itertools import pairwise
from statistics import mean

import pytest

from starveri.adversary.search import Adversary
from starveri.constellation.constellation import Constellation
from starveri.errors import InputError, StarVeriError
from starveri.planning.detours import cheapest_detour, cheapest_return_detour
from starveri.planning.planner import Refusal, plan_flows
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import Flow
from starveri.simulation.simulator import simulate, step_count
from starveri_agent.protocol.timing import limit_us, too_slow
from tests.planning.cases import FlatGrid, random_case
from tests.planning.reference import graph_of, walk_ms

# Up Lagos's plane, out to risk satellite 464, then across the planes to rejoin near the relay.
DETOUR = (440, 441, 442, 464, *range(442, 23, -22), 23, 22)


class Refuses:
    def choose(self, step, flow):
        return Refusal("=not-today", "It is Tuesday.")


class Breaks:
    def choose(self, step, flow):
        raise ZeroDivisionError("my planner is broken")


@pytest.fixture(scope="module")
def egypt():
    return replace(load_scenario("starlink-egypt"), step_s=10)


def run(scenario, **options):
    text = io.StringIO(newline="")
    result = simulate(scenario, rows=text, **options)
    text.seek(0)
    return result, list(csv.DictReader(text))


def test_summary_is_what_the_rows_add_up_to(egypt):
    scenario = replace(egypt, verification=replace(egypt.verification, margin_ms=25, theta=2))
    result, rows = run(scenario, steps=60)
    assert (result.steps, result.interrupted) == (60, False)
    assert any(0 < flow.planned_steps < 60 for flow in result.flows)
    for index, flow in enumerate(result.flows):
        own = [row for row in rows if row["flow"] == str(index)]
        ok = [row for row in own if row["status"] == "ok"]
        thresholds_ms = [float(ms) for row in ok for ms in row["segment_thresholds_ms"].split()]
        inflation = [float(row["delay_ms"]) / float(row["shortest_delay_ms"]) - 1 for row in ok]
        assert [float(row["time_s"]) for row in own] == list(range(0, 600, 10))
        assert flow.planned_steps == len(ok) == 60 - sum(flow.refused_steps.values())
        assert flow.availability_percent == pytest.approx(100 * len(ok) / 60)
        assert flow.mean_inflation_percent == pytest.approx(100 * mean(inflation), abs=1e-3)
        assert flow.mean_relays == pytest.approx(mean(len(row["relays"].split()) for row in ok))
        assert flow.min_threshold_ms == pytest.approx(min(thresholds_ms), abs=1e-4)
        assert flow.mean_threshold_ms == pytest.approx(mean(thresholds_ms), abs=1e-4)
        assert flow.path_changes == sum(a["path"] != b["path"] for a, b in pairwise(ok)) > 0


def test_rows_hold_the_plans_of_their_instant(egypt):
    _, rows = run(egypt, steps=3)
    snapshot = Constellation(egypt).snapshot(20)
    plans = plan_flows(snapshot, egypt.flows, egypt)
    for row, plan in zip(rows[-len(plans) :], plans, strict=True):
        assert tuple(map(int, row["path"].split())) == plan.path
        assert tuple(map(int, row["risk_satellites"].split())) == snapshot.risk_satellites


def test_several_jobs_give_the_result_of_one(egypt):
    assert run(egypt, steps=11, jobs=3) == run(egypt, steps=11)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(("threshold", "rejected"), [("paper", False), ("sound", True)])
def test_detour_that_rejoins_downstream_passes_paper_and_fails_sound(threshold, rejected):
    scenario = load_scenario("starlink-egypt", planner="drsa", threshold=threshold)
    # A bounce by the ground leaves DRSA's second segment 8.5 ms of slack.
    scenario = replace(scenario, verification=replace(scenario.verification, margin_ms=8))
    snapshot = Constellation(scenario).snapshot(0)
    plan = plan_flows(snapshot, scenario.flows, scenario)[3]
    assert (plan.flow.src.name, plan.relays) == ("Lagos", (22,))
    segment = plan.segments[0]
    assert (DETOUR[0], DETOUR[-1]) == (segment.path[0], segment.path[-1])
    assert set(DETOUR) & set(snapshot.risk_satellites)
    took_ms = walk_ms(graph_of(snapshot, snapshot.link_up, snapshot.link_delay_ms), DETOUR)
    limit = limit_us(segment.delay_ms, segment.threshold_ms)
    assert too_slow(0, round(took_ms * 1000), limit) == rejected
    assert simulate(scenario, steps=1).flows[3].missed_detour_steps == (not rejected)


def test_paper_threshold_catches_the_detour_that_it_was_made_for():
    snapshot, flows, scenario = FlatGrid([(6, 4)], threshold="paper").between((4, 2), (4, 7))
    (plan,) = plan_flows(snapshot, flows, scenario)
    assert cheapest_detour(snapshot, plan).extra_ms == plan.segments[0].threshold_ms == 20
    assert cheapest_return_detour(snapshot, plan).extra_ms == 20
    assert Adversary(snapshot).quickest_accepted(plan) is None
    assert Adversary(snapshot, clock_error_ms=0.1).quickest_accepted(plan).extra_ms == 20


def test_sound_threshold_misses_no_detour_in_random_scenarios():
    missed = {"sound": 0, "paper": 0}
    for seed in range(15):
        for threshold in missed:
            result = simulate(random_case(seed, threshold=threshold)[0], steps=2)
            missed[threshold] += sum(flow.missed_detour_steps for flow in result.flows)
    assert missed["sound"] == 0 < missed["paper"]


def test_own_planner_runs_in_workers(egypt):
    result, rows = run(egypt, steps=2, jobs=2, planner=Refuses())
    assert result.planner == "Refuses"
    assert result.flows[0].refused_steps == {"=not-today": 2}
    assert result.flows[0].mean_inflation_percent is None
    assert rows[0]["status"] == "'=not-today"


def test_a_failure_in_a_worker_is_reported_and_ends_the_others(egypt):
    with pytest.raises(StarVeriError, match="my planner is broken"):
        simulate(egypt, jobs=2, planner=Breaks())
    assert not multiprocessing.active_children()


def test_a_planner_that_cannot_reach_the_workers_is_told_how(egypt):
    class Local(Refuses):
        pass

    with pytest.raises(InputError, match="jobs=1"):
        simulate(egypt, jobs=2, planner=Local())


def test_progress_counts_steps_and_a_stop_keeps_them(egypt):
    seen = []
    result, rows = run(egypt, progress=lambda *n: seen.append(n), should_stop=lambda: len(seen) > 2)
    assert seen == [(1, 600), (2, 600), (3, 600)]
    assert (result.steps, result.interrupted, len(rows)) == (3, True, 3 * len(egypt.flows))


@pytest.mark.parametrize(
    ("name", "cell"),
    [("=1+1", "'=1+1"), (" @x", "' @x"), ("-33, 18", "'-33, 18"), ('São "P", a', 'São "P", a')],
)
def test_place_names_stay_text_in_a_spreadsheet(egypt, name, cell):
    flow = Flow(replace(egypt.flows[0].src, name=name), egypt.flows[0].dst)
    _, (row,) = run(replace(egypt, flows=(flow,)), steps=1)
    assert (row["src"], row["status"]) == (cell, "ok")


@pytest.mark.parametrize(("duration_s", "step_s", "steps"), [(2.1, 0.3, 7), (10, 4, 3), (1, 5, 1)])
def test_steps_cover_the_duration(egypt, duration_s, step_s, steps):
    assert step_count(replace(egypt, duration_s=duration_s, step_s=step_s)) == steps


def test_a_scenario_without_flows_is_refused(egypt):
    with pytest.raises(InputError, match="flows"):
        simulate(replace(egypt, flows=()))
