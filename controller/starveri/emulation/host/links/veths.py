"""How a link is made: a veth pair between two nodes, which one of the back ends delays."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

from starveri.emulation.host.interface import HostSettings, Link, Pair, interface_name, pair
from starveri.emulation.host.kernel import netlink, routing
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links.backend import FIRST_LINK_IFINDEX, LinkDelay, VethPair
from starveri.emulation.host.links.line import DelayLine
from starveri.emulation.host.links.netem import Netem
from starveri.errors import StarVeriError
from starveri_agent.protocol.addresses import node_prefix

_MAX_GROUND_LINKS = 16_384
_MTU_BYTES = 1800  # programs get 1,500, and the longest option needs 264 more


class Veths:
    def __init__(self, settings: HostSettings, stacks: Mapping[int, Stack]) -> None:
        ifindex_count = FIRST_LINK_IFINDEX + 2 * (settings.grid_link_count + _MAX_GROUND_LINKS)
        trace, uses_netem = settings.ground_trace, settings.backends.links == "netem"
        self.delay: LinkDelay = Netem(trace) if uses_netem else DelayLine(ifindex_count, trace)
        self._stacks = stacks
        self._links: dict[Pair, Link] = {}
        self._ifindexes: dict[Pair, int] = {}  # at the lower node; the other's is one more
        self._free_ifindexes = list(range(ifindex_count - 2, FIRST_LINK_IFINDEX - 1, -2))
        self._neighbours: defaultdict[int, set[int]] = defaultdict(set)
        # The kernel takes tens of milliseconds to delete an interface, which a step cannot spare.
        self._remover = ThreadPoolExecutor(1)
        self._removals: dict[Pair, Future[None]] = {}

    def neighbours(self, node: int) -> list[int]:
        """Those that are running."""
        return sorted(self._neighbours[node] & self._stacks.keys())

    def ifindex(self, node: int, neighbour: int) -> int:
        return self._ifindexes[pair(node, neighbour)] + (node > neighbour)

    def attach(self, node: int) -> None:
        """Link a node that has just started."""
        self.delay.attach(node, self._stacks[node])
        for other in self.neighbours(node):
            self._connect(self._links[pair(node, other)])

    def detach(self, node: int) -> None:
        for other in self.neighbours(node):
            _delete(self._stacks[other].routing, self.ifindex(other, node))

    def set(self, links: Sequence[Link]) -> None:
        for link in links:
            is_new = link.ends not in self._links
            self._links[link.ends] = link
            if is_new:
                self._add(link)
            else:
                self._shape(link)
        for ends in [ends for ends, removal in self._removals.items() if removal.done()]:
            self._removals.pop(ends).result()

    def remove(self, ends: Pair) -> None:
        del self._links[ends]
        for node, other in (ends, ends[::-1]):
            self._neighbours[node].remove(other)
        with self._stacks[ends[0]].entered():
            own_socket = netlink.Netlink(netlink.ROUTE)
        self._removals[ends] = self._remover.submit(
            self._remove, own_socket, self._ifindexes.pop(ends)
        )

    def close(self) -> None:
        self._remover.shutdown()
        self.delay.close()

    def _add(self, link: Link) -> None:
        if removal := self._removals.pop(link.ends, None):
            removal.result()
        if not self._free_ifindexes:
            raise StarVeriError(f"more than {_MAX_GROUND_LINKS} ground links: use fewer flows.")
        self._ifindexes[link.ends] = self._free_ifindexes.pop()
        for node, other in (link.ends, link.ends[::-1]):
            self._neighbours[node].add(other)
        if all(node in self._stacks for node in link.ends):
            self._connect(link)

    def _connect(self, link: Link) -> None:
        a, b = link.ends
        near, far, at_a, at_b = self.ifindex(a, b), self.ifindex(b, a), *self._ends(link)
        names = interface_name(b), interface_name(a)
        at_a.routing.request(
            "make a veth pair", routing.new_veth(near, far, *names, at_b.namespace_fd, _MTU_BYTES)
        )
        self._shape(link)  # before the link is up, so that nothing crosses it without delay
        at_b.routing.request(
            "start a link", routing.link_up(far), routing.route(node_prefix(a), far)
        )
        at_a.routing.request("add a route", routing.route(node_prefix(b), near))

    def _ends(self, link: Link) -> tuple[Stack, Stack]:
        return self._stacks[link.ends[0]], self._stacks[link.ends[1]]

    def _shape(self, link: Link) -> None:
        ifindex = self._ifindexes[link.ends]
        self.delay.shape(VethPair(self._ends(link), (ifindex, ifindex + 1)), link)

    def _remove(self, own_socket: netlink.Netlink, ifindex: int) -> None:
        with closing(own_socket):
            _delete(own_socket, ifindex)
        self._free_ifindexes.append(ifindex)


def _delete(socket: netlink.Netlink, ifindex: int) -> None:
    socket.request("delete a link", routing.delete_link(ifindex), gone_is_fine=True)
