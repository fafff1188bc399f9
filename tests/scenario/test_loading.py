import json
import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import jsonschema
import pytest

from starveri.errors import InputError
from starveri.scenario import model
from starveri.scenario.loading import checked_scenario, load_scenario, shipped_topologies
from starveri.scenario.schema import json_schema
from tests.scenario.formats.saving import however_saved

ROOT = Path(__file__).parents[2]
FORMAT_1 = Path(__file__).parent / "format-1"
SHELL = """
[[shells]]
planes = 6
satellites_per_plane = 8
altitude_km = 550
inclination_deg = 53
"""


def test_a_shell_alone_is_a_scenario_with_the_documented_defaults(write):
    scenario = load_scenario(write(SHELL, "mine.toml"))
    assert scenario == model.Scenario("mine", (model.WalkerShell(6, 8, 53, 550),))
    assert scenario.verification == model.Verification("optimal", "sound", 1, 2, 10)


def test_every_key_of_format_1_still_means_the_same():
    scenario = load_scenario(FORMAT_1 / "scenario.toml")
    summit, quay = model.Place("Summit", 19.82, -155.47, 4200), model.Place("Quay", 38.7, -9.1)
    new_york, paris = scenario.flows[0].src, scenario.stations[0]
    assert replace(scenario, risk_areas=()) == model.Scenario(
        name="every-key",
        start=datetime(2025, 3, 1, 10, tzinfo=UTC),
        duration_s=600,
        step_s=0.5,
        shells=(
            model.WalkerShell(6, 11, 86.4, 780, None, 2, "star", False),
            model.WalkerShell(34, 34, 51.9, None, 14.8, "alternating"),
        ),
        ground=model.Ground(15, None, "best"),
        verification=model.Verification("drsa", "paper", 2, 3, 12.5, 2, 0.25),
        stations=(paris, summit, quay),
        flows=(model.Flow(new_york, model.Place("Delhi", 28.67, 77.22)), model.Flow(quay, summit)),
        links=model.Links(
            model.LinkQuality(1000, 0.1),
            model.LinkQuality(50, 1),
            (
                model.LinkOverride(0, 1, model.LinkQuality(10, 0.1)),
                model.LinkOverride(0, 11, model.LinkQuality(1000, 5)),
            ),
        ),
        failures=(
            model.Failure(model.Outage(frozenset({70})), 10, 20),
            model.Failure(model.Outage(links=frozenset({(2, 3)})), 15),
        ),
        node_image="example/node:1.0",
    )
    assert (round(new_york.lon_deg), round(paris.lon_deg)) == (-74, -96)
    korea, exercise, circle = scenario.risk_areas
    assert (korea.name, korea.reach) == ("North Korea", "visible")
    assert (exercise.name, exercise.shape.bounds) == ("Exercise", (0, 0, 4, 2))
    assert circle.shape == model.Circle(10, -20, 300)


def test_a_catalogue_without_a_start_begins_at_its_epoch():
    scenario = load_scenario(FORMAT_1 / "catalogue.toml")
    assert scenario.start == datetime(2025, 3, 1, 6, tzinfo=UTC)
    assert (scenario.satellite_count, scenario.shells[0].line_of_sight) == (24, False)
    assert scenario.ground.max_range_km == 1260


def keys_in(value):
    if isinstance(value, dict):
        return set(value) | keys_in(list(value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def test_the_format_fixtures_and_the_manual_have_every_key():
    schema = json_schema()
    keys = {key for table in (schema, *schema["$defs"].values()) for key in table["properties"]}
    used = keys_in([tomllib.loads(path.read_text()) for path in FORMAT_1.parent.glob("*/*.toml")])
    assert keys == used
    assert keys <= set(re.findall(r"\w+", (ROOT / "docs/scenario.md").read_text()))


@however_saved
def test_toml_means_the_same_however_it_was_saved(write, save):
    text = SHELL + '[[flows]]\nsrc = "São Paulo"\ndst = "Zürich"\n'
    clean = load_scenario(write(text, "a.toml"))
    assert replace(load_scenario(write(save(text), "a.toml")), notes=()) == clean


FLOW = '[[flows]]\nsrc = "Lisbon"\n'
MISTAKES = [
    ("", "the file is empty"),
    ('name = "x"', "shells: a scenario needs a shell"),
    (SHELL.replace("[[shells]]", "[shells]"), "head each entry with [[shells]]"),
    (SHELL.replace("550", "-550"), "shells[0].altitude_km: -550 is too small. Use 100 or more"),
    (SHELL.replace("550", "nan"), "shells[0].altitude_km: nan is"),
    (SHELL.replace("550", '"550 km"'), '"550 km" is not a number'),
    (SHELL.replace("550", "550,5"), "decimal point"),
    (SHELL.replace("= 6", "= true"), "shells[0].planes: true is not a whole number"),
    (SHELL.replace("_km", ""), 'shells[0].altitude: unknown key. Did you mean "altitude_km"?'),
    (SHELL.replace("planes = 6", ""), "shells[0].planes: this key is missing"),
    (SHELL + "revolutions_per_day = 15", "cannot be used together"),
    (SHELL + "phasing = -1", "shells[0].phasing: this is no phasing"),
    (SHELL + 'pattern = "ring"', 'Use "delta" or "star"'),
    (SHELL + "duration_s = 5", "Move it to the top of the file"),
    (SHELL + "theta = 2", "It belongs under verification"),
    (SHELL + 'catalogue = "x.tle"', "shells[0].planes: unknown key. The keys here are catalogue"),
    (SHELL + "[ground", "line 7: this is not valid TOML"),
    ("name = \u201cx\u201d" + SHELL, "curly quotes"),
    ("format = 2\nlasers = 1" + SHELL, "format: this release reads only format 1"),
    ('start = "01/02/2024"' + SHELL, "start: this is no time"),
    ("step_s = 0" + SHELL, "step_s: 0 is too small"),
    ("duration_s = 1e8" + SHELL, "100,000,000 steps, and the limit is 10,000,000"),
    (SHELL.replace("= 6", "= 99999"), "799,992 satellites, and the limit is 200,000"),
    (SHELL + "[ground]\nmin_elevation_deg = 5\nmax_range_km = 900", "ground: min_elevation_deg"),
    (SHELL + "[verification]\nmax_relays = 9", "max_relays: 9 is too large. The limit is 8"),
    (SHELL + "[verification]\nclock_error_ms = 2.5", "more than 4 times clock_error_ms"),
    (SHELL + "[verification]\nmargin_ms = 0", 'margin_ms must be above 0 with "sound"'),
    (SHELL + "[[risk_areas]]", "risk_areas[0]: country or file or circle is missing"),
    (SHELL + '[[risk_areas]]\ncountry = "Egipt"', 'Did you mean "Egypt"?'),
    (SHELL + '[[risk_areas]]\nfile = "a.geojson"', "a.geojson: no such file"),
    (SHELL + '[[risk_areas]]\nfile = "a\\u0000"', "cannot be read"),
    (SHELL + FLOW + 'dst = "Mumbay"', 'flows[0].dst: no city is called "Mumbay". Did you mean'),
    (SHELL + FLOW + 'dst = "LISBON"', 'src and dst are both "Lisbon"'),
    (SHELL + FLOW + "dst = 5", "flows[0].dst: 5 is not text"),
    (SHELL + FLOW + 'dst = "\\u001b[2J"', '"\\x1b[2J"'),
    (SHELL + FLOW + 'dst = {name = "A", lat = 91, lon = 0}', "flows[0].dst.lat: 91 is too large"),
    (SHELL + FLOW + 'dst = {name = "A", lat = 1, lng = 0}', 'Did you mean "lon"?'),
    (
        'stations = ["Lisbon", {name = "lisbon", lat = 1, lon = 2}]' + SHELL,
        'stations[1]: two different places are called "lisbon"',
    ),
    (SHELL + "[[failures]]\nsatellite = 48", "there is no satellite 48. Use 0 to 47"),
    (SHELL + "[[failures]]\nlink = [0, 2]", "The neighbours of 0 are: 1, 7, 8, 47"),
    (SHELL + "[[failures]]\nsatellite = 1\nat_s = 5\nuntil_s = 5", "is not after at_s"),
    (SHELL + "[[links.overrides]]\na = 0\nb = 1", "this changes nothing"),
    (SHELL + '[nodes]\nimage = "--help"', "is no image name"),
    ("x = " + "[" * 5000, "nested too deeply"),
    ("#" * 5_000_000, "larger than the limit of 4 MiB"),
]


@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[m for _, m in MISTAKES])
def test_a_mistake_gets_one_line_with_its_file_key_and_cause(write, text, message):
    path = write(text, "wrong.toml")
    with pytest.raises(InputError) as error:
        load_scenario(path)
    assert str(error.value).startswith(f"{path}: ")
    assert message in str(error.value)
    assert str(error.value).isprintable()


def slots_of(value):
    for key, member in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(member, dict | list):
            yield from slots_of(member)


def test_no_wrong_value_under_any_key_escapes_as_another_exception():
    path = FORMAT_1 / "scenario.toml"
    document = tomllib.loads(path.read_text())
    odd = [-1, 10**400, 1e308, "", " ", True, [], [[]], {}, {"file": 1}, {"x": 1}, datetime.min]
    refused = 0
    for holder, key in list(slots_of(document)):
        original = holder[key]
        for holder[key] in odd:
            try:
                checked_scenario(document, path, [], {})
            except InputError:
                refused += 1
        holder[key] = original
    assert refused > 900


def test_overrides_replace_the_files_values_and_are_checked_like_them(write):
    path = write(SHELL + '[verification]\nthreshold = "paper"\nclock_error_ms = 5', "a.toml")
    changed = load_scenario(path, planner="drsa", theta=3).verification
    assert (changed.planner, changed.threshold, changed.theta) == ("drsa", "paper", 3)
    with pytest.raises(InputError, match="--theta: 0 is too small"):
        load_scenario(path, theta=0)
    with pytest.raises(InputError, match="4 times clock_error_ms"):
        load_scenario(path, threshold="sound")


def test_a_flow_may_name_a_place_that_a_later_flow_defines(write):
    flows = FLOW + 'dst = "delhi"\n' + FLOW + 'dst = {name = "Delhi", lat = 28, lon = 77}'
    scenario = load_scenario(write(SHELL + flows, "a.toml"))
    assert {flow.dst for flow in scenario.flows} == {model.Place("Delhi", 28, 77)}


def test_a_hundred_thousand_satellites_are_allowed(write):
    text = SHELL.replace("= 6", "= 400").replace("= 8", "= 250")
    assert load_scenario(write(text, "a.toml")).satellite_count == 100_000


def test_a_misspelt_topology_gets_a_suggestion():
    with pytest.raises(InputError, match='Did you mean "starlink-egypt"'):
        load_scenario("starlink-egipt")


def test_the_published_schema_is_current(starveri):
    published = json.loads((ROOT / "docs/scenario.schema.json").read_text())
    assert json.loads(starveri("schema").stdout) == published


@pytest.mark.parametrize(
    "path", [*shipped_topologies().values(), *FORMAT_1.glob("*.toml")], ids=lambda path: path.stem
)
def test_shipped_scenarios_load_and_fit_the_published_schema(path):
    document = json.loads(json.dumps(tomllib.loads(path.read_text()), default=datetime.isoformat))
    schema = json.loads((ROOT / "docs/scenario.schema.json").read_text())
    jsonschema.validate(document, schema)
    assert load_scenario(path).satellite_count > 0
    document["shells"][0]["altitude_km"] = -1
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(document, schema)


def test_the_papers_workload_is_what_its_rule_gives():
    script = [sys.executable, ROOT / "scripts/make_paper_pairs.py"]
    made = subprocess.run(script, capture_output=True, check=True, encoding="utf-8").stdout
    assert made == (ROOT / "topologies/paper-pairs.csv").read_text(encoding="utf-8")
    flows = load_scenario("paper-workload").flows
    assert len({frozenset((flow.src, flow.dst)) for flow in flows}) == len(flows) == 197
    assert sum(flow.dst.lon_deg > 60 for flow in flows) == 77


def test_check_says_what_it_understood(starveri):
    text = starveri("check", FORMAT_1 / "scenario.toml").stdout
    assert "1,222 satellites, 3 risk areas, 2 flows, 5 places" in text
    assert "link 2-3 from 15 s to the end" in text
    summary = json.loads(starveri("check", "starlink-five-shells", "--json", "--theta", 2).stdout)
    assert (summary["satellites"], summary["verification"]["theta"]) == (4408, 2)


def test_check_refuses_a_wrong_scenario_with_one_line_and_status_2(starveri, write):
    result = starveri("check", write(SHELL + FLOW + 'dst = "Mumbay"', "a.toml"))
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert 'Did you mean "Mumbai" (India)?' in result.stderr
