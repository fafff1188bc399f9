"""OPT, ICING and Alibi: their sizes by scapy's parser, and who rejects what."""

import hmac
import random
from hashlib import sha256

import pytest
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6, IPv6ExtHdrHopByHop

from starveri_agent.baselines import alibi, fields, icing, opt
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.session import Window
from tests.agent.protocol.rehearsal import DST, PATH, SESSION, START_US, Rehearsal, echo_request

both = pytest.mark.parametrize("name", ["opt", "icing"])
LAST = len(PATH)


def flow_of(name, path=PATH):
    return Rehearsal(path, path, baseline=name)


def visiting(flow, legs, edit=bytes):
    """The packet is led to those legs' ends, whatever its own label says."""
    packet = edit(flow.send())
    for leg in legs:
        packet = packet and flow.arrive(
            leg, ipv6.readdressed(packet, flow.route.label(leg)), START_US
        )
    return packet


@pytest.mark.parametrize(
    ("name", "count", "size"),
    [("opt", n, 52 + 16 * n) for n in (1, 13, 30, opt.MAX_SATELLITES)]
    + [("icing", n, 13 + 42 * (n + 1)) for n in (1, 5, 30, icing.MAX_SATELLITES)],
)
def test_the_fields_have_their_size_in_options_that_linux_takes(plain_scapy, name, count, size):
    sent, *_, delivered = flow_of(name, tuple(range(100, 100 + count))).carry()
    options = [o for o in IPv6(sent)[IPv6ExtHdrHopByHop].options if o.otype > 1]
    assert sum(option.optlen for option in options[1:]) == size and len(options) <= 8
    assert ICMPv6EchoRequest in IPv6(sent)
    assert len(sent) - len(echo_request()) == {"opt": opt, "icing": icing}[name].header_bytes(count)
    assert delivered[8:] == echo_request()[8:]


def test_opt_s_chain_is_the_one_that_plain_hmac_gives():
    forms = flow_of("opt").carry()[:-1]
    pvfs = [fields.any_fields(form)[36:52] for form in forms]
    for key, (before, after) in enumerate(zip(pvfs, pvfs[1:], strict=False), 1):  # noqa: RUF007
        assert after == hmac.digest(bytes([key]) * 32, before, sha256)[:16]


@both
@pytest.mark.parametrize("skipped", range(LAST))
def test_the_node_after_a_skipped_one_rejects(name, skipped):
    flow = flow_of(name)
    assert visiting(flow, [leg for leg in range(LAST + 1) if leg != skipped]) is None
    assert flow.verdict[:2] == ("bad-relay-mac", flow.ends[skipped + 1])


@both
def test_of_two_swapped_nodes_the_early_one_rejects(name):
    flow = flow_of(name)
    assert visiting(flow, [0, 1, 3, 2, 4, 5, 6]) is None
    assert flow.verdict[:2] == ("bad-relay-mac", PATH[3])


@pytest.mark.parametrize(("name", "where"), [("opt", DST), ("icing", PATH[0])])
def test_a_changed_payload_is_rejected_by_the_first_node_that_reads_it(name, where):
    flow = flow_of(name)
    assert visiting(flow, range(LAST + 1), lambda packet: packet[:-1] + b"?") is None
    assert flow.verdict[:2] == ("bad-source-mac", where)


@both
def test_no_damage_raises_or_changes_what_is_delivered(name):
    flow, draw, rejected = flow_of(name), random.Random(0), 0

    def damaged(packet):
        packet = bytearray(packet[: draw.choice([None, None, draw.randrange(40, len(packet))])])
        packet[4:6] = (len(packet) - 40).to_bytes(2)
        packet[draw.choice([min(41, len(packet) - 1), draw.randrange(6, len(packet))])] ^= (
            1 << draw.randrange(8)
        )
        return bytes(packet)

    for _ in range(300):
        delivered = flow.carry(edits={draw.randrange(LAST + 1): damaged})[-1]
        assert delivered is None or delivered[8:] == echo_request()[8:]
        rejected += delivered is None
    assert rejected > 200


@pytest.mark.parametrize(
    ("legs_us", "legs", "verdict"),
    [
        ({}, [0, 1], "accepted"),
        ({0: 15_001}, [0, 1], "detour"),
        ({1: 15_001}, [0, 1], "detour"),
        ({}, [1], "relay-skipped"),
    ],
)
def test_alibi_wants_its_relay_s_mac_and_two_quick_legs(legs_us, legs, verdict):
    flow = Rehearsal((5,), baseline="alibi")
    flow.nodes[DST].add_window(SESSION, Window(START_US, 2 * START_US, (15_000, 15_000)), START_US)
    flow.carry(legs_us=legs_us) if legs[1:] else visiting(flow, legs)
    assert flow.verdict[:2] == (verdict, DST)
    assert len(flow.send()) - len(echo_request()) == alibi.header_bytes(6)
