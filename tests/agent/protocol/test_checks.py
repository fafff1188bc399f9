"""What relays and the destination accept, and why they reject the rest."""

import random
from dataclasses import replace
from itertools import combinations
from unittest.mock import ANY

import pytest

from starveri_agent.messages import RefusalReport
from starveri_agent.protocol import icmp, ipv6, option, timing
from starveri_agent.protocol.addresses import (
    UPLINK,
    Label,
    is_forwarded_by,
    label_address,
    node_address,
)
from starveri_agent.protocol.session import Route
from starveri_agent.protocol.starveri import checkpoint_mac, digest_of
from tests.agent.protocol.rehearsal import (
    DST,
    LEG_ENDS,
    LEG_US,
    LIMIT_US,
    LINK_IFINDEX,
    MAX_AGE_US,
    OUTSIDER,
    PATH,
    SESSION,
    SRC,
    START_US,
    STEP_US,
    Rehearsal,
    echo_request,
    identity_of,
)

WRAP_US = 2**32
LEGS = range(UPLINK, len(LEG_ENDS) + 1)
WAY_DOWN = LEGS[-1]
ACCEPTED = ("accepted", DST, None)
both_schemes = pytest.mark.parametrize("is_epic", [False, True], ids=["starveri", "epic"])


def flow_of(is_epic, **options):
    return Rehearsal(PATH if is_epic else LEG_ENDS, is_epic=is_epic, **options)


def flipping(bit):
    def edit(packet):
        return (int.from_bytes(packet) ^ 1 << 8 * len(packet) - 1 - bit).to_bytes(len(packet))

    return edit


def shifting(leg, by_us):
    """The time at which a leg began."""

    def edit(packet):
        at = option.time_offset(leg - UPLINK, len(LEG_ENDS) - 1)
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
    # What the first satellite, each relay and the last satellite write. The first one's MAC lies
    # in the last one's place, so it matters only on its way to the next stamp and is then free.
    written = [{*range(92, 96), *range(56, 60)}, range(68, 76), range(84, 92), range(52, 56)]
    free = free.union(*written[leg - UPLINK :], range(56, 60) if 0 < leg < WAY_DOWN else ())
    assert accepted_flips(Rehearsal(), leg) == free


@pytest.mark.parametrize("leg", [0, 3, len(PATH)])
def test_epic_rejects_a_flipped_bit_outside_its_padding(leg):
    option_length, padding = {46}, set(range(101, 104))
    free = CLASS_FLOW_LABEL_AND_HOP_LIMIT | option_length | padding
    assert accepted_flips(flow_of(is_epic=True), leg) <= free


def test_epic_drops_a_false_proof_at_the_very_satellite():
    flow = flow_of(is_epic=True)
    for hop, satellite in enumerate(PATH):
        flow.carry(edits={0: flipping(8 * (71 + 5 * hop + 2))})
        assert flow.verdict == ("bad-relay-mac", satellite, hop)


def test_epic_cannot_see_a_detour():
    flow = flow_of(is_epic=True)
    flow.carry(legs_us={2: 50 * LEG_US})
    assert flow.verdict == ACCEPTED


@pytest.mark.parametrize("leg", LEGS)
@pytest.mark.parametrize("before_wrap_us", [10**9, 1, *range(0, 6 * LEG_US, LEG_US // 2)])
def test_a_leg_may_take_its_limit_and_not_a_microsecond_more(leg, before_wrap_us):
    flow = Rehearsal(start_us=3 * WRAP_US - before_wrap_us)
    flow.carry(legs_us={leg: LIMIT_US})
    assert flow.verdict == ACCEPTED
    flow.carry(at_us=flow.start_us + 1, legs_us={leg: LIMIT_US + 1})
    assert flow.verdict == ("detour", (3, 4, 6, DST, DST)[leg - UPLINK], leg)


def test_elapsed_time_is_right_across_the_wrap():
    chance = random.Random(1)
    for _ in range(5000):
        start_us = chance.randrange(4) * WRAP_US + chance.randrange(-(10**6), 10**6)
        took_us = chance.choice([chance.randrange(-(2**31), 2**31), chance.randrange(10**6)])
        assert timing.elapsed_us(start_us % WRAP_US, (start_us + took_us) % WRAP_US) == took_us


def test_with_no_limit_only_age_rejects_a_packet():
    flow = Rehearsal()
    flow.open_step(START_US, timing.limit_us(10.0, None))
    flow.carry(legs_us={1: MAX_AGE_US - 4 * LEG_US})
    assert flow.verdict == ACCEPTED
    flow.carry(at_us=START_US + 1, legs_us={1: MAX_AGE_US - 4 * LEG_US + 1})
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
    assert flow.reports[-1] == RefusalReport(SRC, START_US + STEP_US, DST, "stale-plan", ANY)


@both_schemes
def test_copies_are_rejected_in_any_order_and_originals_never(is_epic):
    flow, chance = flow_of(is_epic), random.Random(2)
    last_leg = len(flow.route.leg_ends)
    packets = []
    for _ in range(200):  # all in one microsecond, and none delivered yet
        packet = flow.send()
        for leg in list(flow.ends)[:-1]:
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
    flow.carry(at_us=START_US + 100, edits={UPLINK: lambda packet: sent})
    assert flow.verdict == ("replay", DST, None)


@both_schemes
@pytest.mark.parametrize("later_us", [MAX_AGE_US + 1, 5 * STEP_US, WRAP_US, 2 * WRAP_US])
def test_a_copy_is_rejected_after_the_destination_has_forgotten_the_original(is_epic, later_us):
    """High orbits keep a path, and so its keys, for longer than the stamps take to wrap."""
    flow = flow_of(is_epic)
    copy = flow.carry()[-2]
    last_leg = len(flow.route.leg_ends)
    flow.open_step(START_US + later_us)
    flow.carry(at_us=START_US + later_us + 1)
    assert flow.verdict == ACCEPTED
    assert flow.arrive(last_leg, copy, START_US + later_us + len(flow.ends) * LEG_US) is None


@pytest.mark.parametrize("leg", [UPLINK, 0, 1])
def test_a_time_moved_forward_fools_the_relay_but_not_the_destination(leg):
    flow = Rehearsal()
    flow.carry(legs_us={leg: 3 * LEG_US}, edits={leg: shifting(leg, 2 * LEG_US)})
    assert flow.verdict[:2] == ("bad-source-mac" if leg == UPLINK else "bad-relay-mac", DST)


@pytest.mark.parametrize("leg", [UPLINK, 0, 1])
def test_a_laundered_time_is_caught_at_the_destination(leg):
    """The deceived checkpoint's MAC covers the false time."""
    flow = Rehearsal()
    edits = {leg: shifting(leg, 2 * LEG_US), leg + 1: shifting(leg, -2 * LEG_US)}
    flow.carry(legs_us={leg: 3 * LEG_US}, edits=edits)
    assert flow.verdict == ("bad-relay-mac", DST, max(leg, 0))


@pytest.mark.parametrize("skipped", LEGS[:-1])
def test_a_skipped_stop_is_named(skipped):
    flow = Rehearsal()
    packet = flow.send()
    for leg in LEGS:
        if packet and leg == skipped:
            packet = packet[:24] + flow.route.labels[leg + 1] + packet[40:]
        elif packet:
            packet = flow.arrive(leg, packet, START_US + 2 + leg)
    assert packet is None
    assert flow.verdict == ("relay-skipped", (4, 6, DST, DST)[skipped - UPLINK], skipped)


def test_a_skipped_first_satellite_is_named_when_there_is_no_relay():
    flow = Rehearsal(leg_ends=PATH[-1:])
    stamped = flow.arrive(0, ipv6.readdressed(flow.send(), flow.route.label(0)), START_US)
    assert flow.arrive(1, stamped, START_US) is None
    assert flow.verdict == ("relay-skipped", DST, UPLINK)


@pytest.mark.parametrize("leg_ends", [LEG_ENDS, LEG_ENDS[1:], LEG_ENDS[2:]], ids=len)
def test_a_payload_that_misses_any_checkpoint_is_rejected(leg_ends):
    def blank(packet):
        return packet[:-8] + bytes(8)

    def whole(packet):
        return packet[:-8] + echo_request()[-8:]

    flow = Rehearsal(leg_ends)
    for index, (taken, put_back) in enumerate(combinations(flow.ends, 2)):
        flow.carry(at_us=START_US + index, edits={taken: blank, put_back: whole})
        assert flow.verdict == ("bad-relay-mac", DST, max(taken, 0))


def test_stamps_cannot_be_collected_out_of_order():
    """Else a copy could fetch the second relay's stamp early, by a way of its own."""
    flow = Rehearsal()
    _, from_first, from_relay, *_ = flow.carry()
    flow.join(flow.route)
    flow.open_step(START_US)
    guess = (
        from_relay[:72] + b"\1\2\3\4" + from_relay[76:]
    )  # the right time, before its MAC is known
    early = flow.arrive(1, guess, START_US + 3 * LEG_US)
    fixed = early[:72] + flow.arrive(0, from_first, START_US + 2 * LEG_US)[72:76] + early[76:]
    flow.arrive(3, flow.arrive(2, fixed, START_US + 4 * LEG_US), START_US + 5 * LEG_US)
    assert flow.verdict == ("bad-relay-mac", DST, 1)


def test_a_relay_that_is_shown_another_step_s_time_does_not_get_the_last_word():
    flow = Rehearsal()
    flow.open_step(START_US + STEP_US, 10 * LIMIT_US)
    edits = {1: shifting(UPLINK, STEP_US), 2: shifting(UPLINK, -STEP_US)}
    flow.carry(legs_us={1: 2 * LIMIT_US}, edits=edits)
    assert flow.verdict == ("detour", DST, 1)


def test_one_satellite_makes_the_first_stamp_and_the_last():
    flow = Rehearsal((3,), (3,))
    _, coming_down, delivered = flow.carry()
    assert option.decode(coming_down).times_us == [START_US, *[START_US + LEG_US] * 2]
    assert (delivered[7], delivered[8:]) == (254, echo_request()[8:])
    for leg in flow.ends:
        flow.carry(at_us=START_US + 2 + leg, legs_us={leg: LIMIT_US + 1})
        assert flow.verdict == ("detour", flow.ends[leg], leg)


def test_a_stamp_from_another_packet_is_rejected():
    flow = Rehearsal()
    earlier = flow.carry()[2]
    edits = {1: lambda packet: packet[:68] + earlier[68:76] + packet[76:]}
    flow.carry(at_us=START_US + 1, edits=edits)
    assert flow.verdict == ("bad-relay-mac", DST, 0)


@pytest.mark.parametrize("forger", [4, 3, 6, 8, 5, SRC, OUTSIDER])
def test_only_the_relay_itself_can_make_its_stamp(forger):
    """The forger knows every public value, and derives the key just as the relay does."""
    flow, identity = Rehearsal(), identity_of(forger)
    identity.learn(DST, identity_of(DST).public_key)
    key = identity.key_with(DST, flow.route.purpose(2))

    def stamp_again(packet):
        auth, time_us = option.decode(packet), START_US + 19_000
        mac = checkpoint_mac(key, digest_of(auth), auth.stamps[1], time_us)
        return packet[:68] + time_us.to_bytes(4) + mac + packet[76:]

    flow.carry(edits={1: stamp_again})
    assert flow.verdict == (ACCEPTED if forger == 4 else ("bad-relay-mac", DST, 0))


@pytest.mark.parametrize(
    "change",
    [
        {"session": SESSION + 1},
        {"path": (2, *PATH[1:])},
        {"leg_ends": (4, 7, 8)},
        {"src": OUTSIDER},
    ],
    ids=lambda change: next(iter(change)),
)
def test_keys_change_with_any_part_of_the_plan(change):
    route, identity = Route(SESSION, SRC, DST, PATH, LEG_ENDS), identity_of(4)
    identity.learn(DST, identity_of(DST).public_key)
    purposes = route.purpose(1), route.purpose(2), replace(route, **change).purpose(1), b"probe"
    assert len({identity.key_with(DST, purpose).mac(b"", 32) for purpose in purposes}) == 4


def test_a_packet_moved_to_the_next_session_is_rejected():
    flow = Rehearsal()
    old = flow.send()
    flow.join(replace(flow.route, session=SESSION + 1))
    flow.open_step(START_US)
    flow.carry(edits={UPLINK: lambda packet: old[:24] + packet[24:40] + old[40:]})
    assert flow.verdict == ("bad-source-mac", DST, None)


def test_a_node_outside_the_session_stamps_nothing():
    flow = Rehearsal()
    packet = flow.send()
    for node, reason in ((OUTSIDER, "unknown-plan"), (5, "unknown-plan"), (6, "wrong-path")):
        assert flow.nodes[node].handle(packet, LINK_IFINDEX, START_US, 0) is None
        assert flow.verdict == (reason, node, None)


@pytest.mark.parametrize("astray", LEGS)
def test_the_two_ground_links_take_packets_from_their_planned_ends_alone(astray):
    flow = Rehearsal()
    packet = flow.send()
    for leg in LEGS:
        packet = packet and flow.arrive(leg, packet, START_US, LINK_IFINDEX + 2 * (leg == astray))
    is_on_ground = astray in (UPLINK, WAY_DOWN)
    assert flow.verdict == (("wrong-link", flow.ends[astray], None) if is_on_ground else ACCEPTED)


@pytest.mark.parametrize("is_untimed", [False, True])
def test_the_last_satellite_forwards_nothing_onto_an_untimed_way_down(is_untimed):
    flow = Rehearsal(guards_downlink=is_untimed)
    coming_down = flow.carry()[-2]
    assert flow.verdict == ACCEPTED
    takers = [s for s in (*PATH, OUTSIDER) if not is_forwarded_by(s, coming_down[24:40])]
    assert takers == [PATH[-1]] * is_untimed
    assert [s for s in PATH if not is_forwarded_by(s, flow.route.label(0))] == [LEG_ENDS[0]]
    assert flow.nodes[PATH[-1]].handle(coming_down, LINK_IFINDEX, START_US, 0) is None
    assert flow.verdict == ("wrong-link", PATH[-1], None)


@both_schemes
@pytest.mark.parametrize("leg", [-2, 0, 99])
def test_a_label_that_the_plan_does_not_have_is_rejected(is_epic, leg):
    flow = flow_of(is_epic)
    label = label_address(Label(6, leg, SESSION), DST)
    assert (
        flow.nodes[6].handle(ipv6.readdressed(flow.send(), label), LINK_IFINDEX, START_US, 0)
        is None
    )
    assert flow.verdict == ("wrong-path", 6, None)


@both_schemes
def test_a_packet_without_its_option_is_rejected(is_epic):
    flow = flow_of(is_epic)
    for address in (flow.route.labels[-1], node_address(DST)):
        edits = {len(flow.route.leg_ends): lambda p, to=address: ipv6.without_hop_by_hop(p, to)}
        flow.carry(edits=edits)
        assert flow.verdict == ("no-option", DST, None)


@pytest.mark.parametrize("encrypts", [False, True])
def test_an_icmp_error_is_let_in_only_if_it_quotes_what_the_source_sent(encrypts):
    flow = Rehearsal(encrypts=encrypts)
    sent = flow.send()

    def answer(quote):
        error = icmp.time_exceeded(node_address(5), quote)
        return flow.nodes[SRC].handle(error, LINK_IFINDEX, START_US + LEG_US, 0)

    assert answer(sent) == icmp.time_exceeded(node_address(5), echo_request())
    assert answer(flipping(8 * len(sent) - 1)(sent)) is None
    assert answer(echo_request()) is None
