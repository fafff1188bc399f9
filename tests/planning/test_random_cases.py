"""Both planners on random shells, areas, failures and rules, against brute force."""

from collections import Counter
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from starveri.constellation.constellation import Constellation
from starveri.planning.drsa.planner import DrsaPlanner
from starveri.planning.optimal import relay_search
from starveri.planning.paths import routes
from starveri.planning.planner import plan_flows
from tests.planning.cases import random_case
from tests.planning.reference import CLOSE_MS, Reference, graph_of, through_ms

SEEDS = range(120)


@pytest.fixture(scope="module")
def cases():
    found = []
    for seed in SEEDS:
        scenario, snapshot = random_case(seed)
        optimal = plan_flows(snapshot, scenario.flows, scenario)
        drsa = plan_flows(snapshot, scenario.flows, scenario, DrsaPlanner())
        found.append((Reference(scenario, snapshot), optimal, drsa))
    return found


def planned(cases, threshold=None):
    for reference, optimal, drsa in cases:
        if threshold in (None, reference.rules.threshold):
            yield from ((reference, plan) for plan in optimal + drsa if plan.ok)


def test_optimal_has_the_least_delay_and_the_fewest_relays_among_equals(cases):
    seen = Counter()
    for reference, optimal, _ in cases:
        segment_ms = reference.admissible_ms()
        for plan in optimal:
            best_ms = reference.best_by_relay_count(
                plan.flow, segment_ms, reference.rules.max_relays
            )
            assert plan.ok == (best_ms[-1] < np.inf), (reference.scenario.name, plan)
            seen[len(plan.relays) if plan.ok else plan.status] += 1
            if plan.ok:
                assert abs(plan.delay_ms - best_ms[-1]) < CLOSE_MS, reference.scenario.name
                assert best_ms[-1] + 1e-10 < min(best_ms[: len(plan.relays)], default=np.inf)
                assert len(set(plan.path)) == len(plan.path)
    assert min(seen[kind] for kind in (0, 1, 2, 3, "too-many-relays", "no-safe-route")) >= 3, seen


def test_optimal_says_whether_more_relays_would_help(cases):
    for reference, optimal, _ in cases:
        segment_ms = reference.admissible_ms()
        for plan in optimal:
            if plan.status in ("too-many-relays", "no-safe-route"):
                best_ms = reference.best_by_relay_count(plan.flow, segment_ms, 20)
                assert (best_ms[-1] < np.inf) == (plan.status == "too-many-relays")


def test_every_path_is_connected_keeps_theta_hops_and_has_shortest_segments(cases):
    assert sum(plan.ok and len(plan.relays) == 2 for _, _, drsa in cases for plan in drsa) > 10
    for reference, plan in planned(cases):
        reference.assert_keeps_the_rules(plan)


def test_optimal_is_never_longer_than_drsa(cases):
    gains_ms = [
        heuristic.delay_ms - exact.delay_ms
        for _, optimal, drsa in cases
        for exact, heuristic in zip(optimal, drsa, strict=True)
        if heuristic.ok
    ]
    assert min(gains_ms) >= -CLOSE_MS
    assert max(gains_ms) > 1


def test_every_refusal_gives_a_sentence_and_no_path(cases):
    refused = [plan for _, optimal, drsa in cases for plan in optimal + drsa if not plan.ok]
    assert {"end-inside-nlrp", "end-at-risk", "different-shells"} <= {p.status for p in refused}
    assert "invalid-choice" not in {plan.status for plan in refused}
    for plan in refused:
        assert plan.reason.endswith(".")
        assert (plan.path, plan.delay_ms) == ((), None)


def test_no_detour_fits_under_a_sound_limit_despite_drift_and_clock_error(cases):
    for reference, plan in planned(cases, "sound"):
        clock_ms = 2 * reference.rules.clock_error_ms
        limits = [(s.path[0], s.path[-1], s.delay_ms, s.threshold_ms) for s in plan.segments]
        for direction in (plan, plan.reversed()) if reference.rules.ground_links == "timed" else ():
            link = direction.src_link
            limits.append(
                (
                    reference.node_of(direction.flow.src),
                    direction.path[0],
                    link.delay_ms,
                    link.threshold_ms,
                )
            )
        for a, b, delay_ms, threshold_ms in limits:
            looks_ms = reference.quickest_via_ms[a, b]
            if threshold_ms is None:
                assert looks_ms == np.inf
            else:
                assert clock_ms <= threshold_ms < looks_ms - clock_ms - delay_ms
                # The guard stays small, or a sound limit would reject honest packets.
                assert threshold_ms > looks_ms * 0.998 - clock_ms - delay_ms - 0.01


def test_sound_limits_hold_in_the_network_as_it_is_later_in_the_step(cases):
    checked = 0
    for reference, optimal, _ in cases[1::6]:
        scenario, now = reference.scenario, reference.snapshot
        if reference.rules.threshold == "sound":
            later = Constellation(scenario).snapshot(now.time_s + scenario.step_s)
            graph = graph_of(later, later.link_up, later.link_delay_ms)
            via_ms = through_ms(nx.floyd_warshall_numpy(graph), now.risk_satellites)
            for s in (s for plan in optimal for s in plan.segments if s.threshold_ms is not None):
                assert via_ms[s.path[0], s.path[-1]] > s.delay_ms + s.threshold_ms
                checked += 1
    assert checked > 100


def test_paper_threshold_is_twice_the_delay_to_the_nearest_risk_satellite(cases):
    for reference, plan in planned(cases, "paper"):
        to_risk_ms = reference.possible_ms[list(reference.snapshot.risk_satellites)]
        stretches = [(segment.path, segment.threshold_ms) for segment in plan.segments]
        if plan.dst_link.timed:
            stretches += [(plan.path[-1:], plan.dst_link.threshold_ms)]
        for path, threshold_ms in stretches:
            expected_ms = 2 * to_risk_ms[:, list(path)].min(initial=np.inf)
            assert threshold_ms == (pytest.approx(expected_ms) if expected_ms < np.inf else None)


@pytest.mark.parametrize("planner", ["optimal", "drsa"])
def test_with_no_risk_satellite_a_plan_is_the_shortest_path_with_no_limit(planner):
    for seed in range(8):
        scenario, snapshot = random_case(seed, planner=planner)
        snapshot = replace(snapshot, risk_by_area=((),))
        reference = Reference(scenario, snapshot)
        for plan in plan_flows(snapshot, scenario.flows, scenario):
            assert plan.ok == (
                reference.best_by_relay_count(plan.flow, reference.delay_ms, 0)[0] < np.inf
            )
            if plan.ok:
                reference.assert_keeps_the_rules(plan)
                assert (plan.inflation_percent, plan.relays) == (0, ())
                assert (plan.segments[0].threshold_ms, plan.dst_link.threshold_ms) == (None, None)


def test_plans_repeat_exactly(cases):
    for seed, (_, optimal, _) in enumerate(cases[:10]):
        scenario, snapshot = random_case(seed)
        assert plan_flows(snapshot, scenario.flows, scenario) == optimal


def test_plans_are_as_good_when_searches_cannot_be_kept(cases, monkeypatch):
    monkeypatch.setattr(routes, "_KEPT_BYTES", 0)
    monkeypatch.setattr(relay_search, "_KEPT_BYTES", 0)
    for reference, optimal, _ in cases[:45]:
        again = plan_flows(reference.snapshot, reference.scenario.flows, reference.scenario)
        assert [plan.delay_ms for plan in again] == [plan.delay_ms for plan in optimal]
        for plan in again:
            if plan.ok:
                reference.assert_keeps_the_rules(plan)


def test_a_relay_on_the_shortest_path_leaves_both_segments_the_most_slack(cases):
    checked = 0
    for reference, optimal, _ in cases[1::3]:  # whose paths do not tie
        if reference.scenario.ground.access == "nearest":
            count = len(reference.graph)
            slack_ms = reference.via_ms[:count, :count] - np.nan_to_num(reference.delay_ms)
            for plan in optimal:
                if len(plan.relays) == 1 and plan.inflation_percent == 0:
                    first, *between, last = plan.path
                    lesser_ms = np.minimum(slack_ms[first], slack_ms[last])
                    assert lesser_ms[plan.relays[0]] > lesser_ms[between].max() - CLOSE_MS
                    checked += 1
    assert checked > 5
