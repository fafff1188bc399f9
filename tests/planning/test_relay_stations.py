"""Plans through stations that relay, against brute force and against an attacker's own geometry."""

import csv
import io
import json
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from scipy.stats import gamma

from starveri import Constellation, DrsaPlanner, Step, load_scenario, plan, simulate
from starveri.adversary.search import Adversary
from starveri.constellation.snapshot import LIGHT_KM_PER_MS
from starveri.planning.legs import legs_of
from starveri.planning.planner import plan_flows
from starveri.scenario.model import (
    Circle,
    Flow,
    Ground,
    LinkQuality,
    Links,
    Outage,
    Place,
    RiskArea,
    Scenario,
    Verification,
    WalkerShell,
)
from tests.constellation.sky import sky_of
from tests.planning.reference import CLOSE_MS, Reference

KANSAS_CITY = 99  # in `bent-pipe`


def km_between(a, b):
    lat, other_lat, lon = np.radians([a.lat_deg, b.lat_deg, a.lon_deg - b.lon_deg])
    cos = np.sin(lat) * np.sin(other_lat) + np.cos(lat) * np.cos(other_lat) * np.cos(lon)
    return 6371 * np.arccos(min(cos, 1))


def random_case(seed):
    rng = random.Random(seed)

    def places(kind, count):
        return [
            Place(f"{kind} {n}", rng.uniform(-35, 45), rng.uniform(-60, 60), 0, own_deg)
            for n, own_deg in enumerate(rng.choices([None, None, 2, 30], k=count))
        ]

    stations, ends = places("station", 24), places("end", 8)
    shells = [WalkerShell(9, 9, 55, rng.uniform(1300, 1800), links=rng.choice([(), (), None]))]
    shells += [WalkerShell(5, 6, 80, 2500, links=())] * (seed % 2)
    scenario = Scenario(
        f"case {seed}",
        tuple(shells),
        step_s=rng.choice([1, 20]),
        ground=Ground(12, access=rng.choice(["nearest", "best"])),
        risk_areas=(RiskArea("area", Circle(stations[0].lat_deg, stations[0].lon_deg, 900)),),
        verification=Verification(theta=rng.choice([1, 1, 2]), max_relays=3, margin_ms=5),
        flows=tuple(Flow(*rng.sample(ends, 2)) for _ in range(15)),
        relay_stations=tuple(stations),
    )
    failed = frozenset(rng.sample(range(scenario.router_count), rng.choice([0, 8])))
    snapshot = Constellation(scenario).snapshot(rng.uniform(0, 6000), outage=Outage(failed))
    return scenario, snapshot, failed, plan_flows(snapshot, scenario.flows, scenario)


@pytest.fixture(scope="module")
def cases():
    return [random_case(seed) for seed in range(12)]


def test_stations_have_the_links_that_skyfield_gives_and_are_at_risk_inside_an_area(cases):
    for scenario, snapshot, failed, _ in cases:
        sky = sky_of(scenario, scenario.relay_stations, [snapshot.time_s])
        stations = dict(enumerate(scenario.relay_stations, scenario.satellite_count))
        expected = {
            (satellite, router): range_km / LIGHT_KM_PER_MS
            for router, station in stations.items()
            for satellite, (range_km,) in enumerate(sky[station])
            if range_km < np.inf and failed.isdisjoint((satellite, router))
        }
        assert snapshot.station_delays_ms() == pytest.approx(expected, abs=1e-4)
        area = scenario.risk_areas[0].shape
        inside = {router for router, s in stations.items() if km_between(s, area) < area.radius_km}
        assert inside == stations.keys() & snapshot.risk_satellites
        router, station = stations.popitem()
        where = station.lat_deg, station.lon_deg, 0
        assert snapshot.position(router) == pytest.approx(where, abs=1e-5)


def test_plans_have_the_least_delay_that_the_rules_allow(cases):
    seen = Counter()
    for scenario, snapshot, _, plans in cases:
        reference, count = Reference(scenario, snapshot), scenario.satellite_count
        segment_ms = reference.admissible_ms()
        for each in plans:
            best_ms = reference.best_by_relay_count(each.flow, segment_ms, 3)[-1]
            assert each.ok == (best_ms < np.inf)
            seen["refused"] += not each.ok
            if each.ok:
                assert abs(each.delay_ms - best_ms) < CLOSE_MS
                reference.assert_keeps_the_rules(each)
                seen["a station stamps"] += max(each.relays, default=0) >= count
                seen["two shells"] += {0, 1} <= set(snapshot.layout.shell[list(each.path)])
                seen["goes round"] += each.inflation_percent > 1
    assert len(seen) == 4 and min(seen.values()) >= 3, seen


def test_no_walk_through_risk_fits_a_limit_with_every_link_at_its_best_of_the_step(cases):
    """The attacker has each link that skyfield shows at any moment, failed or not."""
    gaps_ms = []
    for scenario, snapshot, _, plans in cases:
        times_s = snapshot.time_s + np.linspace(0, scenario.step_s + 1, 8)
        sky = sky_of(scenario, scenario.relay_stations + scenario.places, times_s)
        routers = {s: n for n, s in enumerate(scenario.relay_stations, scenario.satellite_count)}
        graph = nx.Graph()
        for place, range_km in sky.items():
            for satellite, km in enumerate(range_km.min(axis=1)):
                if km < np.inf:
                    graph.add_edge(
                        satellite, routers.get(place, place), weight=km / LIGHT_KM_PER_MS
                    )
        in_space = Constellation(replace(scenario, relay_stations=()))
        for time_s in times_s[::7]:
            for a, b, ms in in_space.snapshot(time_s).link_rows():
                graph.add_edge(
                    a, b, weight=min(ms, graph.get_edge_data(a, b, {}).get("weight", ms))
                )
        risk = [router for router in snapshot.risk_satellites if router in graph]
        from_risk_ms = [nx.single_source_dijkstra_path_length(graph, router) for router in risk]
        adversary = Adversary(snapshot)
        for each in plans:
            assert adversary.quickest_accepted(each) is None
            for leg in legs_of(each):
                a, b = leg.nodes[0], leg.nodes[-1]
                walk_ms = min(ms.get(a, np.inf) + ms.get(b, np.inf) for ms in from_risk_ms)
                if walk_ms < np.inf:
                    gaps_ms.append(walk_ms - leg.delay_ms - leg.threshold_ms)
    assert len(gaps_ms) > 200 and min(gaps_ms) > 0 and np.median(gaps_ms) < 2


def test_the_adversary_finds_the_way_through_a_station_that_a_plan_has_not_priced():
    scenario = load_scenario("bent-pipe")
    snapshot = Constellation(scenario).snapshot(0)
    assert snapshot.risk_satellites == (KANSAS_CITY,)
    blind, _ = plan_flows(replace(snapshot, risk_by_area=((96,),)), scenario.flows, scenario)
    assert Adversary(snapshot).quickest_accepted(blind).risk_satellite == KANSAS_CITY


def test_a_place_that_sees_lower_gives_an_attacker_a_quicker_bounce():
    def limit_ms(min_elevation_deg):
        terminal = Place("Terminal", 38, 20, min_elevation_deg=min_elevation_deg)
        scenario = replace(load_scenario("demo"), stations=(terminal,))
        return Step(Constellation(scenario).snapshot(0), scenario).segment(42, 41).threshold_ms

    assert limit_ms(0) + 1 < limit_ms(None) == limit_ms(25)


def test_a_segment_has_room_for_the_jitter_of_its_stations_links():
    scenario = load_scenario("bent-pipe")
    rules = replace(scenario.verification, margin_ms=0.1, false_reject_percent=0.1)

    def least_spare_ms(**qualities):
        plans = plan(replace(scenario, verification=rules, links=Links(**qualities)))
        return min(
            segment.threshold_ms - gamma.isf(0.001 / 5, len(segment.path) - 1, scale=1.2)
            for each in plans
            for segment in each.segments
        )

    jitter = LinkQuality(jitter_ms=1.2)
    assert least_spare_ms(satellite=jitter) < 0 < least_spare_ms(ground=jitter)


def test_drsa_refuses_what_is_no_grid_and_a_shell_without_links_asks_for_stations():
    demo = load_scenario("demo")
    grid = tuple(map(tuple, Constellation(demo).layout.link_ends.tolist()))
    listed = replace(demo, shells=(replace(demo.shells[0], links=grid),))
    for scenario in (listed, load_scenario("bent-pipe")):
        assert {each.status for each in plan(scenario, planner=DrsaPlanner())} == {"needs-grid"}
    optimal = Verification(planner="optimal")
    assert plan(replace(listed, verification=optimal)) == plan(replace(demo, verification=optimal))
    unlinked = replace(demo, shells=(replace(demo.shells[0], links=()),))
    assert all("add relay_stations" in each.reason for each in plan(unlinked))


def test_the_shipped_bent_pipe_always_has_to_go_round_its_station_at_risk():
    scenario, rows = replace(load_scenario("bent-pipe"), step_s=1), io.StringIO()
    flows = simulate(scenario, rows=rows).flows
    assert [(flow.availability_percent, flow.missed_detour_steps) for flow in flows] == [
        (100, 0)
    ] * 2
    constellation = Constellation(replace(scenario, risk_areas=()))
    for row in list(csv.DictReader(io.StringIO(rows.getvalue())))[::2]:
        snapshot = constellation.snapshot(float(row["time_s"]))
        assert KANSAS_CITY in plan_flows(snapshot, scenario.flows[:1], scenario)[0].path
        stations = [scenario.relay_stations[int(n) - 96].name for n in row["path"].split()[1::2]]
        assert row["path_stations"].split("; ") == stations and "Kansas City" not in stations


def test_commands_name_the_stations(starveri):
    assert "Phoenix] 11" in starveri("plan", "bent-pipe").stdout
    network = json.loads(starveri("snapshot", "bent-pipe", "--json").stdout)
    names = {station["id"]: station["name"] for station in network["relay_stations"]}
    assert [names[router] for router in network["risk_satellites"]] == ["Kansas City"]
    assert len(network["satellites"]) == 96 and all(link["b"] in names for link in network["links"])


def test_starlinks_gateways_alone_cross_north_america_and_avoid_an_area(shared_data, tmp_path):
    path = tmp_path / "gateways.toml"
    path.write_text(f"""
        relay_stations = [{{ file = "{shared_data}/ground/starlink-gateways.json" }}]
        risk_areas = [{{ circle = {{ lat = 39.1, lon = -94.6, radius_km = 300 }} }}]
        verification = {{ max_relays = 4 }}
        flows = [{{ src = "Seattle", dst = "Miami" }}, {{ src = "Los Angeles", dst = "New York" }}]
        [[shells]]
        planes = 72
        satellites_per_plane = 22
        altitude_km = 550
        inclination_deg = 53
        links = "none"
    """)
    scenario, met_risk = load_scenario(path), 0
    constellation, area = Constellation(scenario), scenario.risk_areas[0].shape
    assert scenario.router_count == 1584 + 165
    for time_s in range(0, 6000, 600):
        snapshot = constellation.snapshot(time_s)
        careless = plan_flows(replace(snapshot, risk_by_area=()), scenario.flows, scenario)
        met_risk += sum(not {*each.path}.isdisjoint(snapshot.risk_satellites) for each in careless)
        for each in plan_flows(snapshot, scenario.flows, scenario):
            assert each.ok, each.reason
            assert all((a < 1584) != (b < 1584) for a, b in pairwise(each.path))
            points = [Place("", *snapshot.position(router)) for router in each.path]
            assert min(km_between(point, area) for point in points) > area.radius_km
            assert Adversary(snapshot).quickest_accepted(each) is None
    assert met_risk >= 5
