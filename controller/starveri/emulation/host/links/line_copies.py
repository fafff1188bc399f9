"""How the delay line takes whole frames from the nodes on which programs may run.

A netfilter queue sees only IP, and a packet in it still counts against its sender's socket, which
would throttle TCP. So on these nodes each link has a chain that logs every frame to the line and
discards it, and the line sends its copy when that is due. Other nodes send only IPv6 from the
kernel or the agent, and are spared the time that a chain and a packet socket take.

What a node makes itself passes the queue first, which fills in checksums and splits bursts. No
packet stays there, as the kernel empties a node's queues when it deletes a link that has a chain.
"""

import socket
from collections.abc import Callable
from dataclasses import dataclass, field

from starveri.emulation.host.kernel import firewall, traffic_control
from starveri.emulation.host.kernel.netlink import KernelError, Netlink
from starveri.emulation.host.kernel.routing import LOOPBACK_IFINDEX
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links.line_process import QUEUE, RELEASED_MARK
from starveri_agent.constants import PROGRAMS_IFINDEX, SO_SNDBUFFORCE
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.addresses import NETWORK_PREFIX

_CHAIN, _PRIORITY = "delay", 10
_LOG_GROUP = 0x5353
_SEND_BUFFER_BYTES = 8 << 20
_WITHIN_NODE = [
    firewall.leaving_on(i) + firewall.accept() for i in (LOOPBACK_IFINDEX, PROGRAMS_IFINDEX)
]
_TO_LINE = firewall.enqueue(QUEUE)
_MADE_HERE = firewall.arrived_on(0)
# Without daemons, nobody wants the kernel's multicast reports, which have no source.
_HAS_SOURCE = firewall.has_bytes(ipv6.SOURCE.start, bytes(16), "!=")


@dataclass
class _Node:
    stack: Stack
    ifindexes: set[int] = field(default_factory=set)  # of its links that are taken
    chains: set[str] = field(default_factory=set)  # which some kernels keep when their link goes
    past_queue: set[int] = field(default_factory=set)  # interfaces with rules, which are kept too


class Copies:
    def __init__(self, has_daemons: bool, hand_over: Callable[[int, socket.socket], None]) -> None:
        self._hand_over, self._has_daemons = hand_over, has_daemons
        self._is_possible = True  # since Linux 5.17
        self._nodes: dict[int, _Node] = {}
        self._refused: dict[int, int] = {}  # frames, by interface index
        self._earlier_refused = 0

    def chain(self) -> firewall.Chain:
        """The one that each node starts with."""
        carried = () if self._has_daemons else firewall.bound_for(NETWORK_PREFIX)
        rules = [*_WITHIN_NODE, carried + _TO_LINE]
        return firewall.Chain(_CHAIN, firewall.POSTROUTING, _PRIORITY, rules, drops_the_rest=True)

    def attach(self, node: int, queue: Netlink) -> None:
        self._nodes.pop(node, None)
        if self._is_possible:
            try:
                queue.request("open a netfilter log", firewall.bind_log(_LOG_GROUP))
            except KernelError:
                self._is_possible = False

    def is_due(self, node: int, ifindex: int, is_watched: bool) -> bool:
        """Whether `take` must have that link. Once it has had one of a node's, it needs all."""
        if state := self._nodes.get(node):
            return ifindex not in state.ifindexes
        return is_watched or self._has_daemons

    def take(self, node: int, stack: Stack, ifindex: int, interface: str) -> bool:
        """Whether the link is now copied. If not, it drops what no netfilter queue has held."""
        state = self._nodes.setdefault(node, _Node(stack))
        if self._is_possible:
            try:
                self._copy(node, state, ifindex, interface)
            except KernelError:
                if any(each.chains for each in self._nodes.values()):  # so it does have the means
                    raise
                self._is_possible = False
        state.ifindexes.add(ifindex)
        if not self._is_possible:
            only_released = traffic_control.new_mark_filter(ifindex, RELEASED_MARK)
            doing = "keep frames from passing the delay line, which needs the module cls_bpf"
            stack.routing.request(doing, traffic_control.new_hooks(ifindex), only_released)
            self._refused[ifindex] = 0
        return self._is_possible

    def forget(self, node: int, ifindex: int) -> None:
        if node in self._nodes and ifindex in self._nodes[node].ifindexes:
            self.refused_frames()
            self._earlier_refused += self._refused.pop(ifindex, 0)
            self._nodes[node].ifindexes.remove(ifindex)

    def refused_frames(self) -> int:
        """Those that links have dropped, as the kernel cannot copy them."""
        for state in [] if self._is_possible else [*self._nodes.values()]:
            counts = (
                traffic_control.filtered_packets(state.stack.routing) if state.ifindexes else {}
            )
            self._refused |= {i: n for i, n in counts.items() if i in state.ifindexes}
        return self._earlier_refused + sum(self._refused.values())

    def _copy(self, node: int, state: _Node, ifindex: int, interface: str) -> None:
        netfilter, is_first = state.stack.netfilter, not state.chains
        if interface in state.chains:
            firewall.remove_log_chain(netfilter, interface)
        firewall.install_log_chain(netfilter, interface, _LOG_GROUP, RELEASED_MARK)
        state.chains.add(interface)
        if is_first:
            with state.stack.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, RELEASED_MARK)
                sender.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, _SEND_BUFFER_BYTES)
                sender.setblocking(False)
                self._hand_over(node, sender)
            rules = [*_WITHIN_NODE, _MADE_HERE + _TO_LINE]
            for_ipv4 = firewall.Chain(_CHAIN, firewall.POSTROUTING, _PRIORITY, rules)
            firewall.install(netfilter, [for_ipv4], socket.AF_INET)
        if ifindex not in state.past_queue:
            link = firewall.leaving_on(ifindex) + (() if self._has_daemons else _HAS_SOURCE)
            rules = [link + _MADE_HERE + _TO_LINE, link + firewall.accept()]
            firewall.prepend_rules(netfilter, _CHAIN, rules)
            state.past_queue.add(ifindex)
