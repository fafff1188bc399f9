"""The Lua dissector in tshark, against `inspect`, with which it shares no code."""

import random

import pytest
from scapy.layers.inet6 import IPv6

from starveri.capture.explaining import explain
from starveri.capture.layers import EpicOption
from tests.agent.protocol.rehearsal import Rehearsal
from tests.capture import samples
from tests.capture.samples import PACKETS, write_pcap


def test_the_options_fields_are_shown(tshark, pcap):
    names = "label.stop label.leg label.session source.time_us relay.id relay.limit_us leg_us"
    macs = ["source.mac", "relay.mac", "last.mac"]
    packets = tshark(pcap, *(f"starveri.{name}" for name in names.split() + macs))
    shown_macs = [mac.replace(":", "") for name in macs for mac in packets[3].pop(name)]
    assert shown_macs == [s["mac"] for s in explain(PACKETS[3])["stamps"] if s["mac"]]
    assert packets[3] == {
        "label.stop": ["81"],
        "label.leg": ["3"],
        "label.session": ["7"],
        "source.time_us": [str(samples.START_US)],
        "relay.id": ["4", "6"],
        "relay.limit_us": ["15000", "15000"],
        "leg_us": ["10000", "10000", "12345", "10000"],
    }
    assert [len(packet.get("leg_us", [])) for packet in packets[:5]] == [1, 2, 3, 4, 0]
    assert packets[-1] == {}  # an ICMP error only quotes an option


def test_the_first_satellite_s_stamp_and_a_sealed_payload_are_shown(tshark, pcap):
    names = ["label.leg", "first.time_us", "first.mac", "last.mac", "sealed"]
    packets = tshark(pcap, *(f"starveri.{name}" for name in names))
    first = explain(PACKETS[0])["stamps"][1]
    assert packets[0]["first.time_us"] == packets[3]["first.time_us"] == [str(first["time_us"])]
    assert packets[0]["first.mac"][0].replace(":", "") == first["mac"]
    assert "last.mac" not in packets[0] and "first.mac" not in packets[3]
    assert (packets[9]["label.leg"], packets[9]["first.time_us"]) == (["-1"], ["0"])
    assert [i for i, packet in enumerate(packets) if "sealed" in packet] == [10]


def test_probes_epic_and_faults_are_shown(tshark, pcap):
    names = ["probe.node", "probe.crossed", "epic.satellite", "too_slow", "malformed"]
    packets = tshark(pcap, *(f"starveri.{name}" for name in names))
    assert packets[6] == {"probe.node": ["3", "4", "5"], "probe.crossed": ["3"]}
    assert packets[7] == {"epic.satellite": ["3", "4", "5", "6", "7", "8"]}
    assert [i for i, packet in enumerate(packets) if "too_slow" in packet] == [5]
    assert [i for i, packet in enumerate(packets) if "malformed" in packet] == [8]


def test_damaged_packets_are_judged_as_inspect_judges_them(tshark, tmp_path):
    chance, damaged = random.Random(5), []
    for _ in range(1500):
        packet = bytearray(chance.choice([PACKETS[3], samples.PROBES[0], samples.EPIC]))
        packet[chance.choice([41, 43, 53, 55, chance.randrange(40, len(packet))])] ^= (
            1 << chance.randrange(8)
        )
        damaged.append(bytes(packet[: chance.choice([999, 999, chance.randrange(999)])]))
    fields = {"source.mac": "starveri", "probe.mac": "probe", "epic.mac": "epic"}
    fields["malformed"] = "malformed"
    shown = tshark(write_pcap(tmp_path / "damaged", damaged), *(f"starveri.{f}" for f in fields))
    for packet, found in zip(damaged, shown, strict=True):
        kind = explain(packet)["kind"]
        expected = [kind] if kind in fields.values() else []
        assert [fields[name] for name in found] == expected, packet.hex()


@pytest.mark.parametrize("name", ["opt", "icing"])
def test_a_baseline_over_several_options_is_shown_as_inspect_shows_it(tshark, tmp_path, name):
    path = tuple(range(100, 130))
    packet = Rehearsal(path, path, baseline=name).carry()[3]
    names = ["scheme", "field_bytes", "opt.pvf", "opt.opv", "icing.node"]
    (shown,) = tshark(write_pcap(tmp_path / name, [packet]), *(f"starveri.{n}" for n in names))
    facts = explain(packet)["baseline"]
    assert (shown["scheme"], shown["field_bytes"]) == ([name], [str(facts["field_bytes"])])
    if name == "opt":
        assert (
            shown["opt.pvf"] == [facts["pvf"]]
            and len(shown["opt.opv"]) == facts["satellites"] == 30
        )
    else:
        assert [*map(int, shown["icing.node"])] == facts["nodes"] == [*path, 81]
    assert bytes(IPv6(packet)) == packet and IPv6(packet)[EpicOption].scheme
