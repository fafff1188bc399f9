import pytest

from starveri.errors import InputError
from starveri.scenario.ground.places import find_place
from starveri.scenario.ground.stations import read_stations
from starveri.scenario.loading import load_scenario

STATIONS = """name,lat,lon
Hyderabad,17.375,78.474
Site,1,2
Hyderabad,25.367,68.367
site,3,4
Site (1),5,6
Site,1,2
"""
SCENARIO = """stations = [{{ file = "file.csv" }}]
flows = [{{ src = "{}", dst = "Lisbon" }}]
shells = [{{ planes = 8, satellites_per_plane = 8, altitude_km = 2000, inclination_deg = 50 }}]
"""


def test_places_of_one_name_are_told_apart_by_country_or_else_by_number(write):
    notes = []
    names = [place.name for place in read_stations(write(STATIONS), notes)]
    assert names == ["Hyderabad, IN", "Site (2)", "Hyderabad, PK", "Site (3)", "Site (1)"]
    assert "4 stations share names" in notes[0] and '"Hyderabad, PK"' in notes[0]


def test_only_an_ambiguous_use_is_refused_and_with_the_choices(write):
    write(STATIONS)
    scenario = load_scenario(write(SCENARIO.format("hyderabad, pk"), "a.toml"))
    assert scenario.flows[0].src.lat_deg == 25.367
    choices = '"Hyderabad, IN" at 17.375, 78.474 or "Hyderabad, PK" at 25.367, 68.367'
    with pytest.raises(InputError, match=rf"flows\[0\].src: 2 places .* {choices}"):
        load_scenario(write(SCENARIO.format("Hyderabad"), "a.toml"))
    with pytest.raises(InputError, match=choices):  # as in a command
        find_place("hyderabad", scenario.stations)


def test_hypatias_thousand_cities_all_load(shared_data):
    places = read_stations(shared_data / "ground" / "cities-top-1000.basic.txt")
    assert len({place.name for place in places}) == 1000
    assert find_place("Valencia, ES", places) is places[623]
