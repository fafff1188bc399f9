from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84
from skyfield.framelib import itrs

from starveri.constellation.earth import ROUGH_VERTICAL_RAD, rough_vertical, vertical_at
from starveri.errors import InputError
from starveri.scenario.model import CatalogueShell, Ground, Orbit, Outage, Place, WalkerShell
from tests.constellation.builders import IRIDIUM, MEDIUM, STARLINK, constellation

START = datetime(2024, 3, 9, 17, 45, 12, 250000, tzinfo=UTC)
SHELL = WalkerShell(9, 12, 70, revolutions_per_day=13.5, phasing=2)
ZERO_FIELDS = (
    "ECCENTRICITY ARG_OF_PERICENTER BSTAR MEAN_MOTION_DOT MEAN_MOTION_DDOT EPHEMERIS_TYPE "
    "ELEMENT_SET_NO REV_AT_EPOCH NORAD_CAT_ID"
)


@pytest.fixture(scope="module")
def authority():
    """The shell as skyfield makes it from OMM records, with its own time and frames."""
    timescale = load.timescale()
    record = {
        "EPOCH": "2024-03-09T17:45:12.250000",
        "MEAN_MOTION": 13.5,
        "INCLINATION": 70,
        "OBJECT_ID": "2024-001A",
        "CLASSIFICATION_TYPE": "U",
    } | dict.fromkeys(ZERO_FIELDS.split(), 0)
    satellites = [
        EarthSatellite.from_omm(
            timescale,
            record | {"RA_OF_ASC_NODE": 40 * plane, "MEAN_ANOMALY": 30 * slot + 720 * plane / 108},
        )
        for plane in range(9)
        for slot in range(12)
    ]
    return satellites, lambda time_s: timescale.from_datetime(START + timedelta(seconds=time_s))


@pytest.mark.parametrize("time_s", [0, 1234.5, -600, 3 * 86400])
def test_positions_agree_with_skyfield_within_five_metres(authority, time_s):
    satellites, clock = authority
    snapshot = constellation(SHELL, start=START).snapshot(time_s)
    moment = clock(time_s)
    for index, satellite in enumerate(satellites):
        position = satellite.at(moment)
        where = wgs84.geographic_position_of(position)
        fixed, velocity = position.frame_xyz_and_velocity(itrs)
        assert np.linalg.norm(snapshot.position_km[index] - fixed.km) < 0.005
        assert snapshot.lat_deg[index] == pytest.approx(where.latitude.degrees, abs=1e-4)
        assert snapshot.lon_deg[index] == pytest.approx(where.longitude.degrees, abs=1e-4)
        assert snapshot.altitude_km[index] == pytest.approx(where.elevation.km, abs=0.001)
        assert snapshot.northbound[index] == (velocity.km_per_s[2] > 0)


@pytest.mark.parametrize(
    "ground",
    [Ground(25), Ground(0), Ground(33), Ground(max_range_km=2200), Ground(max_range_km=1e5)],
)
def test_places_see_what_skyfield_says_they_see_nearest_first(authority, ground):
    satellites, clock = authority
    places = [Place("a", 48, 11, 3000), Place("b", -17, 180), Place("c", 90, 0), Place("d", 2, -70)]
    snapshot = constellation(SHELL, start=START, ground=ground).snapshot(777, places)
    moment, seen = clock(777), 0
    for place in places:
        site = wgs84.latlon(place.lat_deg, place.lon_deg, place.elevation_m)
        expected = []
        for index, satellite in enumerate(satellites):
            elevation, _, distance = (satellite - site).at(moment).altaz()
            if ground.max_range_km:
                in_view = distance.km <= ground.max_range_km and elevation.degrees >= 0
            else:
                in_view = elevation.degrees >= ground.min_elevation_deg
            if in_view:
                expected.append((distance.light_seconds() * 1000, index))
        ids, delays_ms = snapshot.access.in_view(place)
        assert ids.tolist() == [index for _, index in sorted(expected)]
        assert delays_ms == pytest.approx([ms for ms, _ in sorted(expected)], abs=1e-4)
        seen += len(ids)
    assert seen


def test_the_index_of_the_sky_loses_no_pair_in_view():
    random = np.random.default_rng(1)
    lat, lon = random.uniform(-90, 90, 300), random.uniform(-180, 180, 300)
    places = [Place(str(i), *spot) for i, spot in enumerate(zip(lat, lon, strict=True))]
    sites = wgs84.latlon(lat, lon).itrs_xyz.km.T
    up = wgs84.latlon(lat, lon, 1000).itrs_xyz.km.T - sites
    for network in (constellation(STARLINK), constellation(IRIDIUM, MEDIUM)):
        for time_s in (0, 1500, 40000):
            snapshot = network.snapshot(time_s, places)
            lines = snapshot.position_km[None] - sites[:, None]
            sines = (lines * up[:, None]).sum(axis=2) / np.linalg.norm(lines, axis=2)
            for place, row in zip(places, sines >= np.sin(np.radians(25)), strict=True):
                assert sorted(snapshot.access.in_view(place)[0]) == np.flatnonzero(row).tolist()


def test_a_failed_satellite_is_not_in_view():
    place = Place("Lisbon", 38.7, -9.1)
    network = constellation(STARLINK, stations=(place,))
    nearest, *others = network.snapshot(0).access.in_view(place)[0].tolist()
    snapshot = network.snapshot(0, outage=Outage(frozenset({nearest})))
    assert snapshot.access.in_view(place)[0].tolist() == others


def test_given_places_replace_the_scenarios_and_may_repeat():
    own, other = Place("own", 10, 10), Place("other", 40, 40)
    network = constellation(STARLINK, stations=(own,))
    assert list(network.snapshot(0, [other, other]).access.rows) == [other]
    assert list(network.snapshot(0, []).access.rows) == []
    assert list(network.snapshot(0).access.rows) == [own]


def test_satellite_0_starts_on_the_equator_at_its_altitude():
    snapshot = constellation(STARLINK).snapshot(0)
    assert abs(snapshot.lat_deg[0]) < 0.2
    assert snapshot.altitude_km[0] == pytest.approx(550, abs=5)


@pytest.mark.parametrize("days", [3, 10, 30, 100, 3000])
def test_a_decayed_satellite_is_named_in_an_error_however_long_after(days):
    sinking = Orbit("sinking", START, 16.2, 0.001, 53, 0, 0, 0, bstar=0.01)
    network = constellation(MEDIUM, CatalogueShell(((sinking,),), ()), start=START)
    network.snapshot(0)
    with pytest.raises(InputError, match="SGP4 cannot place satellite 80"):
        network.snapshot(days * 86400)


@pytest.mark.parametrize("time_s", [float("nan"), float("inf"), 1e300])
def test_an_impossible_time_is_refused(time_s):
    with pytest.raises(InputError, match="within 100 years"):
        constellation(MEDIUM).snapshot(time_s)


@pytest.mark.parametrize("height_km", [80, 550, 2000, 40000])
def test_the_rough_vertical_keeps_the_bound_that_the_risk_set_relies_on(height_km):
    lat_deg = np.linspace(-90, 90, 721)
    lon_deg = np.full_like(lat_deg, 33)
    position_km = wgs84.latlon(lat_deg, lon_deg, 1000 * height_km).itrs_xyz.km
    rough = rough_vertical(position_km, np.linalg.norm(position_km, axis=0))
    assert np.linalg.norm(rough - vertical_at(lat_deg, lon_deg), axis=0).max() < ROUGH_VERTICAL_RAD
