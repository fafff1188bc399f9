import json
import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from starveri import plan
from starveri.errors import InputError
from starveri.planning.legs import legs_of
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import LinkQuality, Links, WalkerShell
from starveri.scenario.to_toml import imported_toml
from tests.scenario.formats.saving import however_saved

CONFIG = {
    "Name": 'Zoé\'s "net"',
    "Altitude (km)": 550,
    "Inclination": 53,
    "# of orbit": 72,
    "# of satellites": 22,
    "remote_machine_IP": "192.0.2.7",
    "remote_machine_username": "someone",
    "remote_machine_password": "sésame",
    "Machines": [{"username": "someone", "password": "sésame"}],
}


def test_the_single_shell_sample_loads_and_keeps_its_links_with_a_warning(shared_data):
    scenario = load_scenario(shared_data / "starrynet/main.config.json")
    assert scenario.shells == (WalkerShell(5, 5, 53, 550, line_of_sight=False),)
    assert (scenario.name, scenario.duration_s, scenario.step_s) == ("starlink", 100, 10)
    assert scenario.links == Links(LinkQuality(5000, 1), LinkQuality(5000, 1))
    assert "through the Earth" in scenario.notes[0]


def test_the_sample_s_rate_and_loss_hold_on_each_link_between_two_cities(shared_data, write):
    toml, _ = imported_toml(shared_data / "starrynet/main.config.json")
    scenario = load_scenario(write(toml + '[[flows]]\nsrc = "Tokyo"\ndst = "Seattle"', "s.toml"))
    (there,) = plan(scenario, 0)
    for way in (there, there.reversed()):
        qualities = [each for leg in legs_of(way) for each in leg.qualities(scenario.links)]
        assert qualities == [LinkQuality(5000, 1)] * 3
    assert all(plan(scenario, at_s)[0].ok for at_s in range(10, 100, 10))


def test_the_sample_with_a_list_of_shells_loads(shared_data):
    scenario = load_scenario(shared_data / "starrynet/dev.config.json")
    assert scenario.shells == (
        WalkerShell(10, 10, 53, 550),
        WalkerShell(5, 5, 53.2, 540, phasing=0, line_of_sight=False),
    )
    assert scenario.links == Links(LinkQuality(5000, 0), LinkQuality(5000, 1))


@pytest.mark.parametrize("form", ["main", "dev"])
def test_each_key_either_matters_or_is_named_as_unused(shared_data, write, form):
    config = json.loads((shared_data / f"starrynet/{form}.config.json").read_text())
    original = load_scenario(write(json.dumps(config), "c.json"))
    for key, value in config.items():
        changed = config | {key: value + 1 if isinstance(value, int) else "other"}
        try:
            matters = load_scenario(write(json.dumps(changed), "c.json")) != original
        except InputError:
            matters = True
        assert matters != any(f'"{key}"' in note for note in original.notes), key


@pytest.mark.parametrize("form", ["main", "dev"])
def test_the_imported_toml_means_the_same(shared_data, write, form):
    path = shared_data / f"starrynet/{form}.config.json"
    imported = load_scenario(write(imported_toml(path)[0], "a.toml"))
    assert imported == replace(load_scenario(path), notes=())


@however_saved
def test_a_configuration_is_the_same_however_saved_and_its_logins_go_nowhere(write, save):
    config = dict(reversed(CONFIG.items()))
    toml, notes = imported_toml(write(save(json.dumps(config, indent=1, ensure_ascii=False))))
    assert not re.search(r"same|someone|192\.0", toml + "".join(notes))
    scenario = load_scenario(write(toml, "a.toml"))
    assert (scenario.name, scenario.shells) == (CONFIG["Name"], (WalkerShell(72, 22, 53, 550),))


def test_keys_in_any_case_and_numbers_in_quotes_are_understood(write):
    config = {f" {key.upper()}": str(value) for key, value in CONFIG.items()}
    assert load_scenario(write(json.dumps(config))).shells == (WalkerShell(72, 22, 53, 550),)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Altitude (km)": -5}, '"Altitude (km)": -5 is too small'),
        ({"Altitude (km)": "1,200"}, '"1,200" is not a number'),
        ({"# of orbit": 0}, '"# of orbit": 0 is too small'),
        ({"Inclination": None}, '"Inclination": this key is missing'),
        ({"Orbits": 5}, '"# of orbit" and "Orbits" disagree'),
        ({"Satellite link": "Arbitrary"}, 'is not supported. Use "grid"'),
        ({"Shells": [{"Orbits": 5}]}, '"Shells"[0]."Satellites per orbit": this key is missing'),
    ],
)
def test_a_mistake_is_reported_under_starrynets_own_key(write, change, message):
    with pytest.raises(InputError, match=f"c.json: .*{re.escape(message)}"):
        load_scenario(write(json.dumps(CONFIG | change), "c.json"))


def position(node, angle, tilt):
    x, y = np.cos(angle), np.sin(angle) * np.cos(tilt)
    east, north = x * np.sin(node) + y * np.cos(node), np.sin(angle) * np.sin(tilt)
    return np.array([x * np.cos(node) - y * np.sin(node), east, north])


def test_the_warning_comes_exactly_when_a_sampled_link_dips_below_80_km(write):
    angle, tilt = np.linspace(0, 2 * np.pi, 720), np.radians(53)
    for planes, slots, phasing in product(range(4, 14), range(7, 12), range(4)):
        here, lead = position(0, angle, tilt), 2 * np.pi * phasing / planes / slots
        others = (0, angle + 2 * np.pi / slots), (2 * np.pi / planes, angle + lead)
        lowest = min(np.linalg.norm(here + position(*o, tilt), axis=0).min() / 2 for o in others)
        change = {"# of orbit": planes, "# of satellites": slots, "Phase shift": phasing}
        (shell,) = load_scenario(write(json.dumps(CONFIG | change))).shells
        assert shell.line_of_sight == (lowest * 6928.137 >= 6458.137), change


def test_import_writes_a_file_but_replaces_none_unasked(starveri, write):
    config, output = write(json.dumps(CONFIG), "c.json"), write("mine", "a.toml")
    assert starveri("import", config, "-o", output).returncode == 2
    assert starveri("import", config, "-o", config, "--force").returncode == 2
    assert (output.read_text(), json.loads(config.read_text())) == ("mine", CONFIG)
    assert starveri("import", config, "-o", output, "--force").returncode == 0
    assert load_scenario(output).satellite_count == 1584


@pytest.mark.parametrize(("protocol", "has_daemons"), [("OSPF", True), ("static", False)])
def test_ospf_becomes_routing_that_a_small_host_may_do_without(write, protocol, has_daemons):
    shell = {"# of orbit": 8, "# of satellites": 8, "Altitude (km)": 2000, "Inclination": 53}
    scenario = load_scenario(write(json.dumps(shell | {"Intra-AS routing": protocol}), "a.json"))
    assert bool(scenario.routing and scenario.routing.is_optional) == has_daemons
