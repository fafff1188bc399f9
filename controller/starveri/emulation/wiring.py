"""Puts a circuit into the network: ground links, routes, keys, and an attack's changes."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from itertools import pairwise

from starveri.emulation.agents import Agents
from starveri.emulation.attacks.rigging import Rigging
from starveri.emulation.circuit import Circuit
from starveri.emulation.clock import MAX_FLIGHT_US
from starveri.emulation.fabric import Fabric, Pair, pair
from starveri.emulation.kernel import routing
from starveri_agent.protocol.addresses import node_address

_Changes = defaultdict[int, list[routing.Change]]
_OLDEST_METRIC = 2**32 - 1
_CHOSEN_METRIC = 1


class Wiring:
    def __init__(self, fabric: Fabric, agents: Agents, rigging: Rigging, encrypts: bool) -> None:
        self._next_hops: dict[tuple[int, int], int] = {}  # the user's, by node and destination
        self.used_nodes: set[int] = set()
        self._fabric, self._agents, self._rigging = fabric, agents, rigging
        self._encrypts = encrypts

    def install(self, circuit: Circuit, ground_delays_ms: Mapping[Pair, float]) -> None:
        """The delays are of every ground link that is in view."""
        self._rigging.check(circuit, ground_delays_ms.__contains__)
        self.used_nodes |= circuit.nodes
        walks = [*circuit.ways.values(), *circuit.astray]
        for ends in {pair(*hop) for walk in walks for hop in pairwise(walk)}:
            self._fabric.hold(ends, ground_delays_ms.get(ends, 0.0))
            circuit.undo.append(partial(self._fabric.release, ends))
        changes: _Changes = defaultdict(list)
        self._route_labels(circuit, changes)
        self._route_back(circuit, changes)
        for node, change in self._rigging.routes(circuit):
            changes[node].append(change)
        for node, of_node in changes.items():
            netlink = self._fabric.stacks[node].routing
            netlink.request("add routes", *[change.do for change in of_node])
            undo = [change.undo for change in of_node]
            circuit.undo.append(partial(netlink.request, "delete routes", *undo, gone_is_fine=True))
        self._share_keys(circuit)
        self._rigging.arm(circuit)

    def remove(self, circuit: Circuit) -> None:
        while circuit.undo:
            circuit.undo.pop()()

    def set_next_hop(self, node: int, dst: int, neighbour: int | None) -> None:
        """Route the destination's own address, and the labels of circuits installed from now on."""
        netlink, address = self._fabric.stacks[node].routing, node_address(dst)
        earlier = self._next_hops.pop((node, dst), None)
        if earlier is not None and self._fabric.is_linked(node, earlier):
            old = routing.route(address, self._fabric.port(node, earlier), _CHOSEN_METRIC)
            netlink.request("delete a route", old.undo, gone_is_fine=True)
        if neighbour is not None:
            self._next_hops[node, dst] = neighbour
            new = routing.route(address, self._fabric.port(node, neighbour), _CHOSEN_METRIC)
            netlink.request("add a route", new.do)

    def _route_labels(self, circuit: Circuit, changes: _Changes) -> None:
        if circuit.scheme == "unverified":
            return
        route = circuit.route
        for leg, way in circuit.ways.items():
            label = route.label(leg)
            for node, following in pairwise(way):
                changes[node].append(routing.route(label, self._fabric.port(node, following)))
            for (node, dst), chosen in self._next_hops.items():
                if dst == route.dst and self._fabric.is_linked(node, chosen):
                    port = self._fabric.port(node, chosen)
                    changes[node].append(routing.route(label, port, _CHOSEN_METRIC))

    def _route_back(self, circuit: Circuit, changes: _Changes) -> None:
        """Lead to the source's own address, for traceroute's answers and for plain forwarding.

        The newest circuit wins at each node, and leads all the way, so circuits form no loop.
        """
        route = circuit.route
        nodes = (route.src, *route.path, *([route.dst] if circuit.scheme == "unverified" else []))
        came_from: dict[int, int] = {}
        for previous, node in pairwise(nodes):
            came_from.setdefault(node, previous)
        address, metric = node_address(route.src), _OLDEST_METRIC - route.session
        for node, previous in came_from.items():
            changes[node].append(routing.route(address, self._fabric.port(node, previous), metric))

    def _share_keys(self, circuit: Circuit) -> None:
        route, is_epic = circuit.route, circuit.scheme == "epic"
        self._agents.introduce(route.src, route.path[0])  # for probes of the ground link
        if circuit.scheme == "unverified":
            return
        members, hub = {route.src, *circuit.checkers}, route.src if is_epic else route.dst
        for member in members - {hub}:
            self._agents.introduce(member, hub)
        ground_ports = {
            route.path[0]: self._fabric.port(route.path[0], route.src),
            route.dst: self._fabric.port(route.dst, route.path[-1]),
        }
        description = route.session, route.src, route.dst, route.path, route.stops
        for member in members:
            settings = is_epic, ground_ports.get(member, 0), MAX_FLIGHT_US, self._encrypts
            self._agents.tell(member, "join", *description, route.guards_downlink, *settings)
            circuit.undo.append(partial(self._agents.tell, member, "forget", route.session))
