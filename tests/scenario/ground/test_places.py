import re
import unicodedata

import pytest
import shapely

from starveri.errors import InputError
from starveri.scenario.areas.risk_areas import country_area
from starveri.scenario.atlas.cities import cities
from starveri.scenario.ground.places import find_place
from starveri.scenario.ground.stations import read_stations
from starveri.scenario.model import Place


@pytest.mark.parametrize(
    ("text", "lat", "lon"),
    [
        ("São Paulo", -23.5, -46.6),
        (" SAO  paulo ", -23.5, -46.6),
        (unicodedata.normalize("NFD", "São-Paulo"), -23.5, -46.6),
        ("lodz", 51.8, 19.5),
        ("İSTANBUL", 41.0, 28.9),
        ("New York", 40.7, -74.0),
        ("Bombay", 19.1, 72.9),
        ("Madrid", 40.4, -3.7),
        ("Madrid, Colombia", 4.7, -74.3),
        ("Paris", 48.9, 2.3),
        ("paris,us", 33.7, -95.6),
        ("Portland, ME", 43.7, -70.3),
        ("London, CA", 43.0, -81.2),
        ("London, UK", 51.5, -0.1),
        ("San Jose, CA", 37.3, -121.9),
        ("-33.9, 18.4", -33.9, 18.4),
        ("10,350", 10, -10),
    ],
)
def test_a_place_is_found_however_its_name_is_typed(text, lat, lon):
    place = find_place(text)
    assert (place.lat_deg, place.lon_deg) == pytest.approx((lat, lon), abs=0.1)
    assert find_place(place.name) == place


def test_known_places_come_before_cities():
    mine = Place("Paris", 1, 2)
    assert find_place("PARIS", [mine]) is mine


def test_names_that_differ_only_in_signs_or_digit_groups_stay_apart():
    known = [Place("1,2", 1, 2), Place("Site 1-11", 3, 4), Place("Site 11-1", 5, 6)]
    assert find_place("-1,2", known).lat_deg == -1
    assert find_place("site 1-11", known).lat_deg == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Lisbn", 'Did you mean "Lisbon" (Portugal)?'),
        ("Tokoy", 'Did you mean "Tokyo" (Japan)?'),
        ("Mumbai, FR", 'Did you mean "Mumbai, IN"?'),
        ("Base Cmap", 'Did you mean "Base Camp"?'),
        ("", 'or give degrees as "lat,lon"'),
        ("100,10", "not swapped"),
    ],
)
def test_a_near_miss_gets_a_suggestion(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        find_place(text, [Place("Base Camp", 28, 87)])


def test_large_cities_lie_in_their_countries():
    for city in cities()[:100]:
        point = shapely.Point(city.lon_deg, city.lat_deg)
        assert country_area(city.country_code).shape.distance(point) < 0.1, city


def test_cities_are_where_hypatia_has_them(shared_data):
    stations = read_stations(shared_data / "ground/cities-top-100.basic.txt")
    plain = [station for station in stations if "-" not in station.name]
    assert len(plain) > 50
    for station in plain:
        city = find_place(station.name)
        assert abs(city.lat_deg - station.lat_deg) + abs(city.lon_deg - station.lon_deg) < 0.5
