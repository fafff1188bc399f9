"""The scenario file's programs and routing."""

import pytest

from starveri import InputError, load_scenario
from starveri.shipped import shipped_folder

DEMO = (shipped_folder("topologies") / "demo.toml").read_text()


@pytest.fixture
def load(tmp_path):
    def loaded(text, template=b"router id {{ router_id }};"):
        (tmp_path / "own.conf").write_bytes(template)
        (tmp_path / "scenario.toml").write_text(DEMO + text)
        return load_scenario(tmp_path / "scenario.toml")

    return loaded


def program(on="3", rest='command = ["true"]'):
    return f"[[programs]]\non = {on}\n{rest}\n"


def mounted(target, source="own.conf"):
    return program(rest=f'files = [{{ source = "{source}", target = "{target}" }}]')


def test_a_program_names_nodes_in_every_way_and_its_place_joins_the_scenario(load):
    scenario = load(program('[3, "sat4", "Oslo", "lisbon"]') + program('"Places"'))
    some, all_places = scenario.programs
    assert [node for node in range(80) if some.is_on(node)] == [3, 4]
    assert [place.name for place in scenario.places if some.is_on(place)] == ["Lisbon", "Oslo"]
    assert all(map(all_places.is_on, scenario.places)) and not all_places.is_on(3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (program("80"), r"programs\[0\].on: .*80"),
        (program('"Xqzzv"'), r"programs\[0\].on: .*Xqzzv"),
        (program("[]"), "names no node"),
        (program(rest=""), "does nothing"),
        (program(rest='command = "ping -c 1 oslo"'), r"programs\[0\].command"),
        (program(rest='command = ["a\\u0000"]'), r"programs\[0\].command"),
        (mounted("/srv", "missing"), r"files\[0\]: there is no file or folder"),
        (mounted("srv"), "Give a path"),
        (mounted("/srv/../etc"), "the node itself needs /etc"),
        ('[routing]\nprotocol = "bgp"', "routing.protocol"),
        ('[routing]\nprotocol = "custom"', "needs its daemon"),
        ('[routing]\ntemplate = "own.conf"', "no daemon would run"),
        ('[routing]\nprotocol = "custom"\ncommand = ["{{ typo }}"]', "routing.command: .*typo"),
    ],
)
def test_a_mistake_is_named_with_its_place(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (b"{# nothing #}", "it is empty"),
        (b"ok\n{% for %}", "line 2: the template fails"),
        (b"{{ satelite }}", "satelite.*It can use: satellite"),
        (b"{{ links.__class__.__mro__ }}", "unsafe"),
    ],
)
def test_a_template_is_tried_when_the_scenario_is_read(load, template, message):
    with pytest.raises(InputError, match=f"own.conf.*{message}"):
        load('[routing]\nprotocol = "ospf"\ntemplate = "own.conf"', template)
