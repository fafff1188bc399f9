"""`plan --map`."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.path import Path

from starveri.constellation.constellation import Constellation
from starveri.constellation.earth import MEAN_RADIUS_KM, vertical_at
from starveri.planning.planner import plan_flows
from starveri.report.map.arcs import WORLD
from starveri.report.map.picture import map_figure, map_picture
from starveri.report.map.world import area_rings
from starveri.scenario.areas.risk_areas import circle_area
from starveri.scenario.loading import load_scenario
from tests.report.map.scenarios import AWKWARD_NAME


@pytest.fixture(scope="module")
def instant(pacific):
    scenario = load_scenario(pacific)
    snapshot = Constellation(scenario).snapshot(0)
    return scenario, snapshot, plan_flows(snapshot, scenario.flows, scenario)


def paths_in(figure):
    return [line.get_xydata() for line in figure.axes[0].lines if line.get_gid() == "path"]


def test_path_across_the_180th_meridian_is_one_line_through_its_satellites(instant):
    _, snapshot, plans = instant
    figure = map_figure(*instant)
    line = paths_in(figure)[0]
    west, east = figure.axes[0].get_xlim()
    assert west < line[:, 0].min() < 180 < line[:, 0].max() < east < west + 200
    for satellite in plans[0].path:
        spot = snapshot.lon_deg[satellite] % 360, snapshot.lat_deg[satellite]
        assert np.abs(line - spot).sum(axis=1).min() < 1e-6


def test_whole_world_shows_a_crossing_path_at_both_edges(instant):
    lines = paths_in(map_figure(*instant, whole_world=True))
    assert len(lines) == 4
    assert all(np.abs(np.diff(line[:, 0])).max() < 10 for line in lines)


@pytest.mark.parametrize(
    ("lat_deg", "lon_deg", "radius_km"),
    [(5, 179, 1200), (80, 20, 2500), (-90, 0, 3000), (10, -100, 14_000)],
)
def test_circle_covers_what_lies_within_its_radius(lat_deg, lon_deg, radius_km):
    points = np.random.default_rng(0).uniform((-180, -90), (180, 90), (3000, 2))
    cosines = vertical_at(lat_deg, lon_deg) @ vertical_at(points[:, 1], points[:, 0])
    beyond_km = np.arccos(cosines) * MEAN_RADIUS_KM - radius_km
    rings = WORLD.copies(area_rings(circle_area(lat_deg, lon_deg, radius_km)))
    is_drawn = sum(Path(ring).contains_points(points).astype(int) for ring in rings) % 2 == 1
    is_clear = np.abs(beyond_km) > 30
    assert np.array_equal(is_drawn[is_clear], beyond_km[is_clear] < 0)


def test_names_stay_text_and_vector_files_repeat(instant):
    svg = map_picture(*instant, "svg")
    assert b"<svg" in svg and AWKWARD_NAME.encode() not in svg
    assert svg == map_picture(*instant, "svg")
    assert AWKWARD_NAME in [text.get_text() for text in map_figure(*instant).axes[0].texts]


def test_scenario_without_flows_or_risk_shows_the_world(instant):
    bare = replace(instant[0], flows=(), risk_areas=())
    assert map_figure(bare, Constellation(bare).snapshot(0), []).axes[0].get_xlim() == (-180, 180)


@pytest.mark.parametrize(("name", "magic"), [("map.png", b"\x89PNG"), ("map.PDF", b"%PDF")])
def test_name_picks_the_format_and_json_stays_clean(starveri, tmp_path, name, magic):
    done = starveri("plan", "demo", "--json", "--map", tmp_path / name)
    assert json.loads(done.stdout)["plans"]
    assert (tmp_path / name).read_bytes().startswith(magic)


@pytest.mark.parametrize("name", ["map.bmp", "absent/map.png", "mine.png"])
def test_file_that_should_not_be_written_is_refused(starveri, tmp_path, name):
    (tmp_path / "mine.png").write_text("mine")
    done = starveri("plan", "demo", "--map", tmp_path / name)
    assert done.returncode == 2 and name in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
