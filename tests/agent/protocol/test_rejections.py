"""Packets that break one rule of form each, and the reason that each must get."""

from functools import partial

import pytest

from starveri_agent.constants import AGENT_IFINDEX
from starveri_agent.protocol import epic, icmp, ipv6, option, probe
from starveri_agent.protocol.addresses import node_address
from starveri_agent.protocol.session import Route, Session
from starveri_agent.protocol.verdict import RejectedError
from tests.agent.protocol.rehearsal import (
    DST,
    LEG_ENDS,
    LINK_IFINDEX,
    OUTSIDER,
    PATH,
    SESSION,
    SRC,
    START_US,
    STEP_US,
    Rehearsal,
    echo_request,
)


def with_bytes(packet, at, new):
    return packet[:at] + new + packet[at + len(new) :]


def cut(packet, size):
    return with_bytes(packet[:size], 4, (size - 40).to_bytes(2))


EPIC = Rehearsal(PATH, is_epic=True).send()
EPIC_SESSION = Session(Route(SESSION, SRC, DST, PATH, PATH), {}, 0)
SENT = Rehearsal().send()
PROBE = Rehearsal().walk_probe((3, 4, 5))[0][0]


@pytest.mark.parametrize(
    ("read", "packet", "reason"),
    [
        (ipv6.check_header, b"", "malformed"),
        (ipv6.check_header, with_bytes(SENT, 0, b"\x40"), "malformed"),
        (ipv6.check_header, SENT + b"\0", "malformed"),
        (option.decode, SENT + b"\0", "malformed"),
        (option.decode, with_bytes(SENT, 6, b"\x3c"), "no-option"),
        (option.decode, with_bytes(SENT, 42, b"\x05"), "no-option"),
        (option.decode, cut(SENT, 50), "malformed"),
        (option.decode, cut(SENT, 80), "malformed"),
        (option.decode, with_bytes(SENT, 41, b"\x03\x3e\x1c"), "malformed"),
        (option.decode, with_bytes(SENT, 41, b"\x04"), "malformed"),
        (
            partial(epic.stamp_at_checkpoint, session=EPIC_SESSION, leg=0, now_us=0),
            EPIC + b"\0",
            "malformed",
        ),
        (probe.decode, with_bytes(PROBE, 0, b"\x40"), "malformed"),
        (probe.decode, cut(PROBE, 50), "malformed"),
        (probe.decode, cut(PROBE, len(PROBE) - 1), "malformed"),
        (probe.decode, with_bytes(PROBE, 52, b"\0\5"), "malformed"),
    ],
    ids=lambda value: getattr(value, "__module__", "").rpartition(".")[2],
)
def test_a_parser_names_the_fault(read, packet, reason):
    with pytest.raises(RejectedError, match=reason):
        read(packet)


@pytest.mark.parametrize("leg", [-1, 0, 2, 3])
def test_other_relays_in_the_option_are_rejected_by_the_next_node(leg):
    flow = Rehearsal()
    flow.carry(edits={leg: lambda packet: with_bytes(packet, 60, OUTSIDER.to_bytes(4))})
    assert flow.verdict == ("wrong-path", flow.ends[leg], None)


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda packet: packet + b"\0", "malformed"),
        (lambda packet: with_bytes(packet, 6, b"\x3c"), "no-option"),
        (lambda packet: with_bytes(packet, 42, b"\x3e"), "malformed"),
        (lambda packet: cut(packet, 100), "malformed"),
    ],
)
@pytest.mark.parametrize("leg", [0, len(PATH)])
def test_epic_rejects_another_layout_at_the_next_node(leg, edit, reason):
    flow = Rehearsal(PATH, is_epic=True)
    flow.carry(edits={leg: edit})
    assert flow.verdict == (reason, flow.ends[leg], None)


@pytest.mark.parametrize("packet", [SENT, echo_request() + b"\0"], ids=["stamped", "too long"])
def test_a_source_stamps_no_packet_of_a_program_that_is_out_of_form(packet):
    flow = Rehearsal()
    assert flow.nodes[SRC].handle(packet, AGENT_IFINDEX, START_US, 0) is None
    assert flow.verdict == ("malformed", SRC, None)


def test_a_packet_of_a_step_without_limits_is_rejected():
    flow = Rehearsal()
    later = (START_US + STEP_US).to_bytes(4)
    flow.carry(edits={-1: lambda packet: with_bytes(packet, option.SOURCE_STAMP_AT, later)})
    assert flow.verdict == ("expired", PATH[0], None)


def test_a_probe_is_not_sent_on_to_a_node_that_is_no_neighbour():
    flow = Rehearsal()
    packet = flow.nodes[3].start_probe((3, 4, OUTSIDER), START_US)
    assert flow.nodes[4].handle(packet, LINK_IFINDEX, START_US, 0) is None
    assert flow.verdict == ("bad-probe", 4, None)


def test_a_probe_for_another_node_is_rejected_even_under_a_true_key():
    flow = Rehearsal()
    packet = probe.send_on(probe.Probe(bytes(8), (4, 5, 4)), flow.nodes[4].identity, 0)
    flow.nodes[5].identity.node = 6
    assert flow.nodes[5].handle(packet, LINK_IFINDEX, START_US, 0) is None
    assert flow.verdict == ("bad-probe", 5, None)


def test_an_icmp_error_is_let_in_only_at_the_source_of_a_starveri_session():
    flow = Rehearsal()
    error = icmp.time_exceeded(node_address(5), flow.send())
    assert flow.nodes[DST].handle(error, LINK_IFINDEX, START_US, 0) is None
    assert flow.verdict == ("no-option", DST, None)
    flow.join(Route(SESSION, SRC, DST, PATH, LEG_ENDS), is_epic=True)
    assert flow.nodes[SRC].handle(error, LINK_IFINDEX, START_US, 0) is None
    assert flow.verdict == ("no-option", SRC, None)
