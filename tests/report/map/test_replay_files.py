"""What goes into a replay, and what is refused."""

import base64
import socket
from dataclasses import replace

import numpy as np
import pytest

from starveri.constellation.constellation import Constellation
from starveri.errors import InputError
from starveri.report.map import recording, replay, server
from starveri.report.map.records import Timeline
from starveri.report.map.replay import replay_html
from starveri.scenario.loading import load_scenario
from tests.report.map.scenarios import data_of, simulated

RUN_LINE = (
    '{"kind": "run", "format": 1, "start": "2024-01-01T00:00:00+00:00", "scenario": "pacific",'
    ' "runtime": "namespaces", "links": "netem", "planner": "drsa", "threshold": "sound"}\n'
)


@pytest.fixture(scope="module")
def scenario(pacific):
    return load_scenario(pacific)


@pytest.fixture(scope="module")
def results(scenario, pacific):
    return simulated(scenario, pacific.with_name("files.csv"))


def test_links_of_a_failed_satellite_are_down_from_its_failure_on(scenario, results):
    steps = data_of(replay_html(scenario, results, 80, 100))["steps"]
    assert [(step["time_s"], step["failed"]) for step in steps] == [(80, []), (100, [7])]
    assert steps[0]["links_down"] == ""
    down = np.unpackbits(np.frombuffer(base64.b64decode(steps[1]["links_down"]), np.uint8))
    ends = Constellation(scenario).layout.link_ends[np.flatnonzero(down)]
    assert len(ends) == 4 and all(7 in link for link in ends)


def test_long_results_keep_even_steps_the_last_one_and_whole_counts(scenario, results, monkeypatch):
    monkeypatch.setattr(recording, "MAX_STEPS", 5)
    said = []
    steps = data_of(replay_html(scenario, results, say=said.append))["steps"]
    assert [step["time_s"] for step in steps] == [0, 160, 320, 480, 580]
    counts = steps[-1]["flows"][0]["steps"]
    assert counts["planned"] + sum(counts["refused"].values()) == 30
    assert "1 step in 8" in said[0]


def test_span_too_long_for_even_keys_gives_each_step_its_own(scenario, results, monkeypatch):
    monkeypatch.setattr(replay, "MAX_SKY_BYTES", 0)
    data = data_of(replay_html(scenario, results))
    assert [key["time_s"] for key in data["sky"]["keys"]] == [s["time_s"] for s in data["steps"]]
    assert len(data["steps"]) <= 5


def test_thinning_keeps_a_short_attack_and_a_lone_rejection(monkeypatch):
    monkeypatch.setattr(recording, "MAX_STEPS", 20)
    monkeypatch.setattr(recording, "MAX_PINGS", 50)
    kept = recording.Recording()
    for at_s in range(1000):
        attack = "hijack" if at_s == 333 else None
        kept.add_step(at_s, attack, {"at_s": at_s, "flows": []}.copy)
        kept.add_ping({"src": "a", "dst": "b", "at_s": at_s, "verdict": attack or "accepted"})
    assert {0, 333, 334, 999} <= {step["at_s"] for step in kept.steps()}
    assert len(kept.steps()) <= 21 and 20 < len(kept.pings()) <= 50
    assert [ping["at_s"] for ping in kept.pings() if ping["verdict"] == "hijack"] == [333]


def test_time_goes_on_when_the_scenario_loops():
    timeline = Timeline(1)
    assert [timeline.step_at_s(time_s) for time_s in (*range(10), 0, 1)] == list(range(12))
    assert [timeline.packet_at_s(time_s) for time_s in (8.5, 1.5, None)] == [8.5, 11.5, 11]


@pytest.mark.parametrize("rule", [{"planner": "optimal"}, {"threshold": "paper"}])
def test_rules_that_did_not_make_the_results_are_not_claimed(scenario, results, rule):
    right = data_of(replay_html(scenario, results))
    assert right["world"]["planner"] == "drsa" and any(step["nlrps"] for step in right["steps"])
    other, said = replace(scenario, verification=replace(scenario.verification, **rule)), []
    data = data_of(replay_html(other, results, say=said.append))
    assert "planner" not in data["world"] and not any(step["nlrps"] for step in data["steps"])
    assert "--planner" in said[0]


def test_results_of_another_scenario_are_refused(scenario, results):
    with pytest.raises(InputError, match="not those of 'demo'"):
        replay_html(load_scenario("demo"), results)
    with pytest.raises(InputError, match="other satellites are at risk"):
        replay_html(replace(scenario, risk_areas=()), results)


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda text: "", "no results"),
        (lambda text: text.splitlines()[0], "no step"),
        (lambda text: text[:-60], "line 61: the row has"),
        (lambda text: text.replace("\n20,", "\nsoon,"), "line 4: 'soon' is not a time"),
        (lambda text: text.replace("\n40,", "\n0,"), "line 6: the rows are not in order"),
        (lambda text: text.replace(",ok,", ",ok,x ", 1), "line 2"),
        (lambda text: text.replace(",ok,", ",ok,9999 ", 1), "links that do not exist"),
        (lambda text: RUN_LINE, "no step"),
        (lambda text: RUN_LINE * 2, "line 2: a second run"),
        (lambda text: RUN_LINE.replace("2024", "2025"), "starts at another time"),
        (lambda text: RUN_LINE + '{"kind": "step", "time_s": NaN}\n', "line 2"),
        (lambda text: RUN_LINE + '{"kind": "ping", "time_s": 1}\n', "line 2"),
    ],
)
def test_damaged_results_are_refused_with_the_place(scenario, results, tmp_path, damage, complaint):
    damaged = tmp_path / "damaged"
    damaged.write_text(damage(results.read_text()))
    with pytest.raises(InputError, match=complaint):
        replay_html(scenario, damaged)


def test_commands_write_the_same_page_and_overwrite_nothing_unasked(starveri, pacific, tmp_path):
    rows, page = tmp_path / "rows.csv", tmp_path / "page.html"
    done = starveri(
        "simulate", pacific, "--steps", 3, "--jobs", 1, "--output", rows, "--html", page
    )
    assert done.returncode == 0, done.stderr
    first = page.read_bytes()
    page.write_text("mine")
    assert starveri("replay", pacific, rows, "--output", page).returncode == 2
    assert page.read_text() == "mine"
    assert starveri("replay", pacific, rows, "--output", rows, "--force").returncode == 2
    assert starveri("replay", pacific, rows, "--output", page, "--force").returncode == 0
    assert page.read_bytes() == first


def test_server_takes_a_free_port_when_the_default_is_taken(scenario, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(server, "DEFAULT_PORT", taken.getsockname()[1])
        with server.MapServer(scenario) as fallen_back:
            assert fallen_back.server_address[1] != server.DEFAULT_PORT
    with server.MapServer(scenario) as usual:
        assert usual.url == f"http://127.0.0.1:{server.DEFAULT_PORT}/"
