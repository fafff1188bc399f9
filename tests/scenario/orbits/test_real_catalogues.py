from datetime import timedelta
from statistics import median_low

import networkx as nx
import numpy as np
import pytest
from skyfield.api import load
from skyfield.framelib import itrs

from starveri.constellation.constellation import Constellation
from starveri.planning.planner import plan_flows
from starveri.scenario.loading import load_scenario
from tests.constellation.bounds import assert_bounds_hold
from tests.constellation.builders import constellation
from tests.scenario.orbits.catalogues import orbits_of, read

IRIDIUM = "iridium-next-2019-03-09.tle"
STARLINK_2022 = "starlink-2022-09-14.tle"
STARLINK_2024 = "starlink-2024-05-20.omm.json"
STARLINK_2026 = "starlink-2026-06-20.omm.csv"


def network_of(found, **settings):
    epoch = median_low(orbit.epoch for orbit in orbits_of(found))
    return constellation(found, start=epoch, **settings)


@pytest.mark.parametrize(
    ("name", "selection", "planes", "least_size"),
    [
        (IRIDIUM, (None, None), range(6, 7), 66),
        (STARLINK_2022, (53, 550), range(72, 73), 1400),
        (STARLINK_2024, (53, 550), range(72, 73), 1200),
        (STARLINK_2024, (53.2, 540), range(72, 73), 1450),
        (STARLINK_2024, (97.6, 560), range(5, 7), 220),
        (STARLINK_2024, (43, 560), range(28, 29), 1340),
        ("oneweb-2026-05.tle", (None, None), range(12, 13), 630),
        ("oneweb-2026-05.tle", (87.9, 1200), range(12, 13), 630),
        (STARLINK_2026, (43, 483), range(90, 97), 3000),
        (STARLINK_2026, (70, 570), range(30, 37), 650),
    ],
)
def test_real_shells_have_their_planes_and_a_steady_connected_grid(
    shared_data, name, selection, planes, least_size
):
    found, notes = read(shared_data / "orbits" / name, None, *selection)
    assert len(found.orbits_by_plane) in planes
    assert found.size >= least_size
    assert len(notes) == 1
    assert not any("DEB" in orbit.name for orbit in orbits_of(found))
    assert np.bincount(np.ravel(found.links)).max() == 4
    network = network_of(found)
    for time_s in (0, 1500, 4400):
        snapshot = network.snapshot(time_s)
        assert nx.is_connected(snapshot.graph())
        assert snapshot.link_drift_fraction < 0.005
    assert_bounds_hold(network, 0)
    assert_bounds_hold(network, 3 * 86400)


def test_iridium_is_where_skyfield_puts_it_and_has_no_link_across_its_seam(shared_data):
    path = shared_data / "orbits" / IRIDIUM
    found, _ = read(path)
    network = network_of(found)
    assert set(np.diff(network.layout.plane[network.layout.link_ends]).ravel()) == {0, 1}
    satellites = {satellite.name: satellite for satellite in load.tle_file(str(path))}
    moment = load.timescale().from_datetime(network.scenario.start + timedelta(seconds=5000))
    expected = [satellites[o.name].at(moment).frame_xyz(itrs).km for o in orbits_of(found)]
    assert np.abs(network.snapshot(5000).position_km - expected).max() < 0.005


def test_the_real_starlink_shell_of_2024_plans_around_egypt(shared_data, tmp_path):
    (tmp_path / "real.toml").write_text(f"""
        risk_areas = [{{ country = "Egypt" }}]
        flows = [{{ src = "Lisbon", dst = "Mumbai" }}, {{ src = "Madrid", dst = "Nairobi" }}]
        [[shells]]
        catalogue = '{shared_data / "orbits" / STARLINK_2024}'
        inclination_deg = 53
        altitude_km = 550
    """)
    scenario = load_scenario(str(tmp_path / "real.toml"))
    assert scenario.verification.planner == "optimal"
    network, plans = Constellation(scenario), []
    for time_s in range(0, 3000, 100):
        snapshot = network.snapshot(time_s)
        graph = snapshot.graph()
        for plan in plan_flows(snapshot, scenario.flows, scenario):
            plans.append(plan)
            if plan.ok:
                assert nx.is_path(graph, plan.path)
                assert set(plan.path).isdisjoint(snapshot.risk_satellites)
    assert np.mean([plan.ok for plan in plans]) > 0.9
    assert any(plan.relays for plan in plans)


def test_globalstars_few_satellites_are_in_eight_planes_that_have_spread(shared_data):
    found, _ = read(shared_data / "orbits" / "globalstar-2026-04.tle")
    assert [len(plane) for plane in found.orbits_by_plane] == [3] * 8


@pytest.mark.parametrize(("name", "sizes"), [("legacy-25x25", [25] * 25), ("small", None)])
def test_hypatias_files_keep_their_order(shared_data, name, sizes):
    path = shared_data / "hypatia" / f"{name}.tles.txt"
    found, _ = read(path)
    assert [orbit.name for orbit in found.orbits] == path.read_text().splitlines()[1::3]
    assert sizes in (None, [len(plane) for plane in found.orbits_by_plane]) and found.links
