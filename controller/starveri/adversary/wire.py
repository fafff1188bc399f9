"""One session's checkpoints, run by the agents' own code, with the attacker as all the links."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from starveri.planning.legs import Leg, legs_of
from starveri.planning.plan import Plan
from starveri.scenario.model import MAX_FLIGHT_S
from starveri_agent.constants import AGENT_IFINDEX
from starveri_agent.messages import Join
from starveri_agent.node import Node
from starveri_agent.protocol import icmp, ipv6, option
from starveri_agent.protocol.addresses import UPLINK, is_forwarded_by, node_address
from starveri_agent.protocol.session import Route, SendingRule, Window

_MAX_AGE_US = round(MAX_FLIGHT_S * 1e6)
_SESSION, _SRC, _DST = 1, 100, 101
_PLANNED_IFINDEX, _OTHER_IFINDEX = 200, 202
PING = icmp.build(node_address(_SRC), node_address(_DST), icmp.ECHO_REQUEST, b"a secret payload")


class Shape(NamedTuple):
    """All that the checks can tell apart in a plan, but for its limits."""

    leg_count: int
    has_tunnels: bool  # nobody but its two ends can put a packet onto a ground link


class Wire(Protocol):
    """A version of the protocol. Legs count from 0 here, in the order of the path."""

    def __init__(self, shape: Shape) -> None: ...

    @staticmethod
    def legs(plan: Plan) -> Sequence[Leg]:
        """Those that cross a link."""

    def send(self, limits_us: Sequence[int]) -> tuple[bytes, int]:
        """A new `PING` as it leaves the source under those limits, and the time of that."""

    def arrive(self, leg: int, packet: bytes, at_us: int, by_planned_link: bool) -> bytes | None:
        """What the end of that leg makes of a packet that is labelled for it."""

    def last_satellite_forwards_down(self) -> bool: ...

    def time_offset(self, leg: int) -> int:
        """Where a packet has the time at which that leg began."""


class AgentWire:
    def __init__(self, shape: Shape) -> None:
        path = tuple(range(1, shape.leg_count))
        leg_ends = path[1:] or path
        self._route = route = Route(_SESSION, _SRC, _DST, path, leg_ends, shape.has_tunnels)
        self._is_one_satellite = len(path) == 1
        self._numbers = [UPLINK, *range(self._is_one_satellite, len(leg_ends) + 1)]
        self._nodes = [Node(number, lambda report: None) for number in (_SRC, *path, _DST)]
        hub = self._nodes[-1].identity
        for node in self._nodes[:-1]:
            hub.learn(node.identity.node, node.identity.public_key)
            node.identity.learn(hub.node, hub.public_key)
        for node in self._nodes:
            node.join(Join(node.identity.node, route, None, _PLANNED_IFINDEX, _MAX_AGE_US))
        self._now_us = 0

    @staticmethod
    def legs(plan: Plan) -> Sequence[Leg]:
        return [leg for leg in legs_of(plan) if len(leg.nodes) > 1]

    def send(self, limits_us: Sequence[int]) -> tuple[bytes, int]:
        now_us = self._now_us = self._now_us + 10 * _MAX_AGE_US
        uplink_us, *later_us = limits_us
        window = Window(now_us, now_us + 1, (uplink_us, *[0] * self._is_one_satellite, *later_us))
        for node in self._nodes:
            node.add_window(_SESSION, window, now_us)
        self._nodes[0].add_sending_rule(_DST, SendingRule(now_us, now_us + 1, _SESSION), now_us)
        sent = self._nodes[0].handle(PING, AGENT_IFINDEX, now_us, 0)
        assert sent
        return sent, now_us

    def arrive(self, leg: int, packet: bytes, at_us: int, by_planned_link: bool) -> bytes | None:
        labelled = ipv6.readdressed(packet, self._route.label(self._numbers[leg]))
        ifindex = _PLANNED_IFINDEX if by_planned_link else _OTHER_IFINDEX
        return self._nodes[leg + 1].handle(labelled, ifindex, at_us, 0)

    def last_satellite_forwards_down(self) -> bool:
        return is_forwarded_by(self._route.path[-1], self._route.labels[-1])

    def time_offset(self, leg: int) -> int:
        return option.time_offset(self._numbers[leg] - UPLINK, len(self._route.leg_ends) - 1)
