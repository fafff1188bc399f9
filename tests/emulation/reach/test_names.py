import socket

import pytest

from starveri.emulation.reach.names import Names
from starveri.emulation.scheduling.nodes import Nodes
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import Place


def named(*place_names):
    nodes = Nodes(load_scenario("demo"))
    names = Names(nodes, has_ipv4=True)
    places = [nodes.reserve(Place(name, 0, 0)) for name in place_names]
    return names, "".join(map(names.add, [77, *places]))


def test_a_place_has_both_addresses_and_a_satellite_one():
    assert named("New York")[1] == "fd53:4d::1 sat77\nfd53:50::1 new-york\n10.53.0.80 new-york\n"


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("São Paulo", "sao-paulo"),
        ("Łódź", "lodz"),
        ("St. John's", "st-johns"),
        ("48.1,-11.5", "48-1-11-5"),
        ("北京", "place-80"),
        ("sat77", "place-sat77"),
        ("localhost", "place-localhost"),
        ("1234", "place-1234"),
        ("0x7f", "place-0x7f"),
        ("x\n127.0.0.1 bank.example # ", "x-127-0-0-1-bank-example"),
        ("a" * 300, "a" * 56),
    ],
)
def test_any_place_gets_a_name_that_a_resolver_takes_for_one(given, name):
    names, lines = named(given)
    assert names.nodes[name] == 80 and lines.count("\n") == 3
    with pytest.raises(OSError, match="illegal"):
        socket.inet_aton(name)


def test_places_that_would_share_a_name_do_not():
    assert named("San José", "San Jose")[0].nodes == {
        "sat77": 77,
        "san-jose": 80,
        "san-jose-81": 81,
    }


def test_nodes_are_found_in_a_command_by_name_and_address():
    names, _ = named("Muscat", "York", "Oslo", "Rome")
    command = [
        "curl",
        "http://Muscat:80/new-york",
        "[fd53:52::1]:80",
        "10.53.0.83",
        "sat7",
        "fd53:9::1",
    ]
    assert names.nodes_in(command) == {80, 82, 83}
