"""Room for links' rates and for each direction's waits, against brute force and drawn packets."""

import math
import random
from collections import Counter
from dataclasses import replace
from itertools import count, pairwise

import networkx as nx
import numpy as np
import pytest
from scipy import stats

from starveri import load_scenario, snapshot
from starveri.planning.jitter import JitterAllowance
from starveri.planning.legs import legs_of
from starveri.planning.planner import Step, plan_flows
from starveri.planning.transmission import trace_quantile_ms, trace_waits_ms
from starveri.scenario.model import BandwidthTrace, DelayTrace, LinkOverride, LinkQuality, Links
from tests.planning.cases import FlatGrid, random_case
from tests.planning.reference import CLOSE_MS, Reference
from tests.planning.test_jitter import chance_of_a_leg, flat_plan

FRAME_BITS = 8 * (14 + 1500 + 24 + 16 * 8)  # Ethernet, a full packet, and a header for 8 relays


def traced(*times_ms, **others):
    trace = BandwidthTrace("trace", times_ms)
    return LinkQuality(trace.mean_mbps, bandwidth_trace=trace, **others)


def played_ms(times_ms, at_ms, packet_bytes):
    """Walks through the opportunities one by one, as Mahimahi does."""
    for lap in count(max(int(at_ms // times_ms[-1]) - 1, 0)):
        for time_ms in times_ms:
            if (now_ms := lap * times_ms[-1] + time_ms) >= at_ms:
                packet_bytes -= 1500
                if packet_bytes <= 0:
                    return now_ms - at_ms
    raise AssertionError


@pytest.mark.parametrize("seed", range(12))
def test_a_trace_s_waits_and_their_quantiles_are_those_of_playing_it(seed):
    rng = random.Random(seed)
    gaps_ms = [*rng.choices([0, 0, 1, 2, 9], k=rng.randint(0, 8)), rng.randint(1, 4)]
    trace = BandwidthTrace("random", tuple(np.cumsum(gaps_ms).tolist()))
    packet_bytes = rng.choice([64, 1500, 1501, 3100])
    at_ms = np.arange(0.005, trace.times_ms[-1], 0.01) + rng.choice([0, 1234])
    played = [played_ms(trace.times_ms, at, packet_bytes) for at in at_ms]
    assert trace_waits_ms(trace, packet_bytes, at_ms) == pytest.approx(played)
    for chance in (0, 0.0123, 0.317):
        expected_ms = np.quantile(played, 1 - chance)
        assert trace_quantile_ms(trace, packet_bytes, chance) == pytest.approx(
            expected_ms, abs=0.02
        )


def test_a_leg_has_the_waits_of_its_own_direction():
    links = Links(
        uplink=LinkQuality(jitter_ms=1),
        downlink=LinkQuality(jitter_ms=0.25),
        ground_trace=DelayTrace("both", 10, (0.0, 4.0)),
        downlink_trace=DelayTrace("down", 10, (0.0, 1.0)),
    )
    plan = flat_plan(links)
    for way in (plan, plan.reversed()):
        up, _, down = legs_of(way)
        assert (up.jitters_ms(links), down.jitters_ms(links)) == ([1], [0.25])
        assert (up.mean_wait_ms(links), down.mean_wait_ms(links)) == (3, 0.75)


# The tighter ground link of `flat_plan` has a threshold of 39.995 ms, and a chance of 0.001.
EDGES = {
    "jitter": [LinkQuality(jitter_ms=ms / math.log(1000)) for ms in (39.98, 40.01)],
    "rate": [LinkQuality(FRAME_BITS / 1000 / ms) for ms in (38.98, 39.01)],
    # The longest 5 ms of waits in 5 s: 1 ms that ends with the gap's start, and its first 4 ms.
    "gap": [traced(*range(1, 5001 - gap_ms), 5000) for gap_ms in (42, 43)],
}


@pytest.mark.parametrize("direction", ["ground", "uplink", "downlink"])
@pytest.mark.parametrize("kind", EDGES)
def test_a_ground_link_needs_just_the_room_of_its_worse_direction(direction, kind):
    enough, too_much = (flat_plan(Links(**{direction: quality})) for quality in EDGES[kind])
    assert enough.ok and enough.src_link.threshold_ms == pytest.approx(39.995)
    assert too_much.status == "too-little-margin" and "false_reject_percent" in too_much.reason


@pytest.mark.parametrize("direction", ["uplink_trace", "downlink_trace"])
def test_it_needs_room_for_the_delay_trace_of_either_direction(direction):
    assert not flat_plan(Links(**{direction: DelayTrace("spiky", 10, (0.0, 41.0))})).ok


def test_the_room_is_enough_where_gaps_and_spikes_come_together():
    delays = DelayTrace("spikes", 10, (8.0,) + (0.0,) * 9)
    quality = traced(*range(1, 9), *range(25, 101), jitter_ms=1)
    grid = FlatGrid([(6, 4)], false_reject_percent=6, max_relays=0)
    now, (flow,), scenario = grid.between((4, 2), (4, 7))
    step = Step(now, replace(scenario, links=Links(downlink=quality, downlink_trace=delays)))
    room_ms, draws = step.allowance.of_ground_ms(flow.src, 0), random.Random(1)
    for length_ms in (0, 2, 9):
        waits_ms = []
        for _ in range(4000):
            at_ms = draws.uniform(0, 100)
            held_ms = delays.extra_ms[int(at_ms // 10)] + draws.expovariate(1)
            there_ms = at_ms + length_ms + held_ms
            waits_ms.append(held_ms + played_ms(quality.bandwidth_trace.times_ms, there_ms, 1652))
        assert np.mean(np.array(waits_ms) > room_ms) <= 0.02
        assert room_ms < 2 * np.quantile(waits_ms, 0.98)


def test_a_relay_station_s_link_counts_at_its_longest_gap():
    scenario = load_scenario("bent-pipe")
    rules = replace(scenario.verification, false_reject_percent=1)
    scenario = replace(scenario, verification=rules, links=Links(ground=traced(1, 2, 3, 7)))
    arcs = Step(snapshot(scenario), scenario).risk.arcs
    path = 0, scenario.satellite_count, 1
    assert JitterAllowance(scenario, arcs).of_path_ms(path) == 2 * (4 + 1) + 1


def slow_case(seed, **rules):
    rng = random.Random(seed)
    scenario, now = random_case(seed, threshold="sound", margin_ms=5, **rules)
    ends = now.layout.link_ends.tolist()
    satellite = LinkQuality(FRAME_BITS / rng.choice([4000, 8000]), jitter_ms=rng.choice([0, 1]))
    overrides = tuple(
        LinkOverride(a, b, replace(satellite, bandwidth_mbps=rng.choice([0, FRAME_BITS / 16000])))
        for a, b in rng.sample(ends, rng.choice([0, len(ends) // 8]))
    )
    links = Links(satellite, overrides=overrides, uplink=LinkQuality(FRAME_BITS / 12000))
    return replace(scenario, links=links), now


def needs_by_pair_ms(reference):
    """Of each pair's shortest path, or of the quickest to send on among equals."""
    links, graph = reference.scenario.links, reference.graph.copy()
    graph.remove_edges_from(list(graph.edges(reference.too_close)))
    for a, b, link in graph.edges(data=True):
        mbps = links.between(a, b).bandwidth_mbps
        link["wire_us"] = round(FRAME_BITS / mbps) if mbps else 0
        wait_us = link["wire_us"] + round(1000 * links.satellite.jitter_ms)
        link["order"] = round(link["weight"] * 2**30) * 10**9 + wait_us
    wire_ms, hops = np.zeros((2, len(graph), len(graph)))
    for a, paths in nx.all_pairs_dijkstra_path(graph, weight="order"):
        for b, path in paths.items():
            wire_ms[a, b] = sum(graph.edges[hop]["wire_us"] for hop in pairwise(path)) / 1000
            hops[a, b] = len(path) - 1
    jitter_ms = np.nan_to_num(stats.gamma.isf(chance_of_a_leg(reference.rules), hops))
    return wire_ms + np.minimum(wire_ms, 1) + jitter_ms * links.satellite.jitter_ms


def test_optimal_is_exact_on_slow_links_and_raises_no_limit():
    seen = Counter()
    for seed in range(14):
        scenario, now = slow_case(seed, false_reject_percent=0.1)
        rules, reference = scenario.verification, Reference(scenario, now)
        reference.ground_wait_ms = 12 + 1
        segment_ms = reference.admissible_ms(needs_by_pair_ms(reference))
        fast = replace(scenario, links=Links())
        fast_step = Step(now, fast)
        plans = (plan_flows(now, scenario.flows, each) for each in (scenario, fast))
        for plan, before in zip(*plans, strict=True):
            best_ms = reference.best_by_relay_count(plan.flow, segment_ms, rules.max_relays)[-1]
            assert plan.ok == (best_ms < np.inf), (seed, plan)
            if not plan.ok:
                seen["refused"] += before.ok
                continue
            assert abs(plan.delay_ms - best_ms) < CLOSE_MS, seed
            seen["longer"] += plan.delay_ms > before.delay_ms + CLOSE_MS
            seen["more relays"] += len(plan.relays) > len(before.relays)
            for s in plan.segments:
                assert s.threshold_ms == fast_step.segment(s.path[0], s.path[-1]).threshold_ms
    assert len(seen) == 3 and min(seen.values()) >= 3, seen


def fewest_parts(path, reference):
    """Into how many segments with room for the wire a path can be cut, by trying every cut."""
    links, fewest = reference.scenario.links, [0]
    for end in range(1, len(path)):
        fewest.append(math.inf)
        for start in range(end):
            rates = [links.between(*hop).bandwidth_mbps for hop in pairwise(path[start : end + 1])]
            wire_ms = sum(FRAME_BITS / 1000 / mbps for mbps in rates if mbps)
            ends = path[start], path[end]
            if reference.has_room(ends, reference.delay_ms[ends], wire_ms + min(wire_ms, 1)):
                fewest[end] = min(fewest[end], fewest[start] + 1)
    return max(fewest[-1], 1)


def test_without_false_reject_percent_a_path_only_gains_the_relays_that_it_needs():
    seen = Counter()
    for seed in range(14):
        scenario, now = slow_case(seed)
        reference, fast = Reference(scenario, now), replace(scenario, links=Links())
        fast_step = Step(now, fast)
        plans = (plan_flows(now, scenario.flows, each) for each in (scenario, fast))
        for plan, before in zip(*plans, strict=True):
            relays = sum(fewest_parts(s.path, reference) for s in before.segments) - 1
            if not before.ok or relays > scenario.verification.max_relays:
                assert plan == before
                seen["too many"] += before.ok
                continue
            reference.assert_keeps_the_rules(plan)
            assert (plan.path, len(plan.relays)) == (before.path, relays)
            seen["more relays"] += relays > len(before.relays)
            for s in plan.segments:
                assert fewest_parts(s.path, reference) == 1
                assert s.threshold_ms == fast_step.segment(s.path[0], s.path[-1]).threshold_ms
    assert len(seen) == 2 and min(seen.values()) >= 5, seen


def test_relays_beyond_the_default_are_a_concession_that_keeps_the_others():
    scenario = load_scenario("starlink-north-korea")
    now = snapshot(scenario, 700)
    slow = replace(scenario, links=Links(LinkQuality(2.5)))
    plans = (plan_flows(now, scenario.flows, each) for each in (slow, scenario))
    plan, before = next(pair for pair in zip(*plans, strict=True) if pair[1].concessions.margin_ms)
    assert len(plan.relays) > 2 and plan.path == before.path
    assert plan.concessions == replace(before.concessions, max_relays=len(plan.relays))


def test_fast_links_change_no_plan():
    scenario = load_scenario("starlink-north-korea")
    fast, now = LinkQuality(10_000), snapshot(scenario, 700)
    plans = plan_flows(now, scenario.flows, scenario)
    assert any(plan.concessions.margin_ms for plan in plans)
    assert plan_flows(now, scenario.flows, replace(scenario, links=Links(fast, fast))) == plans
