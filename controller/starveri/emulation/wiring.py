"""Puts a circuit into the network: ground links, routes, keys, and an attack's changes."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import pairwise

from starveri.emulation.agents import Agents
from starveri.emulation.attacks.taps import Placed, Taps
from starveri.emulation.circuit import Circuit
from starveri.emulation.clock import MAX_FLIGHT_US
from starveri.emulation.fabric import Fabric, interface_name, pair
from starveri.emulation.kernel import routing
from starveri.errors import InputError
from starveri.planning.plan import Plan
from starveri_agent.protocol.addresses import node_address, probe_address

_Changes = defaultdict[int, list[routing.Change]]
_OLDEST_METRIC = 2**32 - 1
_CHOSEN_METRIC = 1


class Wiring:
    def __init__(
        self,
        fabric: Fabric,
        agents: Agents,
        taps: Taps,
        on_tapped: Callable[[Circuit, bytes], None],
    ) -> None:
        self._next_hops: dict[tuple[int, int], int] = {}  # the user's, by node and destination
        self.used_nodes: set[int] = set()
        self._fabric, self._agents, self._taps, self._on_tapped = fabric, agents, taps, on_tapped

    def install(self, circuit: Circuit, plan: Plan) -> None:
        self._check_detour(circuit)
        self.used_nodes |= circuit.nodes
        self._hold_links(circuit, plan)
        changes: _Changes = defaultdict(list)
        self._route_labels(circuit, changes)
        self._route_back(circuit, changes)
        self._route_detour(circuit, changes)
        for node, of_node in changes.items():
            netlink = self._fabric.stacks[node].routing
            netlink.request("add routes", *[change.do for change in of_node])
            undo = [change.undo for change in of_node]
            circuit.undo.append(partial(netlink.request, "delete routes", *undo, gone_is_fine=True))
        self._share_keys(circuit)
        self._place_taps(circuit)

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

    def _check_detour(self, circuit: Circuit) -> None:
        if circuit.sabotage is None:
            return
        legs = [tap.leg for tap in circuit.sabotage.taps]
        legs += [circuit.detour[0]] if circuit.detour else []
        if not all(0 <= leg < len(circuit.ways) for leg in legs):
            raise InputError(f"the attack names a leg outside 0 to {len(circuit.ways) - 1}.")
        if circuit.detour:
            leg, nodes = circuit.detour
            planned = circuit.ways[leg]
            own_links = {pair(*hop) for hop in pairwise(planned)}
            if (nodes[0], nodes[-1]) != (planned[0], planned[-1]) or not all(
                pair(*hop) in own_links or self._fabric.is_linked(*hop) for hop in pairwise(nodes)
            ):
                raise InputError(f"the attack's reroute is no walk between the ends of leg {leg}.")

    def _hold_links(self, circuit: Circuit, plan: Plan) -> None:
        assert plan.src_link and plan.dst_link
        walks = [*circuit.ways, circuit.detour[1] if circuit.detour else ()]
        for ends in {pair(*hop) for walk in walks for hop in pairwise(walk)}:
            ground_link = plan.src_link if circuit.route.src in ends else plan.dst_link
            self._fabric.hold(ends, ground_link.delay_ms)
            circuit.undo.append(partial(self._fabric.release, ends))

    def _route_labels(self, circuit: Circuit, changes: _Changes) -> None:
        if circuit.scheme == "unverified":
            return
        route = circuit.route
        for label, way in zip(route.labels, circuit.ways, strict=True):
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

    def _route_detour(self, circuit: Circuit, changes: _Changes) -> None:
        # A detour can pass a satellite twice, so it is routed by where the packet comes from.
        if circuit.detour is None:
            return
        leg, nodes = circuit.detour
        arrivals = ["lo", *map(interface_name, nodes)]
        for arrival, (node, following) in zip(arrivals, pairwise(nodes), strict=False):
            port = self._fabric.port(node, following)
            self._fabric.stacks[node].routing.request("add a route", routing.table_route(port))
            label = circuit.route.labels[leg]
            changes[node].append(routing.rule_for_arrival(label, arrival, routing.table_of(port)))

    def _share_keys(self, circuit: Circuit) -> None:
        route, is_epic = circuit.route, circuit.scheme == "epic"
        self._agents.introduce(route.src, route.path[0])  # for probes of the ground link
        if circuit.scheme == "unverified":
            return
        members, hub = {route.src, *circuit.checkers}, route.src if is_epic else route.dst
        for member in members - {hub}:
            self._agents.introduce(member, hub)
        arrival_port = self._fabric.port(route.dst, route.path[-1])
        description = route.session, route.src, route.dst, route.path, route.stops
        for member in members:
            self._agents.tell(member, "join", *description, is_epic, arrival_port, MAX_FLIGHT_US)
            circuit.undo.append(partial(self._agents.tell, member, "forget", route.session))

    def _place_taps(self, circuit: Circuit) -> None:
        for tap in circuit.sabotage.taps if circuit.sabotage else ():
            nodes = circuit.ways[tap.leg]
            if circuit.detour and circuit.detour[0] == tap.leg and not tap.takes_probes:
                nodes = circuit.detour[1]
            node, stop = nodes[-2:]
            address = probe_address(stop) if tap.takes_probes else circuit.route.labels[tap.leg]
            on_packet = partial(self._on_tapped, circuit)
            placed = Placed(self._fabric.port(node, stop), address, tap, circuit.route, on_packet)
            circuit.undo.append(self._taps.place(self._fabric.stacks[node], placed))
