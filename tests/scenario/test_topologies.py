"""A shell's own links, relay stations and handover rules, as a scenario file gives them."""

import json
from pathlib import Path

import numpy as np
import pytest

import starveri
from starveri.constellation.elements import shell_records
from starveri.errors import InputError
from starveri.scenario.ground.stations import read_stations
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import Ground, LinkQuality, Place
from starveri.scenario.orbits.link_files import read_links
from starveri.scenario.summary import summary_json, summary_text
from tests.constellation.builders import link_set
from tests.scenario.formats.saving import however_saved
from tests.scenario.orbits import catalogues

ADDITIONS = Path(__file__).with_name("format-1-additions") / "topology.toml"
SHELL = (
    "[[shells]]\nplanes = 4\nsatellites_per_plane = 5\naltitude_km = 550\ninclination_deg = 53\n"
)
LISTED = 'links = { file = "isls.txt" }\n'
LINKS = ((0, 1), (1, 12), (3, 4))


def test_the_keys_are_read_and_reported():
    scenario = load_scenario(ADDITIONS)
    assert link_set(starveri.Constellation(scenario).layout) == {(0, 1), (1, 4)}
    assert scenario.ground == Ground(access="longest-in-view", handover_outage_s=2)
    assert scenario.relay_stations[0] == Place("Quay", 38.7, -9.1, min_elevation_deg=10)
    names = [scenario.router_name(router) for router in range(25, scenario.router_count)]
    assert names == ["sat25", "Quay", "Madrid relay"]  # Madrid is a flow's end too
    said = json.loads(json.dumps(summary_json(scenario)))
    assert [shell["links"] for shell in said["shells"]] == [2, 0]
    assert [station["id"] for station in said["relay_stations"]] == [26, 27]
    text = summary_text(scenario)
    assert "sees from 10 deg), id 26" in text and "2 s at each handover" in text


def test_a_relay_stations_link_has_the_quality_of_a_ground_link(write):
    text = f'relay_stations = ["Lisbon"]\n{SHELL}[links]\nground = {{ loss_percent = 3 }}'
    links = load_scenario(write(text, "a.toml")).links
    assert [links.between(20, 19).loss_percent, links.between(18, 19).loss_percent] == [3, 0]
    assert links.changed(20, 19, LinkQuality(5)).between(19, 20) == LinkQuality(5)


@however_saved
def test_links_are_the_same_however_they_were_saved(write, save):
    assert read_links(write(save("0 1\n12 1\n3 4\n")), 13, []) == LINKS


@pytest.mark.parametrize(
    "text",
    [
        "0\t1\n1\t12\n3\t4\n1\t0\n",
        'Links of shell 1\nfrom;to\n"0";"1";\n1;12;\n;;\nfrom;to\n3;4;\n',
        "# a ring\n0,1  # first\n1.0,12.0\n3.000e+00 4.000e+00\n",
    ],
)
def test_links_may_be_written_as_people_and_programs_do(write, text):
    assert read_links(write(text), 13, []) == LINKS


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0 20", "the shell has no satellite 20"),
        ("3 3", "this links satellite 3 to itself"),
        *((line, "is not a link") for line in ("1", "1 2 3", "-1 2", "1.5 2", "#REF! 2", "x 2")),
        ("about 1,2", "is not a link"),
    ],
)
def test_a_damaged_link_is_refused_with_its_line_even_where_a_heading_could_be(
    write, line, message
):
    write(f"\n{line}\n0 1\n", "isls.txt")
    with pytest.raises(InputError, match=rf"shells\[0\]: .*isls.txt: line 2: .*{message}"):
        load_scenario(write(SHELL + LISTED, "a.toml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHELL + 'links = "isls.txt"', r'shells\[0\].links: .* { file = "isls.txt" }'),
        (SHELL + 'links = { fil = "isls.txt" }', 'Did you mean "file"'),
        (SHELL + LISTED + "[[failures]]\nlink = [0, 5]", "The neighbours of 0 are: 1"),
        (SHELL + 'links = "none"\n[[failures]]\nlink = [0, 1]', "The neighbours of 0 are: none"),
        ('[[shells]]\ncatalogue = "a"\naltitude_km = 550\n' + LISTED, "altitude_km cannot select"),
        (SHELL + '[ground]\naccess = "best"\nhandover_outage_s = 1', "so it has no handover"),
        ('relay_stations = ["Lisbn"]\n' + SHELL, r"relay_stations\[0\]: no city"),
        (
            'stations = [{ name = "A", lat = 1, lon = 2 }]\n'
            'relay_stations = [{ name = "A", lat = 1, lon = 2, min_elevation_deg = 5 }]\n' + SHELL,
            "is given twice",
        ),
    ],
)
def test_a_mistake_names_its_cause(write, text, message):
    write("0 1\n", "isls.txt")
    with pytest.raises(InputError, match=message):
        load_scenario(write(text, "a.toml"))


def test_a_catalogue_with_listed_links_keeps_every_object_in_the_files_order(write):
    records = [*catalogues.shell(3, 4, 53, 550)[::-1], catalogues.record("stray", 97, 800, 5, 5)]
    write(json.dumps(records), "orbits.json")
    write("0 1\n12 1\n3 4\n", "isls.txt")
    scenario = load_scenario(write(f'[[shells]]\ncatalogue = "orbits.json"\n{LISTED}', "a.toml"))
    assert [orbit.name for orbit in scenario.shells[0].orbits] == [
        record["OBJECT_NAME"] for record in records
    ]
    assert link_set(starveri.Constellation(scenario).layout) == set(LINKS)


def test_a_catalogue_may_have_no_links(write):
    write(json.dumps(catalogues.shell(6, 12, 53, 1200)), "orbits.json")
    scenario = load_scenario(write('[[shells]]\ncatalogue = "orbits.json"\nlinks = "None"', "a"))
    assert (scenario.satellite_count, starveri.snapshot(scenario).link_rows()) == (72, [])
    assert len(scenario.notes) == 1  # what was selected, and no word of parts without links


def test_hypatias_small_state_gives_its_own_ids_links_and_round_trip(shared_data, write):
    folder = shared_data / "hypatia"
    text = f"""
        stations = [{{ file = "{folder}/manila-dalian.ground-stations.txt" }}]
        ground = {{ max_range_km = 1260, access = "best" }}
        flows = [{{ src = "Manila", dst = "Dalian" }}]
        [[shells]]
        catalogue = "{folder}/small.tles.txt"
        links = {{ file = "{folder}/small.isls.txt" }}
    """
    scenario = load_scenario(write(text, "a.toml"))
    second_lines = (folder / "small.tles.txt").read_text().splitlines()[3::3]
    expected_deg = [[float(line.split()[n]) for n in (3, 6)] for line in second_lines]
    records = shell_records(scenario.shells[0], scenario.start)
    assert np.degrees([[r.nodeo, r.mo] for r in records]) == pytest.approx(np.array(expected_deg))
    links = [[a, b] for a, b, _ in starveri.snapshot(scenario).link_rows()]
    assert links == np.loadtxt(folder / "small.isls.txt").tolist()
    assert (len(records), len(links)) == (17, 20)
    _, rtt_ns = np.loadtxt(folder / "manila-dalian.rtt.txt", delimiter=",", max_rows=1)
    assert 2 * starveri.plan(scenario)[0].delay_ms == pytest.approx(rtt_ns / 1e6, abs=0.01)


def test_a_station_file_gives_each_station_its_own_least_elevation(write):
    table = "name;lat;lon;Min. elevation\nA;1;2;12,5°\nB;3;4;\nC;5;6;0\n"
    assert [place.min_elevation_deg for place in read_stations(write(table))] == [12.5, None, 0]
    gateways = '[{"town": "A", "lat": 1, "lng": 2, "minElevation": %s}]'
    assert read_stations(write(gateways % 5))[0].min_elevation_deg == 5
    with pytest.raises(InputError, match="entry 1: the least elevation 90 is not"):
        read_stations(write(gateways % 90))
