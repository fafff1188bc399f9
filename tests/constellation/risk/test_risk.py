"""The risk set against dense sampling of time, with skyfield's geodesy."""

import json

import numpy as np
import pytest
import shapely
from shapely import MultiPolygon, Polygon, box
from skyfield.api import wgs84

from starveri.scenario.model import Circle, Ground, Outage, RiskArea, WalkerShell
from tests.constellation.builders import MEDIUM, STARLINK, constellation

TOLERANCE_KM = 3.0
EARTH_KM = 6371.0088
SHELLS = (WalkerShell(20, 20, 89, 600, phasing=3), WalkerShell(20, 20, 55, 1200, phasing=7))
SHAPES = {
    "circle": Circle(30, 31, 1500),
    "circle over the 180th meridian": Circle(-10, 179, 1500),
    "circle over a pole": Circle(87, 40, 900),
    "circle of most of the Earth": Circle(0, 0, 17000),
    "triangle": Polygon([(0, 0), (50, 10), (20, 60)]),
    "cut at the 180th meridian": MultiPolygon([box(165, -20, 180, 20), box(-180, -20, -165, 20)]),
    "polar cap": box(-180, -90, 180, -75),
    "with a hole": box(-60, -30, 0, 30).difference(box(-50, -20, -10, 20)),
    "thin": Polygon([(-100, -50), (100, 50), (100, 50.001)]),
    "many parts": MultiPolygon(
        [box(x, y, x + 3, y + 3) for x in range(-170, 170, 30) for y in range(-60, 70, 20)]
    ),
    "belt": box(-180, -5, 180, 5),
    "all but a hole": box(-180, -90, 180, 90).difference(box(0, 0, 40, 40)),
}


def unit(lat_deg, lon_deg):
    return wgs84.latlon(lat_deg, lon_deg, 1000).itrs_xyz.km.T - site(lat_deg, lon_deg)


def site(lat_deg, lon_deg):
    return wgs84.latlon(lat_deg, lon_deg).itrs_xyz.km.T


def covers(shape, lat_deg, lon_deg):
    if isinstance(shape, Circle):
        cos = unit(lat_deg, lon_deg) @ unit(shape.lat_deg, shape.lon_deg)
        return cos >= np.cos(shape.radius_km / EARTH_KM)
    return shapely.intersects_xy(shape, lon_deg, lat_deg)


def border(shape, spacing_km):
    if not isinstance(shape, Circle):
        dense = shapely.segmentize(shape.boundary, spacing_km / 111)
        return shapely.get_coordinates(dense).T[::-1]
    lat, radius = np.radians(shape.lat_deg), shape.radius_km / EARTH_KM
    bearing = np.linspace(0, 2 * np.pi, int(2 * np.pi * EARTH_KM * np.sin(radius) / spacing_km) + 9)
    sin_lat = np.sin(lat) * np.cos(radius) + np.cos(lat) * np.sin(radius) * np.cos(bearing)
    east = np.arctan2(
        np.sin(bearing) * np.sin(radius) * np.cos(lat), np.cos(radius) - np.sin(lat) * sin_lat
    )
    return np.degrees(np.arcsin(sin_lat)), shape.lon_deg + np.degrees(east)


class Tracks:
    """Every satellite at many moments of a horizon. Arrays are (satellites, moments)."""

    def __init__(self, shells, time_s, step_s, moments):
        network = constellation(*shells)
        snapshots = [network.snapshot(time_s + t) for t in np.linspace(0, step_s + 1, moments)]
        self.shells, self.time_s, self.step_s = shells, time_s, step_s
        self.lat_deg = np.stack([s.lat_deg for s in snapshots], axis=1)
        self.lon_deg = np.stack([s.lon_deg for s in snapshots], axis=1)
        self.position_km = np.stack([s.position_km for s in snapshots], axis=1)
        self.between_km = 7.5 * (step_s + 1) / (moments - 1) / 2

    def over(self, shape):
        inside = covers(shape, self.lat_deg.ravel(), self.lon_deg.ravel())
        crossed = inside.reshape(self.lat_deg.shape).any(axis=1)
        if not isinstance(shape, Circle):  # a thin area can lie between two moments
            short = np.flatnonzero(np.ptp(self.lon_deg, axis=1) < 20)
            lines = shapely.linestrings(self.lon_deg[short], self.lat_deg[short])
            crossed[short] |= shapely.intersects(shape, lines)
        return set(np.flatnonzero(crossed).tolist())

    def reported(self, area, ground):
        network = constellation(*self.shells, step_s=self.step_s, risk_areas=(area,), ground=ground)
        return set(network.snapshot(self.time_s).risk_satellites)


@pytest.fixture(scope="module", params=[(0, 1, 21), (4000, 9, 41), (777, 90, 301)], ids=str)
def tracks(request):
    return Tracks(SHELLS, *request.param)


def assert_overhead_set_is_whole_and_tight(tracks, shape):
    truly = tracks.over(shape)
    reported = tracks.reported(RiskArea("area", shape), Ground())
    assert truly <= reported
    edge = unit(*border(shape, 1.0))
    for satellite in reported - truly:
        track = unit(tracks.lat_deg[satellite], tracks.lon_deg[satellite])
        near = edge[edge @ track[0] > 0.99]
        missed_by_km = EARTH_KM * np.arccos(min((track @ near.T).max(), 1))
        assert missed_by_km < TOLERANCE_KM + tracks.between_km
    return len(truly)


@pytest.mark.parametrize("name", SHAPES)
def test_the_set_holds_every_satellite_that_passes_over_and_only_near_misses_besides(tracks, name):
    found = assert_overhead_set_is_whole_and_tight(tracks, SHAPES[name])
    assert found or (name == "thin" and tracks.step_s < 90)


@pytest.mark.parametrize("name", ["egypt", "north-korea", "fiji", "russia"])
def test_real_outlines_give_a_whole_and_tight_set(shared_data, tracks, name):
    outline = json.loads((shared_data / "areas" / f"{name}.geojson").read_text())
    shape = shapely.make_valid(shapely.geometry.shape(outline["features"][0]["geometry"]))
    assert_overhead_set_is_whole_and_tight(tracks, shape)


@pytest.mark.parametrize("step_s", [1, 9, 300])
def test_a_speck_under_any_moment_of_a_track_puts_its_satellite_at_risk(step_s):
    random = np.random.default_rng(step_s)
    network, areas, satellites = constellation(MEDIUM, SHELLS[0]), [], []
    for after_s in [0, step_s + 1, *random.uniform(0, step_s + 1, 20)]:
        snapshot, satellite = network.snapshot(100 + after_s), int(random.integers(480))
        lat, lon = snapshot.lat_deg[satellite], snapshot.lon_deg[satellite]
        areas += [Circle(lat, lon, 0.001), box(lon - 1e-6, lat - 1e-6, lon + 1e-6, lat + 1e-6)]
        satellites += [satellite] * 2
    watched = constellation(
        MEDIUM, SHELLS[0], step_s=step_s, risk_areas=tuple(RiskArea("", area) for area in areas)
    )
    for satellite, at_risk in zip(satellites, watched.snapshot(100).risk_by_area, strict=True):
        assert satellite in at_risk


def in_view(ground, position_km, sites, ups):
    """Whether any site sees any position."""
    squared = (position_km**2).sum(1)[:, None] - 2 * position_km @ sites.T + (sites**2).sum(1)
    rise_km = position_km @ ups.T - (sites * ups).sum(1)
    if ground.max_range_km:
        return ((squared <= ground.max_range_km**2) & (rise_km >= 0)).any()
    return (rise_km >= np.sqrt(squared) * np.sin(np.radians(ground.min_elevation_deg))).any()


@pytest.fixture(scope="module")
def short_tracks():
    return Tracks(SHELLS, 2500, 9, 11)


@pytest.mark.parametrize(
    ("ground", "lenient"),
    [
        (Ground(25), Ground(24.5)),
        (Ground(0), Ground(-0.4)),
        (Ground(max_range_km=1500), Ground(max_range_km=1512)),
    ],
)
@pytest.mark.parametrize("name", SHAPES)
def test_visible_holds_every_satellite_in_view_from_the_area_and_only_near_misses_besides(
    short_tracks, name, ground, lenient
):
    tracks, shape = short_tracks, SHAPES[name]
    edge = border(shape, 10)
    sites, ups = site(*edge), unit(*edge)
    over = tracks.over(shape)
    reported = tracks.reported(RiskArea("area", shape, "visible"), ground)
    assert over < reported
    for satellite in set(range(800)) - over:
        track = tracks.position_km[satellite]
        near = ups @ track[0] > 6000
        if satellite in reported:
            assert in_view(lenient, track, sites[near], ups[near])
        else:
            assert not in_view(ground, track, sites[near], ups[near])


def test_a_satellite_at_the_very_edge_of_view_is_at_risk_at_any_latitude_and_bearing():
    random = np.random.default_rng(5)
    later = constellation(*SHELLS).snapshot(1.3)
    satellites, areas = random.integers(800, size=60).tolist(), []
    for satellite in satellites:
        below = np.array([later.lat_deg[satellite], later.lon_deg[satellite]])
        direction, near, far = random.normal(size=2), 0.0, 180.0
        direction *= np.sign(-direction[0] * below[0]) / np.abs(direction).max()
        for _ in range(28):
            middle = (near + far) / 2
            lat, lon = (below + middle * direction)[:, None]
            seen = in_view(Ground(), later.position_km[[satellite]], site(lat, lon), unit(lat, lon))
            near, far = (middle, far) if seen else (near, middle)
        areas.append(RiskArea("", Circle(*(below + near * direction), 0.0), "visible"))
    snapshot = constellation(*SHELLS, risk_areas=tuple(areas)).snapshot(0)
    for satellite, at_risk in zip(satellites, snapshot.risk_by_area, strict=True):
        assert satellite in at_risk


def test_a_failed_satellite_stays_at_risk_since_it_may_recover():
    network = constellation(STARLINK, risk_areas=(RiskArea("", Circle(27, 30, 600)),))
    at_risk = network.snapshot(0).risk_satellites
    assert at_risk
    assert network.snapshot(0, outage=Outage(frozenset(at_risk))).risk_satellites == at_risk
