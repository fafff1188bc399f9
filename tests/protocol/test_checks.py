"""What relays and the destination accept, and why they reject the rest."""

import random
from dataclasses import replace

import pytest

from starveri_agent.protocol import icmp, ipv6, option, timing
from starveri_agent.protocol.addresses import node_address
from starveri_agent.protocol.session import Route
from starveri_agent.protocol.starveri import stop_mac
from tests.protocol.rehearsal import (
    DST,
    LEG_US,
    LIMIT_US,
    LINK_PORT,
    MAX_AGE_US,
    OUTSIDER,
    PATH,
    SESSION,
    SRC,
    START_US,
    STEP_US,
    STOPS,
    Rehearsal,
    echo_request,
    identity_of,
)

WRAP_US = 2**32
LEGS = range(len(STOPS) + 1)
ACCEPTED = ("accepted", DST, None)
both_schemes = pytest.mark.parametrize("is_epic", [False, True], ids=["starveri", "epic"])


def flow_of(is_epic, **options):
    return Rehearsal(PATH if is_epic else STOPS, is_epic=is_epic, **options)


def flipping(bit):
    def edit(packet):
        return (int.from_bytes(packet) ^ 1 << 8 * len(packet) - 1 - bit).to_bytes(len(packet))

    return edit


def shifting(stamp, by_us):
    def edit(packet):
        at = option.stamp_offset(stamp, len(STOPS) - 1)
        time_us = (int.from_bytes(packet[at : at + 4]) + by_us) % WRAP_US
        return packet[:at] + time_us.to_bytes(4) + packet[at + 4 :]

    return edit


def accepted_flips(flow, leg):
    """The bytes in which some flipped bit, on that leg, still lets the packet in."""
    found = set()
    for bit in range(8 * len(flow.send())):
        forms = flow.carry(at_us=START_US + 10 + bit, edits={leg: flipping(bit)})
        if flow.verdict[0] == "accepted":
            assert forms[-1][8:] == echo_request()[8:]
            found.add(bit // 8)
    return found


CLASS_FLOW_LABEL_AND_HOP_LIMIT = {0, 1, 2, 3, 7}


@pytest.mark.parametrize("leg", LEGS)
def test_a_flipped_bit_is_rejected_unless_routers_may_change_it_or_a_stop_overwrites_it(leg):
    free = set(CLASS_FLOW_LABEL_AND_HOP_LIMIT)
    for at in [68, 84, 52][leg:]:  # the stamps that are still blank
        free |= set(range(at, at + 8))
    assert accepted_flips(Rehearsal(), leg) == free


@pytest.mark.parametrize("leg", [0, 3, len(PATH)])
def test_epic_rejects_a_flipped_bit_outside_its_padding(leg):
    option_length, padding = {43}, set(range(98, 104))
    free = CLASS_FLOW_LABEL_AND_HOP_LIMIT | option_length | padding
    assert accepted_flips(flow_of(is_epic=True), leg) <= free


def test_epic_drops_a_false_proof_at_the_very_satellite():
    flow = flow_of(is_epic=True)
    for hop, satellite in enumerate(PATH):
        flow.carry(edits={0: flipping(8 * (68 + 5 * hop + 2))})
        assert flow.verdict == ("bad-relay-mac", satellite, hop)


def test_epic_cannot_see_a_detour():
    flow = flow_of(is_epic=True)
    flow.carry(legs_us={2: 50 * LEG_US})
    assert flow.verdict == ACCEPTED


@pytest.mark.parametrize("leg", LEGS)
@pytest.mark.parametrize("before_wrap_us", [10**9, 1, *range(0, 5 * LEG_US, LEG_US // 2)])
def test_a_leg_may_take_its_limit_and_not_a_microsecond_more(leg, before_wrap_us):
    flow = Rehearsal(start_us=3 * WRAP_US - before_wrap_us)
    flow.carry(legs_us={leg: LIMIT_US})
    assert flow.verdict == ACCEPTED
    flow.carry(at_us=flow.start_us + 1, legs_us={leg: LIMIT_US + 1})
    assert flow.verdict == ("detour", (4, 6, DST, DST)[leg], leg)


def test_elapsed_time_is_right_across_the_wrap():
    chance = random.Random(1)
    for _ in range(5000):
        start_us = chance.randrange(4) * WRAP_US + chance.randrange(-(10**6), 10**6)
        took_us = chance.choice([chance.randrange(-(2**31), 2**31), chance.randrange(10**6)])
        assert timing.elapsed_us(start_us % WRAP_US, (start_us + took_us) % WRAP_US) == took_us


def test_with_no_limit_only_age_rejects_a_packet():
    flow = Rehearsal()
    flow.open_step(START_US, timing.limit_us(10.0, None))
    flow.carry(legs_us={1: MAX_AGE_US - 3 * LEG_US})
    assert flow.verdict == ACCEPTED
    flow.carry(at_us=START_US + 1, legs_us={1: MAX_AGE_US - 3 * LEG_US + 1})
    assert flow.verdict == ("expired", DST, None)


@pytest.mark.parametrize(("first", "second"), [(LIMIT_US, 1), (1, LIMIT_US)])
def test_a_packet_is_judged_by_the_step_in_which_it_was_sent(first, second):
    flow, boundary_us = Rehearsal(), START_US + STEP_US
    flow.open_step(START_US, first)
    flow.open_step(boundary_us, second)
    for sent_us, limit_us in ((boundary_us - 1, first), (boundary_us, second)):
        flow.carry(at_us=sent_us)
        assert flow.verdict[0] == ("accepted" if limit_us >= LEG_US else "detour")


def test_a_source_sends_nothing_once_its_plans_have_run_out():
    flow = Rehearsal()
    assert flow.send(at_us=START_US + STEP_US) is None
    assert flow.reports[-1][:5] == ["refused", SRC, START_US + STEP_US, DST, "stale-plan"]


@both_schemes
def test_copies_are_rejected_in_any_order_and_originals_never(is_epic):
    flow, chance = flow_of(is_epic), random.Random(2)
    last_leg = len(flow.route.stops)
    packets = []
    for _ in range(200):  # all in one microsecond, and none delivered yet
        packet = flow.send()
        for leg in range(last_leg):
            packet = flow.arrive(leg, packet, START_US + LEG_US)
        packets.append(packet)
    seen = set()
    for packet in chance.choices(packets, k=1000):
        flow.arrive(last_leg, packet, START_US + 2 * LEG_US)
        assert flow.verdict[0] == ("replay" if packet in seen else "accepted")
        seen.add(packet)


def test_a_copy_that_is_stamped_afresh_is_still_a_replay():
    flow = Rehearsal()
    sent = flow.carry()[0]
    flow.carry(at_us=START_US + 100, edits={0: lambda packet: sent})
    assert flow.verdict == ("replay", DST, None)


@both_schemes
@pytest.mark.parametrize("later_us", [MAX_AGE_US + 1, 5 * STEP_US, WRAP_US, 2 * WRAP_US])
def test_a_copy_is_rejected_after_the_destination_has_forgotten_the_original(is_epic, later_us):
    """High orbits keep a path, and so its keys, for longer than the stamps take to wrap."""
    flow = flow_of(is_epic)
    copy = flow.carry()[-2]
    last_leg = len(flow.route.stops)
    flow.open_step(START_US + later_us)
    flow.carry(at_us=START_US + later_us + 1)
    assert flow.verdict == ACCEPTED
    assert flow.arrive(last_leg, copy, START_US + later_us + (last_leg + 1) * LEG_US) is None


@pytest.mark.parametrize("leg", [0, 1])
def test_a_time_moved_forward_fools_the_relay_but_not_the_destination(leg):
    flow = Rehearsal()
    flow.carry(legs_us={leg: 3 * LEG_US}, edits={leg: shifting(leg, 2 * LEG_US)})
    assert flow.verdict[:2] == (("bad-source-mac", "bad-relay-mac")[leg], DST)


@pytest.mark.parametrize(("leg", "reason"), [(0, "bad-relay-mac"), (1, "detour")])
def test_a_laundered_time_is_caught_at_the_destination(leg, reason):
    flow = Rehearsal()
    edits = {leg: shifting(leg, 2 * LEG_US), leg + 1: shifting(leg, -2 * LEG_US)}
    flow.carry(legs_us={leg: 3 * LEG_US}, edits=edits)
    assert flow.verdict == (reason, DST, leg)


@pytest.mark.parametrize("skipped", range(len(STOPS)))
def test_a_skipped_stop_is_named(skipped):
    flow = Rehearsal()
    packet = flow.send()
    for leg in LEGS:
        if packet and leg == skipped:
            packet = packet[:24] + flow.route.labels[leg + 1] + packet[40:]
        elif packet:
            packet = flow.arrive(leg, packet, START_US + leg)
    assert packet is None
    assert (flow.verdict[0], flow.verdict[2]) == ("relay-skipped", skipped)


def test_a_stamp_from_another_packet_is_rejected():
    flow = Rehearsal()
    earlier = flow.carry()[1]
    edits = {1: lambda packet: packet[:68] + earlier[68:76] + packet[76:]}
    flow.carry(at_us=START_US + 1, edits=edits)
    assert flow.verdict == ("bad-relay-mac", DST, 0)


@pytest.mark.parametrize("forger", [4, 6, 8, 5, SRC, OUTSIDER])
def test_only_the_relay_itself_can_make_its_stamp(forger):
    """The forger knows every public value, and derives the key just as the relay does."""
    flow, identity = Rehearsal(), identity_of(forger)
    identity.learn(DST, identity_of(DST).public_key)
    key = identity.key_with(DST, flow.route.purpose(1))

    def stamp_again(packet):
        mac = stop_mac(key, option.decode(packet), START_US + 9000, 4)
        return packet[:68] + option.STAMP.pack(START_US + 9000, mac) + packet[76:]

    flow.carry(edits={1: stamp_again})
    assert flow.verdict == (ACCEPTED if forger == 4 else ("bad-relay-mac", DST, 0))


@pytest.mark.parametrize(
    "change",
    [{"session": SESSION + 1}, {"path": (2, *PATH[1:])}, {"stops": (4, 7, 8)}, {"src": OUTSIDER}],
    ids=lambda change: next(iter(change)),
)
def test_keys_change_with_any_part_of_the_plan(change):
    route, identity = Route(SESSION, SRC, DST, PATH, STOPS), identity_of(4)
    identity.learn(DST, identity_of(DST).public_key)
    purposes = route.purpose(1), route.purpose(2), replace(route, **change).purpose(1), b"probe"
    assert len({identity.key_with(DST, purpose).mac(b"", 32) for purpose in purposes}) == 4


def test_a_packet_moved_to_the_next_session_is_rejected():
    flow = Rehearsal()
    old = flow.send()
    flow.join(replace(flow.route, session=SESSION + 1))
    flow.open_step(START_US)
    flow.carry(edits={0: lambda packet: old[:24] + packet[24:40] + old[40:]})
    assert flow.verdict == ("bad-source-mac", DST, None)


def test_a_node_outside_the_session_stamps_nothing():
    flow = Rehearsal()
    packet = flow.send()
    for node, reason in ((OUTSIDER, "unknown-plan"), (5, "unknown-plan"), (6, "wrong-path")):
        assert flow.nodes[node].handle(packet, LINK_PORT, START_US, 0) is None
        assert flow.verdict == (reason, node, None)


def test_a_packet_that_comes_down_from_another_satellite_is_rejected():
    flow = Rehearsal()
    packet = flow.send()
    for leg in LEGS:
        packet = flow.arrive(leg, packet, START_US, port=LINK_PORT + 2)
    assert flow.verdict == ("wrong-link", DST, None)


@both_schemes
def test_a_packet_without_its_option_is_rejected(is_epic):
    flow = flow_of(is_epic)
    for address in (flow.route.labels[-1], node_address(DST)):
        edits = {len(flow.route.stops): lambda p, to=address: ipv6.without_hop_by_hop(p, to)}
        flow.carry(edits=edits)
        assert flow.verdict == ("no-option", DST, None)


def test_an_icmp_error_is_let_in_only_if_it_quotes_what_the_source_sent():
    flow = Rehearsal()
    sent = flow.send()

    def answer(quote):
        error = icmp.time_exceeded(node_address(5), quote)
        return flow.nodes[SRC].handle(error, LINK_PORT, START_US + LEG_US, 0)

    assert answer(sent) == icmp.time_exceeded(node_address(5), echo_request())
    assert answer(sent[:-1] + b"?") is None
    assert answer(echo_request()) is None
