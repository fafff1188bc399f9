import json
from dataclasses import replace

import networkx as nx
import pytest

from starveri import Constellation, load_scenario
from starveri.planning.advice import access_notes
from starveri.planning.planner import plan_flows

LONG_WAY_ROUND = """
flows = [{ src = "Manila", dst = "Dalian" }]
[[shells]]
planes = 72
satellites_per_plane = 22
revolutions_per_day = 13.66
inclination_deg = 53
phasing = "alternating"
"""


def test_plan_names_the_rule_that_would_shorten_a_long_way_round(starveri, tmp_path):
    path = tmp_path / "long.toml"
    path.write_text(LONG_WAY_ROUND)
    *_, note = starveri("plan", path).stdout.splitlines()
    assert "154.7 ms" in note and 'access = "best" under [ground] it would take 11.8 ms' in note
    assert json.loads(starveri("plan", path, "--json").stdout)["notes"] == [note[len("note: ") :]]


@pytest.mark.parametrize("access", ["nearest", "longest-in-view", "best"])
def test_just_the_flows_whose_delay_would_be_halved_get_a_note(access):
    scenario = load_scenario("paper-workload")
    ground, flows = replace(scenario.ground, access=access), scenario.flows[:20]
    scenario = replace(scenario, ground=ground, flows=flows, risk_areas=())
    snapshot = Constellation(scenario).snapshot(0)
    plans, graph, expected = (
        plan_flows(snapshot, flows, scenario),
        snapshot.graph().to_directed(),
        [],
    )
    for place in scenario.places:
        for satellite, delay_ms in zip(*snapshot.access.in_view(place), strict=True):
            graph.add_edge(("up", place), satellite, delay_ms=delay_ms)
            graph.add_edge(satellite, ("down", place), delay_ms=delay_ms)
    for plan in plans:
        src, dst = plan.flow.src, plan.flow.dst
        least_ms, _ = nx.bidirectional_dijkstra(graph, ("up", src), ("down", dst), "delay_ms")
        if least_ms <= plan.delay_ms / 2:
            expected.append((f"{src.name} -> {dst.name} takes", f"take {least_ms:.1f} ms."))
    assert access == "best" or 0 < len(expected) < len(flows)
    for note, (start, end) in zip(access_notes(snapshot, scenario, plans), expected, strict=True):
        assert note.startswith(start) and note.endswith(end)
