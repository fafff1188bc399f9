"""Jitter, delay traces, and the other keys that format 1 has gained."""

import json
from pathlib import Path

import pytest

from starveri.errors import InputError
from starveri.scenario.ground.traces import read_trace
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import DelayTrace
from tests.scenario.formats.saving import however_saved

ADDITIONS = Path(__file__).with_name("format-1-additions") / "scenario.toml"
SHELL = (
    "[[shells]]\nplanes = 4\nsatellites_per_plane = 5\naltitude_km = 550\ninclination_deg = 53\n"
)


def test_the_added_keys_are_read_and_reported(starveri):
    scenario = load_scenario(ADDITIONS)
    links, rules = scenario.links, scenario.verification
    assert [links.between(1, 0).jitter_ms, links.between(1, 2).jitter_ms] == [3, 1]
    assert links.ground.jitter_ms == 2
    assert links.ground_trace == DelayTrace("access.txt", 20, (0, 0, 28.5, 2))
    assert (rules.false_reject_percent, rules.ground_links, rules.encrypt) == (0.1, "untimed", True)
    assert (scenario.risk_areas[0].linger_s, scenario.ground.bounces) == (600, "anywhere")
    assert not scenario.notes
    said = json.loads(starveri("check", ADDITIONS, "--json").stdout)
    assert said["links"]["ground_trace"]["max_extra_ms"] == 28.5
    text = starveri("check", ADDITIONS).stdout
    assert "600 s after" in text and "3 ms of jitter" in text and "up to 28.5 ms more" in text


@however_saved
def test_a_trace_means_the_same_however_it_was_saved(write, save):
    path = write(save('Delay, München (ms)\n# measured\n7\n 9.5 ms\n\n"68";\n'), "trace.txt")
    notes = []
    assert read_trace(path, 10, notes).extra_ms == (0, 2.5, 61)
    assert "left out" in notes[-1] and "Delay, München" in notes[-1]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("7\nlost\n9\n", 'line 2: "lost" is not one number'),
        ("0.00 7\n0.01 9\n", "line 1: .* is not one number"),
        ("0,7\n10,9\n", "line 1: .* one number or two columns"),
        ("7\n-1\n", "line 2: the delay is -1"),
        ("7000000\n", "line 1: .* Write milliseconds"),
        ("7\nnan\n", "line 2"),
        ("7\n#DIV/0!\n", "line 2"),
        ("delay\n", "no delay in it"),
    ],
)
def test_a_wrong_trace_is_refused_with_its_line(write, text, complaint):
    write(text, "trace.txt")
    with pytest.raises(InputError, match=f"links.ground.delay_trace: .*trace.txt: .*{complaint}"):
        load_scenario(write(SHELL + '[links]\nground = { delay_trace = "trace.txt" }\n', "s.toml"))


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("[links]\nsatellite = { jitter_ms = -1 }", "jitter_ms"),
        ('[links]\nsatellite = { delay_trace = "x" }', "delay_trace"),
        ('[links]\nground = { delay_trace = "x" }', "no such file"),
        ("[links]\nground = { delay_trace_step_ms = 5 }", "Add delay_trace"),
        ("[verification]\nfalse_reject_percent = 0", "false_reject_percent"),
        ('[[risk_areas]]\ncountry = "Egypt"\nlinger_s = -1', "linger_s"),
    ],
)
def test_a_wrong_value_is_refused_by_its_key(write, text, key):
    with pytest.raises(InputError, match=key):
        load_scenario(write(SHELL + text, "s.toml"))


def test_a_spiky_trace_on_timed_links_gets_a_note(write):
    write("7\n68\n", "trace.txt")
    scenario = load_scenario(
        write(SHELL + '[links]\nground = { delay_trace = "trace.txt" }', "s.toml")
    )
    assert "61 ms" in scenario.notes[0] and "untimed" in scenario.notes[0]


def test_the_real_starlink_trace_is_read(shared_data):
    trace = read_trace(shared_data / "traces" / "starlink-access-delay.txt", 10, [])
    assert (len(trace.extra_ms), min(trace.extra_ms), max(trace.extra_ms)) == (11_999, 0, 61)
