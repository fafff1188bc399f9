import re

import pytest

from starveri.errors import InputError
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import Place, WalkerShell

CONFIG = """
bbox = [-20.0, -30.0, 20.0, 40.0]
resolution = 5
duration = 900

[network_params]
bandwidth_kbits = 20_000
min_elevation = 15
ground_station_connection_type = "all"

[compute_params]
vcpu_count = 2

[[shell]]
planes = 6
sats = 11
altitude_km = 780
inclination = 86.4
arc_of_ascending_nodes = 180.0
eccentricity = 0.0
network_params = { bandwidth_kbits = 5_000 }

[[ground_station]]
name = "lagos"
lat = 6.45
long = 3.39
network_params = { min_elevation = 30, ground_station_connection_type = "one" }
"""


def test_each_key_is_used_or_named(write):
    scenario = load_scenario(write(CONFIG, "a.toml"))
    assert scenario.shells == (WalkerShell(6, 11, 86.4, 780, pattern="star"),)
    assert (scenario.step_s, scenario.duration_s) == (5, 900)
    assert (scenario.ground.min_elevation_deg, scenario.ground.access) == (15, "best")
    assert (scenario.links.satellite.bandwidth_mbps, scenario.links.ground.bandwidth_mbps) == (
        5,
        20,
    )
    assert scenario.stations == (Place("lagos", 6.45, 3.39, min_elevation_deg=30),)
    named = [re.search(r'"(\w+)" \(', note)[1] for note in scenario.notes]
    assert named == ["bbox", "compute_params", "ground_station_connection_type"]


def test_the_imported_file_means_the_same(write, starveri):
    path = write(CONFIG, "a.toml")
    theirs, ours = load_scenario(path), load_scenario(write(starveri("import", path).stdout, "b"))
    assert vars(ours) == vars(theirs) | {"notes": ()}


def test_bandwidths_that_differ_between_shells_are_named_as_unused(write):
    second = "[[shell]]\nplanes = 3\nsats = 9\naltitude = 900\ninclination = 50\n"
    scenario = load_scenario(write(CONFIG + second, "a.toml"))
    assert scenario.links.satellite.bandwidth_mbps == 20
    assert any('"shell"[0]."network_params"."bandwidth_kbits"' in note for note in scenario.notes)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sats = 11", "", '"shell"[0]."sats": this key is missing'),
        ("sats = 11", "sats = -1", '"shell"[0]."sats": '),
        ("180.0", "90", '"arc_of_ascending_nodes": "90" is not supported'),
        ("180.0", "[1]", '"arc_of_ascending_nodes": "[1]" is not supported'),
        ("eccentricity = 0.0", "eccentricity = 0.3", "orbits are circles"),
        ("lat = 6.45", "lat = 96", '"ground_station"[0]."lat": '),
        ('"all"', '"some"', 'Use "all" or "one"'),
        ("20_000", '"fast"', '"network_params"."bandwidth_kbits", in Mbit/s: '),
        ("[[shell]]", "[shell]", '"shell": this is not a list of tables'),
    ],
)
def test_a_mistake_is_named_by_celestials_key(write, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_scenario(write(CONFIG.replace(old, new), "a.toml"))


def test_a_slip_in_a_scenario_of_ours_is_not_taken_for_celestial(write):
    with pytest.raises(InputError, match=r'Did you mean "?shells'):
        load_scenario(write("[[shell]]\nplanes = 3\nsatellites_per_plane = 9\n", "a.toml"))
