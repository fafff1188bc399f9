import math
from dataclasses import replace

import networkx as nx
import pytest

import starveri
from starveri.planning.detours import cheapest_detour, cheapest_return_detour
from starveri.planning.planner import plan_flows
from tests.planning.cases import FlatGrid, random_case
from tests.planning.reference import CLOSE_MS, graph_of, walk_ms


def least_extra_ms(graph, risk, path, returning):
    """With networkx, in a graph from which the segment's last satellite is taken out."""
    *before, last = path
    to_last_ms = nx.single_source_dijkstra_path_length(graph, last)
    if not before:
        return 2 * min(to_last_ms.get(satellite, math.inf) for satellite in risk)
    without = nx.restricted_view(graph, [last], [])
    from_ms = nx.multi_source_dijkstra_path_length(without, before if returning else before[:1])
    if returning:
        return 2 * min(from_ms.get(satellite, math.inf) for satellite in risk)
    via_ms = min(from_ms.get(s, math.inf) + to_last_ms.get(s, math.inf) for s in risk)
    return via_ms - walk_ms(graph, path)


@pytest.mark.parametrize("find", [cheapest_detour, cheapest_return_detour])
@pytest.mark.parametrize("seed", range(20))
def test_detours_are_real_walks_and_the_cheapest_that_networkx_finds(find, seed):
    scenario, snapshot = random_case(seed, theta=1, margin_ms=5, max_relays=2)
    graph, risk = (
        graph_of(snapshot, snapshot.link_up, snapshot.link_delay_ms),
        snapshot.risk_satellites,
    )
    for plan in plan_flows(snapshot, scenario.flows, scenario):
        if not plan.ok or not risk:
            assert find(snapshot, plan) is None
            continue
        found = []
        for index, path in enumerate([*(s.path for s in plan.segments), plan.path[-1:]]):
            detour = find(snapshot, plan, index)
            expected_ms = least_extra_ms(graph, risk, path, find is cheapest_return_detour)
            if expected_ms == math.inf or (len(path) == 1 and index < len(plan.segments)):
                assert detour is None
                continue
            assert (detour.segment, detour.path[0], detour.path[-1]) == (index, path[0], path[-1])
            assert path[-1] not in detour.path[1:-1]
            assert detour.risk_satellite in set(risk) & set(detour.path)
            assert abs(detour.extra_ms - expected_ms) < CLOSE_MS
            assert abs(walk_ms(graph, detour.path) - walk_ms(graph, path) - expected_ms) < CLOSE_MS
            found.append(detour)
        assert find(snapshot, plan) == min(found, key=lambda d: d.extra_ms, default=None)


def test_risk_beyond_the_last_satellite_is_cheapest_before_the_downlink():
    grid = FlatGrid([(4, 9)])
    snapshot, flows, scenario = grid.between((4, 2), (4, 7))
    (plan,) = plan_flows(snapshot, flows, scenario)
    detour = cheapest_detour(snapshot, plan)
    assert (detour.segment, detour.extra_ms) == (1, 20)
    assert grid.points(detour.path) == [(4, 7), (4, 8), (4, 9), (4, 8), (4, 7)]
    assert cheapest_detour(snapshot, plan, 0).extra_ms == 30


def test_the_downlink_loses_a_tie():
    snapshot, flows, scenario = FlatGrid([(6, 7)]).between((4, 2), (4, 7))
    (plan,) = plan_flows(snapshot, flows, scenario)
    assert cheapest_detour(snapshot, plan, 1).extra_ms == 20
    assert cheapest_detour(snapshot, plan).segment == 0


def test_a_plan_of_segments_alone_has_the_same_detour():
    snapshot, plan = starveri.snapshot("demo"), starveri.plan("demo")[0]
    bare = replace(plan, src_link=None, dst_link=None)
    assert starveri.cheapest_detour(snapshot, bare) == starveri.cheapest_detour(snapshot, plan)
    assert starveri.cheapest_detour(snapshot, bare).path
