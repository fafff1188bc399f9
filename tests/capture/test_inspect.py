import gzip
import json
import random
import struct

import pytest
from scapy.utils import rdpcap

from starveri.capture.explaining import explain, explain_file
from starveri.capture.files import read_file
from starveri.errors import InputError
from tests.capture import samples
from tests.capture.samples import ETHERNET, KINDS, PACKETS, tool, write_pcap


def facts(path):
    return list(explain_file(path))


def test_json_gives_each_packets_label_stamps_and_legs(starveri, pcap):
    packets = json.loads(starveri("inspect", pcap, "--json").stdout)["packets"]
    assert [packet["kind"] for packet in packets] == KINDS
    assert packets[2]["time_s"] == samples.FIRST_TIME_S + 2.25
    assert packets[2]["label"] == {"stop": 8, "leg": 2, "session": 7}
    assert [(s["node"], s["leg_us"], s["limit_us"]) for s in packets[2]["stamps"]] == [
        (None, None, None),
        (None, 10_000, None),
        (4, 10_000, 15_000),
        (6, 12_345, 15_000),
        (None, None, None),
    ]
    assert [stamp["mac"] is not None for stamp in packets[2]["stamps"]] == [True] * 4 + [False]
    assert (packets[6]["probe"]["from"], packets[6]["probe"]["to"]) == (5, 4)


def test_text_explains_a_capture_from_standard_input(starveri, pcap):
    with pcap.open("rb") as file:
        text = starveri("inspect", "-", stdin=file).stdout
    assert "fd53:50::1 -> node 6 (session 7, leg 1): echo request 1, 128 bytes" in text
    assert text.count("TOO SLOW") == text.count("12.345 ms, limit 12.344 ms, TOO SLOW") == 1
    assert "node 3 (session 7, uplink): sealed, 145 bytes" in text
    assert "first satellite MAC replaced at 4294952296 us, leg took 10.000 ms" in text
    assert "probe 5 -> 4, on its way back along 3 4 5" in text
    assert "EPIC along 3 4 5 6 7 8" in text and "MALFORMED" in text


@pytest.mark.parametrize(
    "form",
    [
        {"endianness": ">"},
        {"nano": True},
        {"gz": True},
        {"link_type": 101, "link_header": b""},
        {"link_type": 113, "link_header": bytes(14) + b"\x86\xdd"},
        {"link_type": 276, "link_header": b"\x86\xdd" + bytes(18)},
        {"link_header": ETHERNET[:12] + b"\x81\0\0\5\x86\xdd"},
        {"packets": [packet + bytes(4) for packet in PACKETS]},
    ],
    ids=["big-endian", "nanoseconds", "gzip", "raw", "cooked", "cooked-2", "vlan", "trailer"],
)
def test_any_form_of_pcap_gives_the_same(pcap, tmp_path, form):
    assert facts(write_pcap(tmp_path / "other", **form)) == facts(pcap)


@pytest.mark.parametrize("nano", [False, True])
def test_wiresharks_pcapng_gives_the_same_even_when_joined(pcap, tmp_path, tshark, nano):
    source, converted = write_pcap(tmp_path / "source", nano=nano), tmp_path / "converted"
    tool("editcap", "-F", "pcapng", "-a", "2:a comment", source, converted)
    assert facts(converted) == facts(pcap)
    converted.write_bytes(2 * converted.read_bytes())
    assert [packet["kind"] for packet in facts(converted)] == 2 * KINDS


@pytest.mark.parametrize("form", ["pcap", "nsecpcap", "pcapng"])
def test_the_reader_finds_the_frames_that_scapys_does(pcap, tmp_path, tshark, form):
    tool("editcap", "-F", form, pcap, converted := tmp_path / "converted")
    theirs, ours = rdpcap(str(converted)), list(read_file(converted))
    assert [frame.data for frame in ours] == [packet.original for packet in theirs] != []
    assert [frame.time_s for frame in ours] == pytest.approx(
        [float(p.time) for p in theirs], rel=0, abs=1e-6
    )


def test_big_endian_pcapng_with_simple_blocks_is_read(starveri, tmp_path):
    def block(kind, body):
        return struct.pack(">II", kind, len(body) + 12) + body + (len(body) + 12).to_bytes(4)

    path = tmp_path / "simple.pcapng"
    path.write_bytes(
        block(0x0A0D0D0A, struct.pack(">IHHq", 0x1A2B3C4D, 1, 0, -1))
        + block(1, struct.pack(">HHI", 229, 0, 0))
        + block(3, len(PACKETS[0]).to_bytes(4) + PACKETS[0])
    )
    assert facts(path) == [{"number": 1, "time_s": None} | explain(PACKETS[0])]
    assert starveri("inspect", path).stdout.startswith("1  -  fd53:50::1")


def test_a_short_snapshot_length_is_not_taken_for_a_malformed_packet():
    for packet in (PACKETS[3], samples.EPIC, samples.PROBES[0]):
        kinds = {explain(packet[:size])["kind"] for size in range(len(packet) + 1)}
        assert kinds == {"other", "cut-short", explain(packet)["kind"]}
    assert explain(PACKETS[3][:96])["stamps"] == explain(PACKETS[3])["stamps"]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: b"", "is empty"),
        (lambda data: b"name = 'demo'\n", "not a pcap"),
        (lambda data: data.decode("latin-1").encode("utf-16"), "saved as text"),
        (lambda data: data[:10], "before its first packet, the file is cut short"),
        (lambda data: data[:32] + b"\xff" * 4 + data[36:], "impossible length"),
        (lambda data: data[:20] + (105).to_bytes(4, "little") + data[24:], "link type 105"),
        (lambda data: gzip.compress(data)[:-20], "gzip file is damaged"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(pcap, damage, words):
    pcap.write_bytes(damage(pcap.read_bytes()))
    with pytest.raises(InputError, match=f"sample.pcap: .*{words}"):
        facts(pcap)


def test_a_missing_file_or_a_folder_is_wrong_input(starveri, tmp_path):
    for path in (tmp_path, tmp_path / "missing"):
        done = starveri("inspect", path, "--json")
        assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)


def test_a_file_cut_short_gives_its_whole_packets_and_fails(starveri, pcap):
    pcap.write_bytes(pcap.read_bytes()[:-5])
    done = starveri("inspect", pcap, "--json")
    assert (done.returncode, len(json.loads(done.stdout)["packets"])) == (2, len(PACKETS) - 1)
    assert f"after packet {len(PACKETS) - 1}, the file is cut short" in done.stderr


def test_no_damage_raises_anything_but_an_input_error(pcap, tmp_path, tshark):
    tool("editcap", "-F", "pcapng", pcap, tmp_path / "ng")
    originals, chance = [pcap.read_bytes(), (tmp_path / "ng").read_bytes()], random.Random(4)
    outcomes = set()
    for _ in range(600):
        data = bytearray(chance.choice(originals))
        for _ in range(chance.choice([1, 4, 20])):
            data[chance.randrange(len(data))] = chance.choice([0, 255, chance.randrange(256)])
        pcap.write_bytes(data)
        try:
            outcomes.update(packet["kind"] for packet in facts(pcap))
        except InputError:
            outcomes.add("refused")
    assert {"refused", "malformed", "other", "starveri"} <= outcomes
