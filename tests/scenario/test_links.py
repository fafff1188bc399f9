"""Jitter, and the other keys that format 1 has gained."""

import json
from pathlib import Path

import pytest

from starveri.errors import InputError
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import DelayTrace, Traffic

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


TRAFFIC = SHELL + '[[flows]]\nsrc = "Lisbon"\ndst = "Mumbai"\ntraffic = '


def test_traffic_is_one_table_or_several(write):
    one = load_scenario(write(TRAFFIC + '{ kind = "UDP", rate_mbps = 2, end_s = 5 }', "a.toml"))
    assert one.traffic == (Traffic(one.flows[0], "udp", 0, 5, rate_mbps=2),)
    text = TRAFFIC + '[{ kind = "tcp", end_s = 5 }, { kind = "ping", start_s = 1, end_s = 2 }]'
    assert [each.kind for each in load_scenario(write(text, "b.toml")).traffic] == ["tcp", "ping"]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('{ kind = "udp", end_s = 5 }', "Add rate_mbps"),
        ('{ kind = "tcp" }', "end_s: this key is missing"),
        ('{ kind = "ping", end_s = 5, rate_mbps = 1 }', "ping has no rate_mbps"),
        ('{ kind = "tcp", start_s = 5, end_s = 5 }', "less than a second"),
        ('{ kind = "tcp", end_s = 5, rate_mbit = 1 }', "rate_mbps"),
        ('{ kind = "ping", end_s = 9000, rate_pps = 10 }', "65,535"),
        ('{ kind = "quic", end_s = 5 }', "is not allowed"),
        ('"tcp"', "is not a list"),
    ],
)
def test_wrong_traffic_is_refused_with_its_place(write, table, words):
    with pytest.raises(InputError, match=r"flows\[0\]\.traffic") as refusal:
        load_scenario(write(TRAFFIC + table, "a.toml"))
    assert words in str(refusal.value)
