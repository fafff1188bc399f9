import math
import random

import numpy as np
import pytest
import shapely

from starveri.planning.alibi import ForbiddenArea, RelayFinder, has_alibi
from starveri.planning.geography import spread_cities
from starveri.scenario.areas.risk_areas import country_area
from starveri.scenario.model import Flow, Place

LISBON, MUMBAI = Place("Lisbon", 38.7, -9.1), Place("Mumbai", 19.1, 72.9)
GRID_DEG = 0.1
GRID_ERROR_KM = 40  # out and back to a grid point that is a cell or so from the best one


def haversine_km(place, lat_deg, lon_deg):
    a, b = math.radians(place.lat_deg), np.radians(lat_deg)
    apart = np.radians(lon_deg - place.lon_deg)
    half = np.sin((b - a) / 2) ** 2 + math.cos(a) * np.cos(b) * np.sin(apart / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half))


def points_all_over(shape):
    west, south, east, north = shape.bounds
    lon, lat = np.meshgrid(np.arange(west, east, GRID_DEG), np.arange(south, north, GRID_DEG))
    inside = shapely.contains_xy(shape, lon, lat)
    corner_lon, corner_lat = shapely.get_coordinates(shape).T
    return np.concatenate([lat[inside], corner_lat]), np.concatenate([lon[inside], corner_lon])


def random_places(seed, count):
    chance = random.Random(seed)
    return [Place(str(n), chance.uniform(-60, 60), chance.uniform(-180, 180)) for n in range(count)]


@pytest.mark.parametrize("country", ["Egypt", "North Korea"])
@pytest.mark.parametrize("f", [0.0, 0.5])
def test_target_region_is_that_found_by_trying_points_all_over_the_area(country, f):
    shape = country_area(country).shape
    points, stations, ends = points_all_over(shape), random_places(1, 150), random_places(2, 12)
    finder = RelayFinder(ForbiddenArea(shape), stations)
    to_area_km = {place: haversine_km(place, *points) for place in stations + ends}
    inside = outside = 0
    for src, dst in zip(ends[::2], ends[1::2], strict=True):
        found = finder.in_target_region(Flow(src, dst), f)
        for station, is_found in zip(stations, found, strict=True):
            spare_km = min(
                (to_area_km[end] + to_area_km[station]).min()
                - (1 + f) * haversine_km(end, station.lat_deg, station.lon_deg)
                for end in (src, dst)
            )
            if spare_km > GRID_ERROR_KM:
                assert is_found
                inside += 1
            elif spare_km < 0.01:
                assert not is_found
                outside += 1
    assert inside > 50
    assert outside > 5
    assert inside + outside > 0.85 * 6 * len(stations)


def test_station_behind_or_inside_the_area_is_no_relay_even_at_f_zero():
    stations = [Place("Mecca", 21.4, 39.8), Place("Asyut", 27.2, 31.2), Place("Baku", 40.4, 49.9)]
    finder = RelayFinder(ForbiddenArea(country_area("Egypt").shape), stations)
    assert finder.in_target_region(Flow(LISBON, MUMBAI), 0.0).tolist() == [False, False, True]
    assert finder.choose(Flow(stations[1], MUMBAI), 0.0) is None


def test_relay_is_the_nearest_of_the_target_region_and_never_an_end():
    stations = [LISBON, *random_places(3, 200)]
    finder, flow = (
        RelayFinder(ForbiddenArea(country_area("Egypt").shape), stations),
        Flow(LISBON, MUMBAI),
    )
    region = finder.in_target_region(flow, 0.0)
    assert region[0]
    nearest = min(
        (station for station, inside in zip(stations[1:], region[1:], strict=True) if inside),
        key=lambda s: sum(haversine_km(end, s.lat_deg, s.lon_deg) for end in (LISBON, MUMBAI)),
    )
    assert finder.choose(flow, 0.0).relay == nearest


@pytest.mark.parametrize(
    ("f", "share_of_c", "limit_ms"), [(0, 1, 20), (0, 2 / 3, 30), (0.5, 2 / 3, 20), (0.5, 1, 13.33)]
)
def test_round_trip_has_an_alibi_until_it_could_have_visited_the_area(f, share_of_c, limit_ms):
    ten_light_ms_km = np.array(2997.92458)
    rtts_ms = np.array([limit_ms - 0.01, limit_ms + 0.01])
    assert has_alibi(rtts_ms, ten_light_ms_km, f, share_of_c).tolist() == [True, False]


def test_default_stations_follow_their_rule():
    stations = spread_cities(165)
    lat_deg, lon_deg = np.array([(s.lat_deg, s.lon_deg) for s in stations]).T
    assert len(stations) == 165
    assert np.abs(lat_deg).max() <= 50
    assert all((haversine_km(s, lat_deg, lon_deg) <= 500).sum() == 1 for s in stations)
