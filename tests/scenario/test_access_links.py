"""`uplink`, `downlink`, `bandwidth_trace` and `loss_burst_packets` in a scenario file."""

import json
import pickle
from pathlib import Path

import pytest

from starveri.errors import InputError
from starveri.evaluation.sweep.combinations import combine
from starveri.evaluation.sweep.variations import parse_variation
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import BandwidthTrace, DelayTrace, LinkQuality, Place
from tests.scenario.test_links import SHELL

EVERY_KEY = Path(__file__).with_name("format-1-additions") / "access-links.toml"
PLACE = Place("Anywhere", 0, 0)


@pytest.fixture
def load(write):
    write("2\n4\n", "six.txt")
    write("1\n", "twelve.txt")
    write("5\n7\n", "delays.txt")
    return lambda links: load_scenario(write(f"{SHELL}[links]\n{links}", "s.toml"))


def test_each_direction_goes_before_ground_key_by_key():
    scenario = load_scenario(EVERY_KEY)
    links, trace = scenario.links, BandwidthTrace("mahimahi.txt", (1, 1, 4, 6))
    assert links.from_ground(PLACE, 0) == LinkQuality(10, 2, 3, 100, 2.5)
    assert links.to_ground(PLACE, 0) == LinkQuality(8, 2, 0, 100, 0, trace)
    assert links.ground == LinkQuality(50, 2, 3)
    assert links.delay_trace(is_uplink=True) == DelayTrace("access.txt", 20, (0, 0, 28.5, 2))
    assert links.delay_trace(is_uplink=False) is None
    assert links.between(0, 1) == LinkQuality(loss_percent=1, loss_burst_packets=9)
    assert links.between(1, 2) == LinkQuality(loss_percent=1, loss_burst_packets=5)
    assert not scenario.notes


def test_check_shows_each_direction(starveri):
    text = starveri("check", EVERY_KEY).stdout
    assert "uplink: 10 Mbit/s, 2 % loss in bursts of 2.5, 3 ms of jitter, up to 28.5 ms" in text
    assert "downlink: 8 Mbit/s on average by mahimahi.txt (0.006 s, repeated), 2 % loss\n" in text
    said = json.loads(starveri("check", EVERY_KEY, "--json").stdout)["links"]
    assert said["downlink"]["bandwidth_trace"] == {
        "name": "mahimahi.txt",
        "values": 4,
        "length_ms": 6,
        "mean_mbps": 8,
        "longest_gap_ms": 3,
    }
    assert (said["uplink_trace"]["step_ms"], said["downlink_trace"]) == (20, None)
    assert said["overrides"][0]["quality"]["loss_burst_packets"] == 9


@pytest.mark.parametrize(
    ("uplink", "mbps", "trace"),
    [
        ("bandwidth_mbps = 3", 3, None),
        ("bandwidth_mbps = 0", 0, None),
        ("loss_percent = 1", 6, "six.txt"),
        ('bandwidth_trace = "twelve.txt"', 12, "twelve.txt"),
    ],
)
def test_a_direction_s_rate_replaces_the_trace_of_ground(load, uplink, mbps, trace):
    links = load(f'ground = {{ bandwidth_trace = "six.txt" }}\nuplink = {{ {uplink} }}').links
    up, down = links.from_ground(PLACE, 0), links.to_ground(PLACE, 0)
    assert (up.bandwidth_mbps, up.bandwidth_trace and up.bandwidth_trace.name) == (mbps, trace)
    assert (down.bandwidth_mbps, down.bandwidth_trace.name) == (6, "six.txt")


def test_a_direction_can_play_the_delay_trace_of_ground_at_its_own_pace(load):
    text = 'ground = { delay_trace = "delays.txt" }\ndownlink = { delay_trace_step_ms = 50 }'
    up, down = map(load(text).links.delay_trace, (True, False))
    assert (up.step_ms, down.step_ms, down.extra_ms) == (10, 50, (0, 2))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            'uplink = { bandwidth_mbps = 0, bandwidth_trace = "six.txt" }',
            "links.uplink: bandwidth_mbps and bandwidth_trace cannot be used together",
        ),
        ('satellite = { bandwidth_trace = "six.txt" }', "satellite.bandwidth_trace: unknown key"),
        ('downlink = { bandwidth_trace = "sixx.txt" }', 'downlink.bandwidth_trace: .*"six.txt"'),
        ('uplink = { delay_trace = "none.txt" }', "links.uplink.delay_trace: .*no such file"),
        ("uplink = { delay_trace_step_ms = 5 }", "links.uplink: .* Add delay_trace"),
        ("downlink = { bandwidth = 5 }", 'downlink.bandwidth: .*"bandwidth_mbps"'),
        ("ground = { loss_burst_packets = 0.5 }", "loss_burst_packets: 0.5 is too small. Use 1"),
        ("uplink = 10", "links.uplink: 10 is not a table"),
    ],
)
def test_a_wrong_key_is_refused_by_its_name(load, text, words):
    with pytest.raises(InputError, match=words):
        load(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("satellite = { loss_percent = 80, loss_burst_packets = 2 }", "length will be 4."),
        ("ground.loss_burst_packets = 1\nuplink.loss_percent = 75", "links.uplink: with"),
        ("satellite = { loss_burst_packets = 2 }", "does nothing at a loss of 0 %"),
        ("satellite = { loss_percent = 80, loss_burst_packets = 4 }", None),
        ("ground.loss_burst_packets = 3\nuplink.loss_percent = 1", None),
    ],
)
def test_bursts_that_cannot_be_get_one_note(load, text, words):
    assert [words in note for note in load(text).notes] == ([True] if words else [])


def test_long_gaps_on_a_timed_link_get_a_note(load, write):
    write("1\n61\n62\n", "gaps.txt")
    (note,) = load('ground = { bandwidth_trace = "gaps.txt" }').notes
    assert "gaps of up to 60 ms" in note and "untimed" in note


def test_so_does_a_rate_too_low_for_the_margin(load):
    (note,) = load("uplink = { bandwidth_mbps = 0.5 }").notes
    assert "takes 24.0 ms to send" in note and "untimed" in note


def test_a_sweep_varies_the_new_keys_and_tells_changed_traces_apart(load, write):
    path = write(f'{SHELL}[[flows]]\nsrc = "Lisbon"\ndst = "Mumbai"', "s.toml")
    keys = (
        "links.downlink.bandwidth_trace=six.txt,twelve.txt",
        "links.uplink.loss_burst_packets=1,4",
    )
    variations = [*map(parse_variation, keys)]
    links = [each.scenario.links for each in combine(path, variations)]
    found = [(each.downlink.bandwidth_mbps, each.uplink.loss_burst_packets) for each in links]
    assert found == [(6, 1), (6, 4), (12, 1), (12, 4)]
    assert links[0].downlink.bandwidth_trace is links[1].downlink.bandwidth_trace
    assert pickle.loads(pickle.dumps(links[0])) == links[0]
    write("3\n4\n", "six.txt")
    changed = combine(path, variations)[0].scenario.links
    assert changed != links[0] and repr(changed) != repr(links[0])
