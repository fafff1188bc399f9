"""Files that the first release wrote, in `format-1/`. They must always open, and mean the same."""

import json
from pathlib import Path

import pytest
from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest
from scapy.utils import rdpcap
from starveri.emulation.journal import read_journal

from starveri import PingResult, load_scenario
from starveri.capture.layers import AuthOption, EpicOption, label_of
from starveri.report.map.replay import replay_html
from starveri_agent.protocol.session import Route
from tests.capture.conftest import tshark  # noqa: F401
from tests.report.map.test_replay_files import data_of
from tests.stored.surface import live_surface, surface

STORED = Path(__file__).with_name("format-1")
RELEASES = ["format-1", "format-2"]


def inspected(name):
    """What that release's `inspect --json` said."""
    return json.loads((STORED / f"{name}.inspected.json").read_text())["packets"]


@pytest.mark.parametrize("name", ["relay", "epic"])
def test_inspect_says_of_a_capture_what_it_said_then(starveri, name):
    said = json.loads(starveri("inspect", STORED / f"{name}.pcap", "--json").stdout)
    assert said["packets"] == inspected(name)
    text = starveri("inspect", STORED / f"{name}.pcap").stdout
    assert "echo request 1" in text and "MALFORMED" not in text


def test_scapy_reads_a_capture_and_rebuilds_it():
    read = 0
    for packet, facts in zip(rdpcap(str(STORED / "relay.pcap")), inspected("relay"), strict=True):
        if facts["kind"] == "starveri":
            auth, (source, *relays, _) = packet[AuthOption], facts["stamps"]
            assert (auth.source_time_us, auth.first_time_us) == (source["time_us"], None)
            assert [slot.relay for slot in auth.relays] == [relay["node"] for relay in relays]
            assert label_of(packet).leg == facts["label"]["leg"]
            assert ICMPv6EchoRequest in packet or ICMPv6EchoReply in packet
            original = bytes(packet)
            packet.clear_cache()
            assert bytes(packet) == original
            read += 1
    assert read == 8


def test_scapy_and_wireshark_read_epics_option_as_it_was(tshark):  # noqa: F811
    path, read = STORED / "epic.pcap", 0
    shown = tshark(path, "starveri.epic.satellite")
    for packet, fields, facts in zip(rdpcap(str(path)), shown, inspected("epic"), strict=True):
        if facts["kind"] == "epic":
            satellites = [hop["satellite"] for hop in facts["epic"]["hops"]]
            assert [hop.satellite for hop in packet[EpicOption].hops] == satellites
            assert fields["epic.satellite"] == [*map(str, satellites)]
            original = bytes(packet)
            packet.clear_cache()
            assert bytes(packet) == original
            read += 1
    assert read


def test_wireshark_reads_a_capture(tshark):  # noqa: F811
    shown = tshark(STORED / "relay.pcap", "starveri.leg_us", "starveri.malformed")
    for fields, facts in zip(shown, inspected("relay"), strict=True):
        legs_us = [str(stamp["leg_us"]) for stamp in facts.get("stamps", ()) if stamp["leg_us"]]
        assert fields == ({"leg_us": legs_us} if legs_us else {})


@pytest.mark.parametrize(("name", "verdict"), [("honest", "accepted"), ("hijacked", "detour")])
def test_a_results_file_is_read_and_replayed(name, verdict):
    path, said = STORED / f"{name}.jsonl", []
    lines = [line for line in read_journal(path) if line.pop("kind") == "ping"]
    assert [PingResult(**line).verdict for line in lines] == [verdict] * 8
    data = data_of(replay_html(load_scenario(STORED / "demo.toml"), path, say=said.append))
    assert not said and data["world"]["planner"] == "drsa"
    assert sorted(ping["legs_ms"] for ping in data["pings"]) == sorted(
        [round(ms, 2) for ms in line["legs_ms"]] for line in lines
    )
    last = data["steps"][-1]["flows"][0]
    assert last["legs"][0]["from"] == "Lisbon" and (11 in last["detour"]) == (name == "hijacked")


@pytest.mark.parametrize(
    ("name", "rules"),
    [("sound", {}), ("paper", {"threshold": "paper"}), ("optimal", {"planner": "optimal"})],
)
def test_a_simulation_s_rows_are_replayed_with_their_rules(name, rules):
    scenario, said = load_scenario(STORED / "demo.toml", **rules), []
    data = data_of(replay_html(scenario, STORED / f"{name}.csv", say=said.append))
    assert not said and len(data["steps"]) == 16
    assert data["world"]["threshold"] == scenario.verification.threshold
    assert data["steps"][0]["flows"][0]["relays"] == [2, 18]


@pytest.mark.parametrize("release", RELEASES)
def test_all_that_a_release_offered_to_programs_is_still_offered(release):
    released = set((STORED.with_name(release) / "surface.txt").read_text().splitlines())
    assert len(released) > 500 and sorted(released - surface()) == []


@pytest.mark.live
def test_its_live_json_and_its_map_s_routes_are_still_offered(run_folder):
    lists = [STORED.with_name(release) / "live-surface.txt" for release in RELEASES]
    released = {line for path in lists for line in path.read_text().splitlines()}
    assert len(released) > 300 and sorted(released - live_surface()) == []


def test_an_edit_can_still_read_its_route_s_stops():
    from starveri import Tap  # noqa: F401  whoever writes an edit has imported it

    assert Route(1, 80, 81, (3, 4, 5), (4, 5)).stops == (4, 5)
