"""What must hold for any bytes at all. The seeded tests and the fuzzer check the same."""

from contextlib import suppress
from dataclasses import replace
from unittest.mock import patch

from msgspec import msgpack

from starveri_agent.messages import Report
from starveri_agent.protocol import icmp, option, probe
from starveri_agent.protocol.addresses import node_address
from starveri_agent.protocol.verdict import RejectedError
from tests.agent.protocol import rehearsal
from tests.agent.protocol.rehearsal import (
    DST,
    LEG_ENDS,
    LEG_US,
    LINK_IFINDEX,
    PATH,
    SRC,
    START_US,
    Rehearsal,
)


def check_option_parser(packet):
    """What it accepts has one spelling: writing the fields again gives the same bytes."""
    with suppress(RejectedError):
        auth = option.decode(packet)
        header = option.encode(auth.next_header, *auth.stamps[0], option.blank_slots(auth.relays))
        again = bytearray(packet[:40] + header + auth.payload)
        for index, stamp in enumerate(auth.stamps):
            option.put_stamp(again, index, len(auth.relays), *stamp)
        assert again == packet


def check_probe_parser(packet):
    with suppress(RejectedError):
        read = probe.decode(packet)
        assert b"".join(node.to_bytes(2) for node in read.path) == packet[56:-8]
        assert {read.node_after(read.crossed - 1), read.node_after(read.crossed)} <= {*read.path}


class Target:
    """Nodes in the middle of a flow, and a true packet of each kind that they can meet."""

    def __init__(self, is_epic, encrypts=False):
        self._is_epic = is_epic
        self.flow = flow = Rehearsal(
            PATH if is_epic else LEG_ENDS, is_epic=is_epic, encrypts=encrypts
        )
        if encrypts:  # a session has one setting, so another target's true packets are false here
            flow.join(replace(flow.route, session=rehearsal.SESSION + 1))
            flow.open_step(START_US)
        *on_legs, self._sent = flow.carry()
        with patch("starveri_agent.node.token_bytes", bytes):  # so that saved inputs stay true
            probes, _ = flow.walk_probe(PATH[:3])
        self._probes = {packet[40:] for packet in probes}
        error = icmp.time_exceeded(node_address(PATH[0]), on_legs[0])
        self.samples = [  # each with its node, ifindex and time
            (self._sent, SRC, rehearsal.AGENT_IFINDEX, START_US),
            (error, SRC, LINK_IFINDEX, START_US + LEG_US),
            *(
                (packet, node, LINK_IFINDEX, START_US + (leg + 1) * LEG_US)
                for leg, (packet, node) in enumerate(zip(on_legs, flow.ends.values(), strict=True))
            ),
            *(
                (packet, node, LINK_IFINDEX, START_US)
                for packet, node in zip(probes, (4, 5, 4, 3), strict=True)
            ),
        ]
        flow.join(flow.route, is_epic)  # forget the packet, so that it is no replay
        flow.open_step(START_US)

    def check(self, packet, node, ifindex, now_us):
        """Nothing raises, nothing is dropped in silence, and nothing false is let in."""
        check_option_parser(packet)
        check_probe_parser(packet)
        flow = self.flow
        flow.reports.clear()
        onward = flow.nodes[node].handle(packet, ifindex, now_us, 0)
        assert msgpack.decode(msgpack.encode(flow.reports), type=list[Report]) == flow.reports
        assert onward is not None or flow.reports
        if onward is None or ifindex == rehearsal.AGENT_IFINDEX:
            return onward
        assert int.from_bytes(onward[4:6]) == len(onward) - 40
        if packet[6] == probe.NEXT_HEADER:
            assert packet[40:] in self._probes
        elif node == DST:
            assert (onward[6], onward[8:]) == (self._sent[6], self._sent[8:])
            flow.join(flow.route, self._is_epic)
            flow.open_step(START_US)
        elif node == SRC:
            assert onward[40] == icmp.TIME_EXCEEDED and onward[48 + 8 :] == self._sent[8:]
        return onward
