"""The compiled core and its Python reference get the same packets, and must say the same."""

import random
from collections import Counter

import pytest

from starveri_agent.constants import AGENT_IFINDEX
from starveri_agent.core.binding import OUTCOMES, CompiledNode
from starveri_agent.messages import Join, PacketReport
from starveri_agent.node import Node
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.addresses import UPLINK, Label, label_address, node_address
from starveri_agent.protocol.session import SendingRule, Window
from tests.agent.protocol import rehearsal
from tests.agent.protocol.rehearsal import DST, LINK_IFINDEX, SESSION, SRC, STEP_US, Rehearsal

SHAPES = [  # where legs end, and the path
    ((3,), (3,)),
    ((4,), (3, 4)),
    ((5, 8), (3, 4, 5, 6, 7, 8)),
    ((4, 6, 8), (3, 4, 5, 6, 7, 8)),
    (tuple(range(21, 36)), tuple(range(20, 36))),
]


class Twins:
    """Looks like one node. Whatever is asked of it is asked of both, and their answers compared."""

    def __init__(self, number, report):
        self._reports, self._report = ([], []), report
        kinds = zip((Node, CompiledNode), self._reports, strict=True)
        self.reference, self.compiled = (kind(number, reports.append) for kind, reports in kinds)

    def __del__(self):
        self.compiled.close()

    @property
    def identity(self):
        return self.reference.identity

    @identity.setter
    def identity(self, identity):
        self.reference.identity = self.compiled.identity = identity

    def __getattr__(self, name):
        def call(*arguments):
            expected = getattr(self.reference, name)(*arguments)
            assert getattr(self.compiled, name)(*arguments) == expected, (name, arguments)
            assert self._reports[1] == self._reports[0], (name, arguments)
            while self._reports[0]:
                self._report(self._reports[0].pop())
            self._reports[1].clear()
            return expected

        return call


@pytest.fixture(autouse=True)
def twins(monkeypatch):
    monkeypatch.setattr(rehearsal, "Node", Twins)


def program_packet(draw):
    size = draw.choice([0, 1, 7, 55, 56, 64, 1460, draw.randrange(1461)])
    kind = draw.choice([6, 17, 58, 44, 253, 254])
    return ipv6.build(node_address(SRC), node_address(DST), kind, draw.randbytes(size))


def damaged(draw, packet, flow):
    """By an attacker who knows the format, or by one who does not."""
    changed = bytearray(packet)
    match draw.randrange(9):
        case 0:
            changed[draw.randrange(len(packet))] ^= 1 << draw.randrange(8)
        case 1:
            changed[draw.randrange(min(len(packet), 110))] = draw.choice([0, 1, 20, 36, 253, 255])
        case 2:
            del changed[draw.randrange(min(len(packet), 130)) :]
        case 3:
            changed += draw.randbytes(draw.randint(1, 20))
        case 4:
            at = draw.randrange(44, min(len(packet), 110) - 3, 4)
            changed[at : at + draw.choice([4, 8])] = bytes(4) * draw.choice([1, 2])
        case 5:
            changed[ipv6.DESTINATION] = flow.route.label(draw.choice([*flow.ends]))
        case 6:
            label = Label(
                draw.choice([*flow.nodes]), draw.randint(-2, 17), draw.choice([SESSION, 9])
            )
            changed[ipv6.DESTINATION] = label_address(label, DST)
        case 7:
            return ipv6.without_hop_by_hop(packet, packet[ipv6.DESTINATION])
        case 8:  # another number of relays, with lengths that agree
            eights = 2 * draw.randint(1, 4)
            changed[41], changed[43] = eights, 8 * eights + 4
    if len(changed) >= 40 and draw.random() < 0.9:
        changed[4:6] = (len(changed) - 40).to_bytes(2)
    return bytes(changed)


def play(draw, flow, now_us):
    packet = flow.nodes[SRC].handle(program_packet(draw), AGENT_IFINDEX, now_us, 0)
    for node in flow.ends.values():
        if packet is None:
            return
        leg_us = draw.choice([100, 100, 100, 14_999, 15_000])
        now_us += draw.choice([15_001, -5, 2 * STEP_US]) if draw.random() < 0.03 else leg_us
        while draw.random() < 0.3:
            target = draw.choice([node, node, node, *flow.nodes])
            ifindex = draw.choice([LINK_IFINDEX] * 8 + [AGENT_IFINDEX, 202])
            onward = flow.nodes[target].handle(damaged(draw, packet, flow), ifindex, now_us, 0)
            if onward and target == node != DST and onward[6] == 0 and draw.random() < 0.5:
                packet = onward
                break
        else:
            waited_us, earlier = draw.randrange(50), packet
            packet = flow.nodes[node].handle(packet, LINK_IFINDEX, now_us + waited_us, waited_us)
            if node == DST and draw.random() < 0.3:
                flow.nodes[node].handle(earlier, LINK_IFINDEX, now_us + draw.randrange(99), 0)


@pytest.mark.parametrize("encrypts", [False, True])
def test_honest_attacked_and_mutated_packets_get_the_same_bytes_and_verdicts(encrypts):
    outcomes = Counter()
    for seed, (leg_ends, path) in enumerate(4 * SHAPES):
        draw = random.Random(seed)
        start_us = draw.choice([10**7, 2**32 - STEP_US // 2, 2**40])
        settings = {"encrypts": encrypts, "guards_downlink": seed % 2 == 1}
        flow = Rehearsal(leg_ends, path, start_us=start_us, **settings)
        for step in range(3):
            flow.open_step(start_us + step * STEP_US)
            for now_us in sorted(draw.choices(range(0, STEP_US + 40_000, 500), k=60)):
                play(draw, flow, start_us + step * STEP_US + now_us)
        flow.nodes[DST].leave(SESSION)
        play(draw, flow, start_us + 2 * STEP_US)
        outcomes.update(
            r.outcome if isinstance(r, PacketReport) else r.reason for r in flow.reports
        )
    assert outcomes["accepted"] > 500
    assert outcomes.keys() >= {*OUTCOMES[4:], "stale-plan", "no-flow"} - {"bad-probe"}


def test_the_replay_window_remembers_thousands_that_come_out_of_order():
    flow, draw = Rehearsal((3,), (3,)), random.Random(0)
    for step in range(3):
        from_us = flow.start_us + step * STEP_US
        flow.open_step(from_us, limit_us=10**6)
        down = [flow.arrive(UPLINK, flow.send(at_us=t), t) for t in range(from_us, from_us + 900)]
        for packet in draw.sample(2 * down, 1800):
            flow.arrive(1, packet, from_us + draw.randrange(900, 2000))
    outcomes = Counter(report.outcome for report in flow.reports)
    assert outcomes == {"sent": 2700, "accepted": 2700, "replay": 2700}


def test_a_packet_in_time_on_every_leg_still_expires():
    flow = Rehearsal((3,), (3,))
    flow.open_step(flow.start_us, limit_us=2**32 - 1)
    flow.carry(legs_us={UPLINK: 600_000, 1: 400_001})
    assert flow.verdict[0] == "expired"


@pytest.mark.parametrize("size", [0, 16, 17, 100])
def test_a_payload_that_was_not_sealed_is_refused_even_with_true_macs(size):
    flow = Rehearsal(encrypts=True)
    flow.nodes[SRC].join(Join(SRC, flow.route, None, 0, 10**6, encrypts=False))
    flow.open_step(flow.start_us)
    flow.carry(ipv6.build(node_address(SRC), node_address(DST), 254, bytes(size)))
    assert flow.verdict == ("bad-source-mac", DST, None)


def test_a_time_that_a_dishonest_relay_let_pass_is_caught_at_the_destination():
    flow = Rehearsal()
    window = Window(flow.start_us, flow.start_us + STEP_US, (10**6,) * 5)
    flow.nodes[4].add_window(SESSION, window, flow.start_us)
    flow.carry(legs_us={0: 15_001})
    assert flow.verdict == ("detour", DST, 0)


def test_a_source_paces_alike_and_keeps_to_its_rate_and_its_buffer():
    flow, draw = Rehearsal(), random.Random(0)
    rule = SendingRule(flow.start_us, flow.start_us + STEP_US, SESSION, 4_000_000, 70, 25_000)
    flow.nodes[SRC].add_sending_rule(DST, rule, flow.start_us)
    free_us, refused = 0, 0
    for now_us in range(flow.start_us, flow.start_us + STEP_US, 1000):
        packet = program_packet(draw)
        due_us, takes_us = flow.nodes[SRC].pace(packet, now_us), 4 * (len(packet) + 70)
        assert (due_us is None) == (max(free_us - now_us, 0) + takes_us > 100_000)
        if due_us is None:
            refused += 1
        else:
            assert due_us == max(free_us, now_us)
            free_us = due_us + takes_us
    assert [report.reason for report in flow.reports] == ["link-full"] * refused != []
