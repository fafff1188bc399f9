"""The nodes' stacks and the veth pairs between them.

Satellites are numbered by their ids, and ground nodes after them. A node's interface towards
node 12 is called `to-12`.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from starveri.constellation.snapshot import Layout, Snapshot
from starveri.emulation import node_setup
from starveri.emulation.delay.backend import FIRST_LINK_PORT, LinkDelay, Wire
from starveri.emulation.kernel import netlink, routing
from starveri.emulation.kernel.stack import Stack
from starveri.emulation.runtimes.runtime import NodeSpec
from starveri.errors import StarVeriError
from starveri.scenario.model import LinkQuality, Links, Outage
from starveri_agent.protocol.addresses import node_prefix

Pair = tuple[int, int]  # the lower node first

_MAX_GROUND_LINKS = 16_384
_LINK_MTU_BYTES = 1800  # programs get 1,500, and the longest option needs 264 more
# A link that no route uses may be this much slower than the model, which spares most changes. It is
# never quicker, or a detour that took it up in mid-step could beat a sound limit.
_IDLE_TOLERANCE_US = 10
_DEAD = LinkQuality(loss_percent=100)


def pair(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)


def interface_name(neighbour: int) -> str:
    return f"to-{neighbour}"


def port_count(layout: Layout) -> int:
    return FIRST_LINK_PORT + 2 * (len(layout.link_ends) + _MAX_GROUND_LINKS)


class Fabric:
    def __init__(self, first: Snapshot, links: Links, delay: LinkDelay, verifies: bool) -> None:
        self.stacks: dict[int, Stack] = {}
        self.satellite_count = len(first.layout.shell)
        self._links, self._delay, self._verifies = links, delay, verifies
        self._qualities = {(link.a, link.b): link.quality for link in links.overrides}
        self._holders: Counter[Pair] = Counter()
        self._outage = Outage()
        self._bounced: defaultdict[int, list[tuple[int, bytes]]] = defaultdict(list)

        self._grid: list[Pair] = [(a, b) for a, b in first.layout.link_ends.tolist()]
        self._grid_index = {ends: index for index, ends in enumerate(self._grid)}
        self._grid_delay_us = np.rint(first.link_delay_ms * 1000).astype(np.int64)
        self._grid_in_sight = first.link_possible.copy()
        self._ground_delay_us: dict[Pair, int] = {}

        self._ports = {ends: FIRST_LINK_PORT + 2 * i for ends, i in self._grid_index.items()}
        first_ground_port = FIRST_LINK_PORT + 2 * len(self._grid)
        self._free_ports = list(range(port_count(first.layout) - 2, first_ground_port - 1, -2))
        self._neighbours: dict[int, set[int]] = {}
        for a, b in self._grid:
            self._neighbours.setdefault(a, set()).add(b)
            self._neighbours.setdefault(b, set()).add(a)
        # The kernel takes tens of milliseconds to delete an interface, which a step cannot spare.
        self._remover = ThreadPoolExecutor(1)
        self._removals: dict[Pair, Future[None]] = {}

    def neighbours(self, node: int) -> list[int]:
        return sorted(self._neighbours.get(node, ()))

    def is_linked(self, a: int, b: int) -> bool:
        return pair(a, b) in self._ports

    def is_in_grid(self, ends: Pair) -> bool:
        return ends in self._grid_index

    def port(self, node: int, neighbour: int) -> int:
        return self._ports[pair(node, neighbour)] + (node > neighbour)

    def add_node(self, spec: NodeSpec, stack: Stack) -> None:
        """Set a node up and link it to the neighbours that exist. It may replace a lost one."""
        replaced = self.stacks.get(spec.node)
        present = [other for other in self.neighbours(spec.node) if other in self.stacks]
        if replaced:
            for other in present:
                self._delete_link(self.stacks[other], self.port(other, spec.node))
            replaced.close()
        self.stacks[spec.node] = stack
        node_setup.prepare(spec, stack, self._delay.chains(), self._verifies)
        self._delay.attach(spec.node, stack)
        for other in present:
            self._connect(pair(spec.node, other))

    def hold(self, ends: Pair, ground_delay_ms: float) -> None:
        """Note that routes use a link. A ground link exists only while some do."""
        if ends not in self._ports:
            if removal := self._removals.pop(ends, None):
                removal.result()
            if not self._free_ports:
                raise StarVeriError(f"more than {_MAX_GROUND_LINKS} ground links: use fewer flows.")
            self._ports[ends] = self._free_ports.pop()
            self._ground_delay_us[ends] = round(ground_delay_ms * 1000)
            for node, other in (ends, ends[::-1]):
                self._neighbours.setdefault(node, set()).add(other)
            self._connect(ends)
        self._holders[ends] += 1

    def release(self, ends: Pair) -> None:
        self._holders[ends] -= 1
        if self._holders[ends]:
            return
        del self._holders[ends]
        if ends in self._ground_delay_us:
            del self._ground_delay_us[ends]
            for node, other in (ends, ends[::-1]):
                self._neighbours[node].remove(other)
            with self.stacks[ends[0]].entered():
                own_socket = netlink.Netlink(netlink.ROUTE)
            port = self._ports.pop(ends)
            self._removals[ends] = self._remover.submit(self._remove, own_socket, port)

    def let_bounce(self, node: int, neighbour: int, label: bytes) -> Callable[[], None]:
        """Have a ground node forward a label from that neighbour. Returns what ends that."""
        passing, entry = self._bounced[node], (self.port(node, neighbour), label)

        def change(how: Callable[[tuple[int, bytes]], None]) -> None:
            how(entry)
            node_setup.let_bounce(self.stacks[node], passing)

        change(passing.append)
        return lambda: change(passing.remove)

    def follow(self, snapshot: Snapshot, ground_delays_ms: Iterable[tuple[Pair, float]]) -> None:
        """Bring the links' delays to this step."""
        delay_us = np.rint(snapshot.link_delay_ms * 1000).astype(np.int64)
        tolerance_us = np.full(len(delay_us), _IDLE_TOLERANCE_US)
        tolerance_us[[self._grid_index[e] for e in self._holders if e in self._grid_index]] = 0
        has_grown = delay_us > self._grid_delay_us
        changed = has_grown | (delay_us + tolerance_us < self._grid_delay_us)
        changed |= snapshot.link_possible != self._grid_in_sight
        self._grid_delay_us[changed] = (delay_us + has_grown * tolerance_us)[changed]
        self._grid_in_sight = snapshot.link_possible
        for index in np.flatnonzero(changed).tolist():
            self._shape(self._grid[index])
        for ends, delay_ms in ground_delays_ms:
            if ends in self._ground_delay_us:
                self._ground_delay_us[ends] = round(delay_ms * 1000)
                self._shape(ends)
        for ends in [ends for ends, removal in self._removals.items() if removal.done()]:
            self._removals.pop(ends).result()

    def set_outage(self, outage: Outage) -> None:
        changes = (outage - self._outage) | (self._outage - outage)
        self._outage = outage
        of_satellites = {pair(a, b) for a in changes.satellites for b in self.neighbours(a)}
        for ends in (changes.links | of_satellites) & self._ports.keys():
            self._shape(ends)

    def quality(self, ends: Pair) -> LinkQuality:
        usual = self._links.satellite if ends in self._grid_index else self._links.ground
        return self._qualities.get(ends, usual)

    def set_quality(self, ends: Pair, quality: LinkQuality) -> None:
        self._qualities[ends] = quality
        if ends in self._ports:
            self._shape(ends)

    def close(self) -> None:
        self._remover.shutdown()
        while self.stacks:
            self.stacks.popitem()[1].close()

    def _connect(self, ends: Pair) -> None:
        a, b = ends
        near = routing.End(self.port(a, b), interface_name(b))
        far = routing.End(self.port(b, a), interface_name(a))
        veth = routing.new_veth(near, far, self.stacks[b].namespace_fd, _LINK_MTU_BYTES)
        self.stacks[a].routing.request("make a veth pair", veth)
        self._shape(ends)  # before the link is up, so that nothing crosses it without delay
        self.stacks[b].routing.request(
            "start a link", routing.link_up(far.port), routing.route(node_prefix(a), far.port).do
        )
        self.stacks[a].routing.request("add a route", routing.route(node_prefix(b), near.port).do)

    def _shape(self, ends: Pair) -> None:
        index = self._grid_index.get(ends)
        delay_us = self._ground_delay_us[ends] if index is None else int(self._grid_delay_us[index])
        is_dead = (
            ends in self._outage.links
            or not self._outage.satellites.isdisjoint(ends)
            or (index is not None and not self._grid_in_sight[index])
        )
        port = self._ports[ends]
        wire = Wire((self.stacks[ends[0]], self.stacks[ends[1]]), (port, port + 1), index is None)
        self._delay.shape(wire, delay_us, _DEAD if is_dead else self.quality(ends))

    def _remove(self, own_socket: netlink.Netlink, port: int) -> None:
        try:
            own_socket.request("delete a link", routing.delete_link(port), gone_is_fine=True)
        finally:
            own_socket.close()
        self._free_ports.append(port)

    @staticmethod
    def _delete_link(stack: Stack, port: int) -> None:
        stack.routing.request("delete a link", routing.delete_link(port), gone_is_fine=True)
