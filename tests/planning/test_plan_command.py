import json

import networkx as nx
import pytest

TWO_AREAS = """
[[shells]]
planes = 72
satellites_per_plane = 22
altitude_km = 550
inclination_deg = 53
[ground]
access = "{access}"
[[risk_areas]]
country = "Egypt"
[[risk_areas]]
country = "Iran"
[[flows]]
src = {{ name = "[red]Aswan", lat = 24.09, lon = 32.9 }}
dst = "Lisbon"
[[flows]]
src = {{ name = "Pole", lat = 89, lon = 0 }}
dst = "Lisbon"
"""


def write_scenario(folder, access):
    path = folder / "two-areas.toml"
    path.write_text(TWO_AREAS.format(access=access))
    return path


def test_json_plans_follow_the_links_of_the_json_snapshot(starveri):
    network = json.loads(starveri("snapshot", "kuiper-egypt", "--at", 50, "--json").stdout)
    graph = nx.Graph((link["a"], link["b"], link) for link in network["links"])
    result = json.loads(starveri("plan", "kuiper-egypt", "--at", 50, "--json", "--theta", 2).stdout)
    assert (result["time_s"], result["risk_satellites"]) == (50, network["risk_satellites"])
    near_risk = {s for risk in result["risk_satellites"] for s in (risk, *graph[risk])}
    plans = [plan for plan in result["plans"] if plan["status"] == "ok"]
    assert plans and near_risk
    for plan in plans:
        assert near_risk.isdisjoint(plan["path"])
        assert plan["relays"] == [segment["path"][-1] for segment in plan["segments"][:-1]]
        assert plan["delay_ms"] >= plan["shortest_delay_ms"] - 1e-6
        for segment in plan["segments"]:
            path = segment["path"]
            shortest_ms = nx.shortest_path_length(graph, path[0], path[-1], "delay_ms")
            assert nx.path_weight(graph, path, "delay_ms") == pytest.approx(shortest_ms)
            assert segment["delay_ms"] == pytest.approx(shortest_ms)
            assert segment["threshold_ms"] > 9


def test_a_city_inside_an_area_needs_best_access_and_refusals_say_why(starveri, tmp_path):
    nearest = starveri("plan", write_scenario(tmp_path, "nearest"))
    assert nearest.returncode == 0
    assert "[red]Aswan -> Lisbon: no plan (end-at-risk)" in nearest.stdout
    assert "Pole has no working satellite in view." in nearest.stdout
    best = starveri("plan", write_scenario(tmp_path, "best"), "--threshold", "paper")
    assert "[red]Aswan -> Lisbon: no plan" not in best.stdout
    assert "ms one way" in best.stdout
