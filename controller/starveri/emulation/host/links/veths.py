"""How a link is made: a veth pair between two nodes, which one of the back ends delays."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

from starveri.emulation.host.interface import (
    ANNOUNCE_METRIC,
    HostSettings,
    Link,
    Pair,
    Traces,
    interface_name,
    pair,
)
from starveri.emulation.host.kernel import netlink, routing
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links.backend import FIRST_LINK_IFINDEX, LinkDelay, VethPair
from starveri.emulation.host.links.ebpf.border import TUNNEL_IFINDEX_STEP, Border
from starveri.emulation.host.links.ebpf.links import Ebpf
from starveri.emulation.host.links.line import DelayLine
from starveri.emulation.host.links.netem import Netem
from starveri.errors import StarVeriError
from starveri_agent.protocol.addresses import node_prefix, probe_address

_MAX_GROUND_LINKS = 16_384
_LINK_LOCAL_PREFIX = bytes.fromhex("fe80 0000 0000 0000 0000 0000 0053")
_BACK_ENDS: dict[str, Callable[[int, Traces, bool], LinkDelay]] = {
    "netem": lambda _, traces, __: Netem(traces),
    "ebpf": Ebpf,
    "delay-line": DelayLine,
}


class Veths:
    def __init__(self, settings: HostSettings, stacks: Mapping[int, Stack]) -> None:
        ifindex_count = FIRST_LINK_IFINDEX + 2 * (settings.grid_link_count + _MAX_GROUND_LINKS)
        self._has_daemons, self._mtu_bytes = settings.has_daemons, settings.link_mtu_bytes
        back_end = _BACK_ENDS[settings.backends.links]
        self.delay = back_end(ifindex_count, settings.traces, settings.has_daemons)
        self.border: Border | None = None
        if settings.share:
            assert isinstance(self.delay, Ebpf)
            self.border = Border(settings.share, self._mtu_bytes, self.delay.programs)
        self._watchers: Counter[int] = Counter()
        self._stacks = stacks
        self._unopened: set[Pair] = set()
        self._links: dict[Pair, Link] = {}
        self._ifindexes: dict[Pair, int] = {}  # at the lower node; the other's is one more
        self._far_ends: dict[int | None, int] = {}  # by interface index
        self._free_ifindexes = list(range(ifindex_count - 2, FIRST_LINK_IFINDEX - 1, -2))
        self._neighbours: defaultdict[int, set[int]] = defaultdict(set)
        # The kernel takes tens of milliseconds to delete an interface, which a step cannot spare.
        self._remover = ThreadPoolExecutor(1)
        self._removals: dict[Pair, Future[None]] = {}

    def neighbours(self, node: int) -> list[int]:
        """Those to which a link has been made."""
        return sorted(other for other in self._neighbours[node] if self._is_made(node, other))

    def is_beyond(self, node: int) -> bool:
        """Whether another host has it."""
        return self.border is not None and self.border.is_beyond(node)

    def ifindex(self, node: int, neighbour: int) -> int:
        return self._ifindexes[pair(node, neighbour)] + (node > neighbour)

    def far_end(self, ifindex: int | None) -> int | None:
        return self._far_ends.get(ifindex)

    def open(self, node: int, neighbour: int) -> int:
        """Like `ifindex`, for a link that is about to be used or looked at.

        Only then does it get its routes and its back end's filters. The kernel's time for a filter
        grows with all that it has, and most of a shell's links never carry a packet.
        """
        if (ends := pair(node, neighbour)) in self._unopened:
            self._unopened.remove(ends)
            sides = [side for side in (ends, ends[::-1]) if not self.is_beyond(side[0])]
            for own, other in sides:
                if messages := self.delay.setup_messages(self.ifindex(own, other)):
                    self._stacks[own].routing.request("set a link up", *messages)
            for own, other in sides:
                self._stacks[own].routing.request("add a route", *self._to_neighbour(own, other))
            self.note_new_routes()
        return self.ifindex(node, neighbour)

    def note_new_routes(self) -> None:
        """Programs keep the routes of nodes that nobody watches, which only we can change."""
        if isinstance(self.delay, Ebpf):
            self.delay.forget_routes()

    def attach(self, node: int) -> None:
        """Link a node that has just started."""
        self.delay.attach(node, self._stacks[node])
        for other in self.neighbours(node):
            self._connect(self._links[pair(node, other)])

    def detach(self, node: int) -> None:
        for other in self.neighbours(node):
            link = self._links[pair(node, other)]
            self.delay.forget(self._veth(link), link)
            _delete(self._stacks[other].routing, self.ifindex(other, node))
        self.note_new_routes()

    def watch(self, node: int, change: int = 1) -> None:
        """Count those who could see a node's packets, which must then not come early."""
        was_watched = self._watchers[node] > 0
        self._watchers[node] += change
        if was_watched != (self._watchers[node] > 0):
            for other in self.neighbours(node):
                self._shape(self._links[pair(node, other)])
                self.open(node, other)

    def sent(self, node: int, neighbour: int) -> tuple[int, int]:
        """Packets and bytes."""
        packets, size = self._stacks[node].sent(interface_name(neighbour))
        more_packets, more_size = self.delay.uncounted(self.ifindex(node, neighbour))
        return packets + more_packets, size + more_size

    def is_queueing(self, node: int, neighbour: int) -> bool:
        link, end = self._links.get(pair(node, neighbour)), node > neighbour
        if link is None or not link.channel(end).quality.bandwidth_mbps or self.is_beyond(node):
            return False
        return self.delay.is_queueing(self._veth(link), link, end)

    def lateness_ms(self, node: int, neighbour: int) -> float:
        link = self._links.get(pair(node, neighbour))
        if link is None or self.is_beyond(node):
            return 0.0
        return self.delay.lateness_ms(self._veth(link), node > neighbour)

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
        link = self._links.pop(ends)
        self.delay.forget(self._veth(link), link)
        for node, other in (ends, ends[::-1]):
            self._neighbours[node] = {*self._neighbours[node]} - {other}  # a set never shrinks
        end = self.is_beyond(ends[1])  # the border's, if the link has one there
        with self._stack(ends[end]).entered():
            own_socket = netlink.Netlink(netlink.ROUTE)
        ifindex = self._ifindexes.pop(ends) + end
        self._removals[ends] = self._remover.submit(self._remove, own_socket, ifindex)

    def close(self) -> None:
        self._remover.shutdown()
        self.delay.close()
        if self.border:
            self.border.close()

    def _to_neighbour(self, own: int, other: int) -> list[bytes]:
        ifindex, link = self.ifindex(own, other), self._links[pair(own, other)]
        if not self._has_daemons or (link.is_ground_link and own > other):
            return [routing.route(node_prefix(other), ifindex)]
        if link.is_ground_link:
            return [routing.route(node_prefix(other), ifindex, ANNOUNCE_METRIC)]
        address = routing.new_link_local_address(_LINK_LOCAL_PREFIX + own.to_bytes(2), ifindex)
        return [address, routing.route(probe_address(other), ifindex)]  # daemons do the rest

    def _add(self, link: Link) -> None:
        if removal := self._removals.pop(link.ends, None):
            removal.result()
        if not self._free_ifindexes:
            raise StarVeriError(f"more than {_MAX_GROUND_LINKS} ground links: use fewer flows.")
        self._ifindexes[link.ends] = ifindex = self._free_ifindexes.pop()
        self._far_ends[ifindex + 1], self._far_ends[ifindex] = link.ends
        for node, other in (link.ends, link.ends[::-1]):
            self._neighbours[node].add(other)
        if self._is_made(*link.ends):
            self._connect(link)  # and a packet may be waiting for it
            self._stack(link.ends[0]).routing.request("start a link", routing.link_query(ifindex))

    def _connect(self, link: Link) -> None:
        a, b = link.ends
        veth = self._veth(link)
        (at_a, at_b), (near, far), *_ = veth
        names = [interface_name(b), interface_name(a)]
        if beyond := [end for end in (0, 1) if self.is_beyond(link.ends[end])]:
            names[beyond[0]] = f"end-{veth.ifindexes[beyond[0]]}"
        # A link loses, delays and sends packets one by one, and would take a burst for one.
        new = routing.new_veth(
            near, far, names[0], names[1], at_b.namespace_fd, self._mtu_bytes, has_gso=False
        )
        at_a.routing.request("make a veth pair", new)
        self.delay.shape(veth, link)  # before the link is up, so that nothing crosses without delay
        at_b.routing.request("start a link", routing.link_up(far))
        self._unopened.add(link.ends)
        if self.border and beyond:
            self.border.join(link, link.ends[beyond[0]], veth.ifindexes[beyond[0]])
        if link.is_ground_link or any(veth.watched) or self._has_daemons or beyond:
            self.open(a, b)

    def _veth(self, link: Link) -> VethPair:
        (a, b), ifindex = link.ends, self._ifindexes[link.ends]
        watched = self._watchers[a] > 0, self._watchers[b] > 0
        beyond = self.is_beyond(a), self.is_beyond(b)
        return VethPair((self._stack(a), self._stack(b)), (ifindex, ifindex + 1), watched, beyond)

    def _stack(self, node: int) -> Stack:
        return self.border.stack if self.border and self.is_beyond(node) else self._stacks[node]

    def _is_made(self, a: int, b: int) -> bool:
        here = [node for node in (a, b) if not self.is_beyond(node)]
        return all(node in self._stacks for node in here)

    def _shape(self, link: Link) -> None:
        if self._is_made(*link.ends):
            self.delay.shape(self._veth(link), link)

    def _remove(self, own_socket: netlink.Netlink, ifindex: int) -> None:
        with closing(own_socket):
            _delete(own_socket, ifindex)
            if self.border:
                _delete(own_socket, ifindex + TUNNEL_IFINDEX_STEP)
        self.note_new_routes()  # a link's own go with it
        self._free_ifindexes.append(ifindex & ~1)


def _delete(socket: netlink.Netlink, ifindex: int) -> None:
    socket.request("delete a link", routing.delete_link(ifindex), gone_is_fine=True)
