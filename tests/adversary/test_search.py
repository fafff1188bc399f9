"""The adversary finds the old holes, and any that we make, but none in today's rules."""

from dataclasses import replace
from itertools import pairwise

import networkx as nx
import pytest

import starveri
from starveri.adversary import moves, search
from starveri.adversary.moves import Diverted, Entry, Forgery
from starveri.adversary.search import Adversary
from starveri.planning.legs import legs_of
from starveri.planning.planner import plan_flows
from starveri.scenario.model import Place
from starveri_agent import node
from starveri_agent.protocol import starveri as protocol
from tests.adversary.campaign import campaign, hole_of, real_shell, usual_bases
from tests.adversary.format_1.wire import OldWire, with_old_limits
from tests.planning.cases import random_case
from tests.planning.reference import CLOSE_MS, graph_of, walk_ms


def demo_at(time_s, **rules):
    scenario = starveri.load_scenario("demo")
    scenario = replace(scenario, verification=replace(scenario.verification, **rules))
    snapshot = starveri.snapshot(scenario, time_s)
    return snapshot, plan_flows(snapshot, scenario.flows, scenario)[0]


def physical_graph(snapshot):
    graph = graph_of(snapshot, snapshot.link_up, snapshot.link_delay_ms)
    for place in snapshot.access.rows:
        for satellite, delay_ms in zip(*snapshot.access.in_view(place), strict=True):
            graph.add_edge(place, int(satellite), weight=delay_ms)
    return graph


def test_no_walk_is_accepted_in_a_sample_of_plans_where_the_old_rules_had_holes():
    tally = campaign(usual_bases(), plans=1000)
    assert tally["ACCEPTED"] == 0
    kinds = ["optimal", "drsa", "nearest", "best", "timed", "untimed", "3 areas", "failed links"]
    kinds += ["handover", "old rules: another uplink", "old rules: spliced payload"]
    assert min(tally[kind] for kind in kinds) >= 20, tally


def test_no_walk_is_accepted_on_real_orbits(shared_data):
    shell = real_shell(shared_data / "orbits" / "starlink-2024-05-20.omm.json")
    tally = campaign([shell], plans=60)
    assert tally["ACCEPTED"] == 0 < tally["old rules: spliced payload"]


def test_the_old_rules_accept_another_uplink_and_a_spliced_payload_in_the_demo():
    snapshot, plan = demo_at(14)
    old_plan = with_old_limits(snapshot, plan)
    from_the_ground = OldWire.legs(old_plan)[0]
    assert from_the_ground.delay_ms + from_the_ground.threshold_ms == pytest.approx(128, abs=0.5)
    walks = list(Adversary(snapshot, wire_type=OldWire).accepted(old_plan))
    assert {"another uplink", "spliced payload"} <= {hole_of(walk, plan) for walk in walks}
    assert all(11 in walk.path for walk in walks)
    assert list(Adversary(snapshot).accepted(plan, tries_all=True)) == []


@pytest.mark.parametrize("index", range(5))
def test_a_limit_that_is_a_millisecond_too_high_is_found_on_any_leg(index):
    snapshot, plan = demo_at(0)
    parts = [plan.src_link, *plan.segments, plan.dst_link]
    parts[index] = replace(parts[index], threshold_ms=parts[index].threshold_ms + 1)
    loose = replace(plan, src_link=parts[0], segments=tuple(parts[1:-1]), dst_link=parts[-1])
    assert Adversary(snapshot).quickest_accepted(loose).leg == index - 1


def test_clock_errors_that_the_limits_do_not_cover_are_used():
    snapshot, plan = demo_at(0)
    assert Adversary(snapshot, clock_error_ms=1).quickest_accepted(plan)
    snapshot, plan = demo_at(0, clock_error_ms=1)
    assert not Adversary(snapshot, clock_error_ms=1).quickest_accepted(plan)


@pytest.fixture
def weakened(monkeypatch):
    """What the adversary has learnt of the checks must not outlive a change to them."""
    moves.open_moves.cache_clear()
    yield monkeypatch
    moves.open_moves.cache_clear()


def test_stamps_that_do_not_cover_the_payload_are_found(weakened):
    usual = protocol.checkpoint_mac
    weakened.setattr(protocol, "checkpoint_mac", lambda key, _, *rest: usual(key, b"", *rest))
    snapshot, plan = demo_at(0)
    assert Adversary(snapshot).quickest_accepted(plan).move.diverted is Diverted.PAYLOAD


def test_times_that_can_be_laundered_are_found(weakened):
    usual = protocol.checkpoint_mac
    weakened.setattr(protocol, "checkpoint_mac", lambda k, d, _, t: usual(k, d, (0, b""), t))
    weakened.setattr(protocol, "_require_quick_legs", lambda *_: None)
    snapshot, plan = demo_at(0)
    forgeries = {walk.move.forgery for walk in Adversary(snapshot).accepted(plan) if walk.leg == 1}
    assert Forgery.LAUNDERED in forgeries and Forgery.FORGED not in forgeries


def test_untimed_ground_links_that_nobody_vouches_for_are_found(weakened):
    weakened.setattr(node.Node, "_require_planned_arrival", lambda *_: None)
    weakened.setattr(search.AgentWire, "last_satellite_forwards_down", lambda _: True)
    snapshot, plan = demo_at(0, ground_links="untimed")
    found = {(walk.leg, walk.move.entry) for walk in Adversary(snapshot).accepted(plan)}
    assert found == {(-1, Entry.OTHER_LINK), (3, Entry.OTHER_LINK), (3, Entry.LAST_SATELLITE)}


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7, 8])
def test_reroutes_are_real_walks_and_the_quickest_that_networkx_finds(seed):
    scenario, snapshot = random_case(seed, theta=1, margin_ms=5, max_relays=2)
    graph, adversary, checked = physical_graph(snapshot), Adversary(snapshot), 0
    for plan in plan_flows(snapshot, scenario.flows, scenario):
        for leg in legs_of(plan)[1:]:
            start, taker = leg.nodes[0], leg.nodes[-1]
            if not (walk := adversary.reroute(leg)):
                continue
            end, planned_ms = (start, 0) if leg.is_ground_link else (taker, leg.delay_ms)
            around = nx.restricted_view(graph, [taker], [])
            in_ms = nx.single_source_dijkstra_path_length(around, start)
            out_ms = nx.single_source_dijkstra_path_length(graph if end == taker else around, end)
            least_ms = min(in_ms[s] + out_ms[s] for s in snapshot.risk_satellites if s in in_ms)
            assert (walk.path[0], walk.path[-1]) == (start, end) and taker not in walk.path[1:-1]
            assert walk.risk_satellite in set(snapshot.risk_satellites) & set(walk.path)
            assert abs(walk_ms(graph, walk.path) - least_ms) < CLOSE_MS
            assert abs(walk.extra_ms - (least_ms - planned_ms)) < CLOSE_MS
            checked += 1
    assert checked


def test_another_uplink_misses_the_planned_first_satellite():
    snapshot, plan = demo_at(0)  # the planned one is the quickest path to risk
    walk = Adversary(snapshot).by_another_uplink(plan)
    assert walk.path[0] == plan.flow.src and plan.path[0] not in walk.path
    assert walk.path[-1] == plan.relays[0] and 11 in walk.path
    assert all(physical_graph(snapshot).has_edge(*hop) for hop in pairwise(walk.path))


@pytest.mark.parametrize(("bounces", "is_safe"), [("places", False), ("anywhere", True)])
def test_terminals_all_over_the_world_are_covered_only_on_request(bounces, is_safe):
    scenario = starveri.load_scenario("starlink-egypt")
    scenario = replace(scenario, ground=replace(scenario.ground, bounces=bounces))
    terminals = [
        Place(f"{lat},{lon}", lat, lon) for lat in range(-30, 58, 3) for lon in range(-50, 110, 3)
    ]
    constellation, accepted = starveri.Constellation(scenario), []
    for time_s in (100, 3000):
        plans = plan_flows(constellation.snapshot(time_s), scenario.flows, scenario)
        adversary = Adversary(constellation.snapshot(time_s, [*scenario.places, *terminals]))
        accepted += [adversary.quickest_accepted(plan) for plan in plans if plan.ok]
    assert len(accepted) >= 6 and any(accepted) != is_safe


def test_no_walk_passes_a_plan_that_has_given_up_a_preference():
    tally = campaign(usual_bases(), plans=300, only_conceded=True)
    assert not tally["ACCEPTED"]
    kinds = "conceded access", "conceded margin_ms", "conceded max_relays", "margin of 2 ms or less"
    assert min(tally[kind] for kind in kinds) >= 5, tally
