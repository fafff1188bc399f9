"""Seeded mutations of true packets. scripts/fuzz_protocol.py searches much further."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from starveri_agent.messages import PacketReport
from starveri_agent.protocol import ipv6, option
from starveri_agent.protocol.addresses import Label, label_address, node_address, read_label
from starveri_agent.protocol.verdict import Reason, RejectedError
from tests.agent.protocol.properties import Target
from tests.agent.protocol.rehearsal import DST, LEG_ENDS, PATH, SRC, Rehearsal

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def with_true_length(packet):
    return packet[:4] + (len(packet) - 40).to_bytes(2) + packet[6:] if packet[39:] else packet


def mutated(packet, other, chance):
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, size = chance.randrange(len(packet) + 1), chance.choice([1, 1, 2, 4, 8, 16])
        filling = chance.choice(
            [chance.randbytes(size), bytes(size), b"\xff" * size, other[at : at + size], b""]
        )
        packet = packet[:at] + filling + packet[at + chance.choice([size, size, 0, 9999]) :]
    return with_true_length(packet) if chance.random() < 0.9 else packet


each_kind = pytest.mark.parametrize(
    "kind", [(False,), (True,), (False, True)], ids=["starveri", "epic", "sealed"]
)


@each_kind
def test_no_mutated_packet_raises_or_gets_false_data_in(kind):
    target, chance, outcomes = Target(*kind), random.Random(3), set()
    for _ in range(20_000):
        (packet, *where), (other, *elsewhere) = chance.choices(target.samples, k=2)
        where = where if chance.random() < 0.8 else elsewhere
        target.check(mutated(packet, other, chance), *where)
        outcomes.update(r.outcome for r in target.flow.reports if isinstance(r, PacketReport))
    deep = {Reason.BAD_SOURCE_MAC, Reason.BAD_RELAY_MAC, Reason.BAD_PROBE, "accepted"}
    assert deep <= outcomes


@each_kind
def test_no_packet_cut_short_raises_at_any_node(kind):
    target = Target(*kind)
    for packet, _, ifindex, now_us in target.samples:
        for size in range(len(packet)):
            for node in (SRC, 3, 4, 8, DST):
                target.check(with_true_length(packet[:size]), node, ifindex, now_us)


def test_of_all_pairs_of_length_bytes_only_those_that_agree_and_fit_are_read():
    packet, read = Rehearsal().send(), []
    for lengths in range(2**16):
        eights, length = lengths.to_bytes(2)
        try:
            option.decode(packet[:41] + bytes([eights, option.OPTION_TYPE, length]) + packet[44:])
        except RejectedError:
            continue
        read.append((eights, length))
    assert read == [(2 + 2 * relays, 20 + 16 * relays) for relays in range(5)]


@seeded
@given(st.booleans(), st.booleans(), st.integers(1, 255), st.binary(max_size=1460))
def test_any_payload_arrives_as_it_was_sent(is_epic, encrypts, next_header, payload):
    packet = ipv6.build(node_address(SRC), node_address(DST), next_header, payload)
    flow = Rehearsal(PATH if is_epic else LEG_ENDS, is_epic=is_epic, encrypts=encrypts)
    delivered = flow.carry(packet)[-1]
    assert (delivered[:7], delivered[8:]) == (packet[:7], packet[8:])


@seeded
@given(
    st.integers(0, 0xFFFF), st.integers(-1, 47), st.integers(0, 2**32 - 1), st.integers(0, 0xFFFF)
)
def test_a_label_reads_back_and_sums_like_its_destination(stop, leg, session, destination):
    def folded_sum(address):
        total = sum(int.from_bytes(address[at : at + 2]) for at in range(0, 16, 2))
        while total > 0xFFFF:
            total = (total & 0xFFFF) + (total >> 16)
        return total

    address = label_address(Label(stop, leg, session), destination)
    assert read_label(address) == (stop, leg, session)
    assert folded_sum(address) == folded_sum(node_address(destination))
