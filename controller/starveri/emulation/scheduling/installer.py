"""Puts a session into the network: ground links, routes, keys, and an attack's rules."""

import secrets
from collections.abc import Iterator, Mapping
from itertools import pairwise

from starveri.emulation.host.interface import Host, Pair, StaticRoute, pair
from starveri.emulation.scheduling.attack_rules import AttackRules
from starveri.emulation.scheduling.clock import MAX_FLIGHT_US
from starveri.emulation.scheduling.nodes import Nodes
from starveri.emulation.scheduling.outbox import Outbox
from starveri.emulation.scheduling.session import Session
from starveri.emulation.scheduling.topology import Topology
from starveri.emulation.schemes import baseline_of, is_hop_by_hop
from starveri.scenario.model import Scenario
from starveri_agent.messages import Join, Leave
from starveri_agent.protocol.addresses import node_address

_OLDEST_METRIC = 2**32 - 1
_CHOSEN_METRIC = 1


class Installer:
    def __init__(
        self, host: Host, nodes: Nodes, topology: Topology, outbox: Outbox, scenario: Scenario
    ) -> None:
        self.used_nodes: set[int] = set()
        self.attack_rules = AttackRules(nodes, topology)
        self._host, self._topology, self._outbox = host, topology, outbox
        self._encrypts, self._has_daemons = scenario.verification.encrypt, bool(scenario.routing)
        self._next_hops: dict[tuple[int, int], int] = {}  # the user's, by node and destination

    def install(self, session: Session, ground_delays_ms: Mapping[Pair, float]) -> None:
        """The delays are of every ground link that is in view."""
        self.used_nodes |= session.nodes
        session.has_chosen_hops = any(dst == session.route.dst for _, dst in self._next_hops)
        for ends in session.links:
            self._topology.acquire(ends, ground_delays_ms)
        routes = [*self._labels(session), *_routes_back(session)]
        if self._has_daemons and not is_hop_by_hop(session.scheme):  # whose labels name links
            routes = [route for route in routes if not _is_for_daemons(route, session)]
        rules = [*routes, *self.attack_rules.of(session)]
        self._host.install(f"session {session.route.session}", rules)
        self._share_keys(session)

    def remove(self, session: Session) -> None:
        self._host.uninstall(f"session {session.route.session}")
        self.attack_rules.forget(session)
        for member in session.members:
            self._outbox.put(Leave(member, session.route.session))
        for ends in self._key_sharers(session):
            self._outbox.part(*ends)
        for ends in session.links:
            self._topology.release(ends)

    def set_next_hop(self, node: int, dst: int, neighbour: int | None) -> None:
        """Route the destination's own address, and the labels of sessions installed from now on."""
        name = f"next hop of {node} to {dst}"
        self._next_hops.pop((node, dst), None)
        self._host.uninstall(name)
        if neighbour is not None:
            self._next_hops[node, dst] = neighbour
            route = StaticRoute(node, node_address(dst), neighbour, _CHOSEN_METRIC)
            self._host.install(name, [route])

    def _labels(self, session: Session) -> Iterator[StaticRoute]:
        if session.scheme == "unverified":
            return
        for leg, path in session.paths.items():
            label = session.route.label(leg)
            for node, following in pairwise(path):
                yield StaticRoute(node, label, following)
            for (node, dst), chosen in self._next_hops.items():
                if dst == session.route.dst and self._topology.is_linked(node, chosen):
                    yield StaticRoute(node, label, chosen, _CHOSEN_METRIC)

    def _key_sharers(self, session: Session) -> Iterator[Pair]:
        route = session.route
        # For probes of the links that come and go. Neighbours in the grid know each other anyway.
        hops = pairwise((route.src, *route.path))
        yield from (hop for hop in hops if not self._topology.is_in_grid(pair(*hop)))
        if baseline := baseline_of(session.scheme):
            holders = baseline.key_holders(route).values()
            yield from {pair(*nodes) for nodes in holders if len(nodes) == 2}
        elif session.scheme == "starveri":
            yield from ((member, route.dst) for member in session.members - {route.dst})

    def _share_keys(self, session: Session) -> None:
        route, baseline, outbox = session.route, baseline_of(session.scheme), self._outbox
        for ends in self._key_sharers(session):
            outbox.introduce(*ends)
        if session.scheme == "unverified":
            return
        ground_ifindexes = {
            route.path[0]: self._host.ifindex(route.path[0], route.src),
            route.dst: self._host.ifindex(route.dst, route.path[-1]),
        }
        holders = baseline.key_holders(route) if baseline else {}
        dealt = {key: secrets.token_bytes(32) for key, nodes in holders.items() if len(nodes) != 2}
        name = session.scheme if baseline else None
        for member in session.members:
            own = tuple([(key, secret) for key, secret in dealt.items() if member in holders[key]])
            ifindex = ground_ifindexes.get(member, 0)
            outbox.put(Join(member, route, name, ifindex, MAX_FLIGHT_US, self._encrypts, own))


def _is_for_daemons(route: StaticRoute, session: Session) -> bool:
    """All is, but for a label's hop on a ground link, a place's own hop and the user's choice."""
    ends = session.route.src, session.route.dst
    is_downlink = route.address == session.route.labels[-1]
    return not (route.node in ends or is_downlink or route.metric == _CHOSEN_METRIC)


def _routes_back(session: Session) -> list[StaticRoute]:
    """Lead to the source's own address, for traceroute's answers and for plain forwarding.

    The newest session wins at each node, and leads to the very source, so sessions form no loop.
    """
    route = session.route
    nodes = (route.src, *route.path, *([route.dst] if session.scheme == "unverified" else []))
    came_from: dict[int, int] = {}
    for previous, node in pairwise(nodes):
        came_from.setdefault(node, previous)
    address, metric = node_address(route.src), _OLDEST_METRIC - route.session
    return [StaticRoute(node, address, previous, metric) for node, previous in came_from.items()]
