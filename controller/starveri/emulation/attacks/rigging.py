"""Puts an attack's reroute, taps and copies into the network, for one circuit."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

from starveri.emulation.attacks.copies import copy_address
from starveri.emulation.attacks.sabotage import Tap
from starveri.emulation.attacks.taps import Placed, Taps
from starveri.emulation.circuit import Circuit, Nodes
from starveri.emulation.fabric import Fabric, Pair, interface_name, pair
from starveri.emulation.kernel import routing
from starveri.errors import InputError
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.addresses import UPLINK, probe_address


class Rigging:
    def __init__(
        self, fabric: Fabric, taps: Taps, on_tapped: Callable[[Circuit, bytes], None]
    ) -> None:
        self._fabric, self._taps, self._on_tapped = fabric, taps, on_tapped

    def check(self, circuit: Circuit, in_view: Callable[[Pair], bool]) -> None:
        """Refuse what no attacker could do, before anything is changed."""
        legs = [tap.leg for tap in circuit.taps] + ([circuit.detour.leg] if circuit.detour else [])
        if not circuit.ways.keys() >= set(legs):
            raise InputError(
                f"the attack names a leg outside 0 to {max(circuit.ways)} (-1 is the uplink)."
            )

        def is_walk(nodes: Nodes) -> bool:
            hops = [pair(*hop) for hop in pairwise(nodes)]
            return all(self._fabric.is_in_grid(hop) or in_view(hop) for hop in hops)

        if circuit.detour:
            leg, nodes = circuit.detour
            planned, route = circuit.ways[leg], circuit.route
            starts = {planned[0], route.src} if leg == 0 else {planned[0]}
            if nodes[0] not in starts or nodes[-1] != planned[-1] or not is_walk(nodes):
                raise InputError(f"the attack's reroute is no walk between the ends of leg {leg}.")
            if leg == UPLINK and route.guards_downlink and nodes[-2] == route.src:
                raise InputError(
                    "the attack's reroute enters an untimed uplink, which is a tunnel."
                )
        for tap in circuit.taps:
            along, end = tap.copy_along, circuit.ways[tap.leg][-1]
            is_in_space = max(along, default=0) < self._fabric.satellite_count
            if along and not (along[0] == end and is_in_space and is_walk(along)):
                raise InputError(
                    f"the attack's copies take no walk of satellites from the end of leg {tap.leg}."
                )

    def routes(self, circuit: Circuit) -> Iterator[tuple[int, routing.Change]]:
        """Each with its node."""
        route = circuit.route
        if circuit.detour:
            leg, nodes = circuit.detour
            # A detour can pass a satellite twice, so it is routed by where the packet comes from.
            arrivals = ["lo", *map(interface_name, nodes)]
            for arrival, (node, following) in zip(arrivals, pairwise(nodes), strict=False):
                port = self._fabric.port(node, following)
                self._fabric.stacks[node].routing.request("add a route", routing.table_route(port))
                is_from_source = arrival == "lo" and node == route.src
                label = route.label(UPLINK if is_from_source else leg)
                yield node, routing.rule_for_arrival(label, arrival, routing.table_of(port))
        for tap in circuit.taps:
            for node, following in pairwise(tap.copy_along):
                address = copy_address(route, tap)
                yield node, routing.route(address, self._fabric.port(node, following))

    def arm(self, circuit: Circuit) -> None:
        route = circuit.route
        if circuit.detour:
            leg, nodes = circuit.detour
            for before, node in pairwise(nodes[:-1]):
                if node >= self._fabric.satellite_count:
                    circuit.undo.append(self._fabric.let_bounce(node, before, route.label(leg)))
            if leg == 0 and nodes[0] == route.src:  # no first satellite will give it its label
                relabel = Tap(UPLINK, lambda packet, _: [ipv6.readdressed(packet, route.label(0))])
                self._place(circuit, relabel, nodes[:2], route.label(UPLINK))
        for tap in circuit.taps:
            leg, nodes = tap.leg, circuit.ways[tap.leg]
            if circuit.detour and circuit.detour.leg == leg and not tap.takes_probes:
                nodes = circuit.detour.nodes
            if len(nodes) == 1:  # one satellite is the whole path, so the link before is the uplink
                leg, nodes = UPLINK, circuit.ways[UPLINK]
            address = probe_address(nodes[-1]) if tap.takes_probes else route.label(leg)
            self._place(circuit, tap, nodes[-2:], address)

    def _place(self, circuit: Circuit, tap: Tap, link: Nodes, address: bytes) -> None:
        on_packet = partial(self._on_tapped, circuit)
        placed = Placed(self._fabric.port(*link), address, tap, circuit.route, on_packet)
        circuit.undo.append(self._taps.place(self._fabric.stacks[link[0]], placed))
