"""Planning for `false_reject_percent`, against brute force and against drawn waits."""

import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import starveri
from starveri.planning.legs import legs_of
from starveri.planning.planner import Step, plan_flows
from starveri.scenario.model import DelayTrace, LinkOverride, LinkQuality, Links
from tests.planning.cases import FlatGrid, random_case
from tests.planning.reference import CLOSE_MS, Reference


def jittery_case(seed):
    rng = random.Random(seed)
    scenario, snapshot = random_case(seed, threshold="sound", margin_ms=5, false_reject_percent=0.1)
    ends = snapshot.layout.link_ends.tolist()
    overrides = tuple(
        LinkOverride(a, b, LinkQuality(jitter_ms=rng.choice([0, 4.001])))
        for a, b in rng.sample(ends, rng.choice([0, len(ends) // 8]))
    )
    satellite, ground = LinkQuality(jitter_ms=rng.choice([1, 2.5])), LinkQuality(jitter_ms=2)
    return replace(scenario, links=Links(satellite, ground, overrides)), snapshot


def chance_of_a_leg(rules):
    legs = rules.max_relays + 1 + 2 * (rules.ground_links == "timed")
    return rules.false_reject_percent / 100 / legs


def waits_by_pair_ms(reference):
    """Of each pair's shortest path, or of the one with the least jitter among equals."""
    links, graph = reference.scenario.links, reference.graph.copy()
    graph.remove_edges_from(list(graph.edges(reference.too_close)))
    total_ms, most_ms = np.zeros((2, len(graph), len(graph)))

    def weight(a, b, link):
        return round(link["weight"] * 2**30) * 10**9 + round(links.between(a, b).jitter_ms * 1000)

    for a, paths in nx.all_pairs_dijkstra_path(graph, weight=weight):
        for b, path in paths.items():
            jitters_ms = [links.between(*hop).jitter_ms for hop in pairwise(path)]
            total_ms[a, b], most_ms[a, b] = sum(jitters_ms), max(jitters_ms, default=0)
    scale_ms = np.where(most_ms > 0, most_ms, 1)
    waits_ms = stats.gamma.isf(chance_of_a_leg(reference.rules), total_ms / scale_ms) * scale_ms
    return np.nan_to_num(waits_ms)


def test_optimal_is_exact_and_raises_no_limit():
    seen = Counter()
    for seed in range(36):
        scenario, snapshot = jittery_case(seed)
        reference = Reference(scenario, snapshot)
        reference.ground_wait_ms = stats.expon.isf(chance_of_a_leg(reference.rules), scale=2)
        segment_ms = reference.admissible_ms(waits_by_pair_ms(reference))
        without = replace(scenario.verification, false_reject_percent=None)
        plain = replace(scenario, verification=without)
        plain_step = Step(snapshot, plain)
        plans = (plan_flows(snapshot, scenario.flows, each) for each in (scenario, plain))
        for plan, before in zip(*plans, strict=True):
            best_ms = reference.best_by_relay_count(plan.flow, segment_ms, without.max_relays)[-1]
            assert plan.ok == (best_ms < np.inf), (seed, plan)
            if not plan.ok:
                seen["refused for jitter"] += before.ok
                continue
            assert abs(plan.delay_ms - best_ms) < CLOSE_MS, seed
            seen["longer"] += plan.delay_ms > before.delay_ms + CLOSE_MS
            seen["more relays"] += len(plan.relays) > len(before.relays)
            for s in plan.segments:
                assert s.threshold_ms == plain_step.segment(s.path[0], s.path[-1]).threshold_ms
    assert len(seen) == 3 and min(seen.values()) >= 5, seen


@pytest.mark.parametrize("planner", ["optimal", "drsa"])
def test_drawn_waits_reject_no_more_than_was_asked_for(planner):
    draws, worst = np.random.default_rng(1), 0
    for seed in range(1, 12):
        scenario, snapshot = jittery_case(seed)
        rules = replace(
            scenario.verification, false_reject_percent=5, planner=planner, max_relays=1
        )
        for plan in plan_flows(snapshot, scenario.flows, replace(scenario, verification=rules)):
            is_late = np.zeros(10_000, dtype=bool)
            for leg in legs_of(plan):
                waits = [draws.exponential(ms, 10_000) for ms in leg.jitters_ms(scenario.links)]
                is_late |= sum(waits) > (leg.threshold_ms or np.inf)
            worst = max(worst, 100 * is_late.mean())
    assert 0.5 < worst <= 5


def flat_plan(links, **rules):
    """Five links in a row, with a slack of 20 ms; so have both ground links."""
    grid = FlatGrid([(6, 4)], planner="optimal", false_reject_percent=0.3, max_relays=0, **rules)
    snapshot, flows, scenario = grid.between((4, 2), (4, 7))
    return plan_flows(snapshot, flows, replace(scenario, links=links))[0]


def test_a_segment_needs_just_its_quantile():
    most_ms = 19.995 / stats.gamma.isf(0.001, 5)
    assert flat_plan(Links(LinkQuality(jitter_ms=most_ms - 0.002))).ok
    refused = flat_plan(Links(LinkQuality(jitter_ms=most_ms + 0.002)))
    assert refused.status == "too-many-relays" and "false_reject_percent = 0.3" in refused.reason


@pytest.mark.parametrize(
    ("spikes", "jitter_ms", "fits"), [(1, 0, True), (3, 0, False), (1, 1, True), (1, 6, False)]
)
def test_a_timed_ground_link_needs_room_for_its_trace(spikes, jitter_ms, fits):
    trace = DelayTrace("spiky", 10, (60.0,) * spikes + (1.0,) * (2000 - spikes))
    links = Links(ground=LinkQuality(jitter_ms=jitter_ms), ground_trace=trace)
    plan = flat_plan(links)
    assert plan.ok == fits
    assert fits or 'ground_links = "untimed"' in plan.reason
    untimed = flat_plan(links, ground_links="untimed")
    assert untimed.ok and untimed.src_link.threshold_ms is untimed.dst_link.threshold_ms is None


def test_simulated_packets_are_rejected_without_the_setting_and_pass_with_it():
    scenario = starveri.load_scenario("paper-workload")
    jitter = LinkQuality(jitter_ms=1)
    scenario = replace(scenario, flows=scenario.flows[::8], step_s=5, links=Links(jitter, jitter))
    rules = replace(scenario.verification, false_reject_percent=0.1)
    plain, planned = (
        starveri.simulate(each, steps=12).flows
        for each in (scenario, replace(scenario, verification=rules))
    )
    assert np.mean([flow.honest_rejected_percent for flow in plain]) > 10
    assert np.mean([flow.honest_rejected_percent for flow in planned]) <= 0.1
    assert all(flow.planned_steps == 12 and not flow.missed_detour_steps for flow in planned)


def test_simulated_waits_are_the_links_jitter_and_the_trace():
    trace = DelayTrace("square", 100, (0.0, 0.0, 0.0, 80.0))
    links = Links(LinkQuality(jitter_ms=0.5), LinkQuality(jitter_ms=2), ground_trace=trace)
    scenario = replace(starveri.load_scenario("demo"), links=links)
    untimed = replace(scenario.verification, ground_links="untimed")
    timed_flow, untimed_flow = (
        starveri.simulate(each, steps=12).flows[0]
        for each in (scenario, replace(scenario, verification=untimed))
    )
    # Four links in space and two to the ground, which meet the spike a quarter of the time.
    assert untimed_flow.mean_wait_ms == pytest.approx(4 * 0.5 + 2 * 2 + 2 * 20, abs=6)
    assert untimed_flow.honest_rejected_percent == 0
    assert 25 < timed_flow.honest_rejected_percent < 55
    assert starveri.simulate(scenario, steps=12, jobs=2).flows[0] == timed_flow
