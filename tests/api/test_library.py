"""The API as far as it needs no root."""

import json
import re
import subprocess
import sys
from pathlib import Path

import networkx
import pytest

import starveri as library

CHECKOUT = Path(__file__).resolve().parents[2]


def test_every_public_name_can_be_imported_and_is_documented():
    manual = (CHECKOUT / "docs/api.md").read_text()
    assert len(library.__all__) >= 30
    for name in library.__all__:
        assert getattr(library, name).__name__ == name
        assert re.search(rf"`{name}\b", manual), name
    for member in vars(library.Testbed):
        assert member.startswith("_") or re.search(rf"`{member}\b", manual), member


def test_a_misspelt_name_is_an_import_error():
    with pytest.raises(ImportError):
        from starveri import Testbet  # noqa: F401


def test_the_examples_pass_strict_type_checking_and_a_wrong_use_does_not(tmp_path):
    wrong = tmp_path / "wrong.py"
    wrong.write_text("import starveri\nstarveri.plan('demo')[0].relay\nstarveri.Testbet\n")
    command = [sys.executable, "-m", "mypy", "examples", wrong]
    printed = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True).stdout
    places = re.findall(r"(examples/\w+|wrong)\.py:(\d+): error", printed)
    assert places == [("wrong", "2"), ("wrong", "3")], printed


def test_plans_are_those_that_the_command_prints(starveri):
    printed = json.loads(starveri("plan", "demo", "--at", 20, "--json").stdout)["plans"]
    assert [list(plan.path) for plan in library.plan("demo", 20)] == [p["path"] for p in printed]


def test_any_two_places_can_be_planned_and_segments_are_shortest_paths_of_the_graph():
    graph = library.snapshot("demo", 5).graph()
    (plan,) = library.plan("demo", 5, flows=[("lisbon", library.Place("Buoy", -20, 70))])
    assert (plan.ok, plan.flow.src.name, plan.flow.dst.name) == (True, "Lisbon", "Buoy")
    for segment in plan.segments:
        ends = segment.path[0], segment.path[-1]
        shortest_ms = networkx.dijkstra_path_length(graph, *ends, weight="delay_ms")
        assert segment.delay_ms == pytest.approx(shortest_ms, abs=1e-3)


def test_an_outage_is_planned_around():
    relay = library.plan("demo", 20)[0].relays[0]
    outage = library.Outage(satellites=frozenset([relay]))
    around = library.plan("demo", 20, outage=outage)[0]
    assert around.ok and relay not in around.path
    assert library.snapshot("demo", 20, outage=outage).graph().degree[relay] == 0


@pytest.mark.parametrize(
    ("flows", "words"),
    [
        (("Lisbon", "Mumbai"), "Give pairs"),
        ([("Lisbon", "Mumbay")], "Mumbai"),
        ([("Lisbon", "lisbon")], "two different places"),
    ],
)
def test_wrong_flows_are_explained(flows, words):
    with pytest.raises(library.InputError, match=words):
        library.plan("demo", flows=flows)


def test_a_testbed_that_is_not_up_says_so():
    with pytest.raises(library.StarVeriError, match="not up"):
        library.Testbed("demo").neighbours(0)
