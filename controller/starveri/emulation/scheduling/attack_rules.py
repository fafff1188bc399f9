"""Turns an attack's reroute, taps and copies into rules for the host, and works its taps."""

from collections.abc import Callable, Iterator
from itertools import count, pairwise

from starveri.emulation.attacks.copies import copy_address
from starveri.emulation.attacks.sabotage import Tap
from starveri.emulation.host.interface import (
    ANNOUNCE_METRIC,
    ArrivalRoute,
    Bounce,
    Intercept,
    Pair,
    Rule,
    StaticRoute,
    pair,
)
from starveri.emulation.scheduling.nodes import Nodes, Path
from starveri.emulation.scheduling.session import LiveDetour, Session
from starveri.emulation.scheduling.topology import Topology
from starveri.errors import InputError
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.addresses import UPLINK, probe_address
from starveri_agent.protocol.session import Route


class AttackRules:
    def __init__(self, nodes: Nodes, topology: Topology) -> None:
        self._nodes, self._topology = nodes, topology
        self._taps: dict[int, tuple[Tap, Route]] = {}
        self._tap_ids = count()

    def check(self, session: Session, in_view: Callable[[Pair], bool]) -> None:
        """Refuse what no attacker could do, before anything is changed."""
        legs = [tap.leg for tap in session.taps] + ([session.detour.leg] if session.detour else [])
        if not session.paths.keys() >= set(legs):
            raise InputError(
                f"the attack names a leg outside 0 to {max(session.paths)} (-1 is the uplink)."
            )

        def is_walk(nodes: Path) -> bool:
            hops = [pair(*hop) for hop in pairwise(nodes)]
            return all(self._topology.is_in_grid(hop) or in_view(hop) for hop in hops)

        if session.detour:
            leg, nodes, *_ = session.detour
            planned, route = session.paths[leg], session.route
            starts = {planned[0], route.src} if leg == 0 else {planned[0]}
            if nodes[0] not in starts or nodes[-1] != planned[-1] or not is_walk(nodes):
                raise InputError(f"the attack's reroute is no walk between the ends of leg {leg}.")
            if leg == UPLINK and route.guards_downlink and nodes[-2] == route.src:
                raise InputError(
                    "the attack's reroute enters an untimed uplink, which is a tunnel."
                )
        if session.advertiser is not None:
            walk = session.detour.nodes[:-1] if session.detour else ()
            if session.advertiser not in walk or max(walk) >= self._nodes.router_count:
                raise InputError("the attack's advertiser is not on a reroute between satellites.")
        for tap in session.taps:
            along, end = tap.copy_along, session.paths[tap.leg][-1]
            is_in_space = max(along, default=0) < self._nodes.router_count
            if along and not (along[0] == end and is_in_space and is_walk(along)):
                raise InputError(
                    f"the attack's copies take no walk of satellites from the end of leg {tap.leg}."
                )

    def of(self, session: Session) -> Iterator[Rule]:
        route = session.route
        if session.advertiser is not None:
            yield from _of_lie(session, session.advertiser)
        elif session.detour and session.detour.nodes[1:]:
            yield from self._of_detour(session.detour, session)
        for index, tap in enumerate(session.taps):
            for node, following in pairwise(tap.copy_along):
                yield StaticRoute(node, copy_address(route, tap), following)
            leg, nodes = tap.leg, session.paths[tap.leg]
            if session.tap_links:
                nodes = session.tap_links[index]
            elif session.detour and session.detour.leg == leg and not tap.takes_probes:
                nodes = session.detour.nodes
            if len(nodes) == 1:  # one satellite is the whole path, so the link before is the uplink
                leg, nodes = UPLINK, session.paths[UPLINK]
            address = probe_address(nodes[-1]) if tap.takes_probes else session.address(leg)
            yield self._intercept(tap, route, nodes[-2:], address)

    def forget(self, session: Session) -> None:
        if session.sabotage:
            self._taps = {i: tap for i, tap in self._taps.items() if tap[1] is not session.route}

    def replacements(self, tap_id: int, packet: bytes) -> list[bytes]:
        """What the attacker sends in place of a packet that a tap took."""
        if not (placed := self._taps.get(tap_id)):  # its session has just ended
            return []
        tap, route = placed
        copies = [ipv6.readdressed(packet, copy_address(route, tap))] if tap.copy_along else []
        return [*tap.edit(packet, route), *copies]

    def _of_detour(self, detour: LiveDetour, session: Session) -> Iterator[Rule]:
        leg, nodes, first_leg, came_from = detour
        label = session.address(leg)
        first_label = label if first_leg is None else session.address(first_leg)
        yield ArrivalRoute(nodes[0], first_label, came_from, nodes[1])
        # A detour can pass a satellite twice, so it is routed by where the packet comes from.
        for before, node, following in zip(nodes, nodes[1:], nodes[2:], strict=False):
            yield ArrivalRoute(node, label, before, following)
            if node in self._nodes.places and session.scheme != "unverified":
                yield Bounce(node, label, before)
        if first_leg is not None:  # the nodes that would give it its label are passed by
            relabel = Tap(first_leg, lambda packet, _: [ipv6.readdressed(packet, label)])
            yield self._intercept(relabel, session.route, nodes[:2], first_label)

    def _intercept(self, tap: Tap, route: Route, link: Path, address: bytes) -> Intercept:
        tap_id = next(self._tap_ids)
        self._taps[tap_id] = tap, route
        return Intercept(link[0], address, link[1], tap_id, tap.hold_ms)


def _of_lie(session: Session, advertiser: int) -> Iterator[Rule]:
    """All others now lead to the advertiser, so it needs a way on that does not ask them."""
    assert session.detour
    address, nodes = session.false_address, session.detour.nodes
    onward = nodes[nodes.index(advertiser) :]
    if session.scheme == "unverified":
        onward += (session.route.dst,)
    yield StaticRoute(advertiser, address, onward[1], ANNOUNCE_METRIC)
    for before, node, following in zip(onward, onward[1:], onward[2:], strict=False):
        yield ArrivalRoute(node, address, before, following)
