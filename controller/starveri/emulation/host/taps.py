"""Takes packets off a link as they enter it, and puts the attacker's on in their place."""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from netfilterqueue import NetfilterQueue, Packet

from starveri.emulation.host.interface import Intercept
from starveri.emulation.host.kernel import firewall, routing
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.node_setup import TAP_CHAIN
from starveri.emulation.host.poller import Poller
from starveri_agent.constants import SO_SNDBUFFORCE
from starveri_agent.marks import TIME_MARK, marked_us
from starveri_agent.protocol import ipv6

_QUEUE = 2
_BUFFER_BYTES = 8 << 20
_Replace = Callable[[int, bytes], list[bytes]]  # given a tap's id and a packet


class Taps:
    def __init__(self, poller: Poller, replace: _Replace) -> None:
        self._poller, self._replace = poller, replace
        self._nodes: dict[Stack, _TappedNode] = {}

    def place(self, stack: Stack, ifindex: int, rule: Intercept) -> Callable[[], None]:
        """Return the function that takes the tap away again."""
        if stack not in self._nodes:
            self._nodes[stack] = _TappedNode(stack, self._replace)
            self._poller.watch(self._nodes[stack].queue.get_fd(), self._nodes[stack].drain)
        node = self._nodes[stack]
        # What the attacker sends is marked with the interface, so that it leaves there, untapped.
        by_mark = routing.rule_for_mark(ifindex)
        stack.routing.request("route a tap", routing.table_route(ifindex), by_mark)
        node.set_taps([(ifindex, rule), *node.taps])

        def remove() -> None:
            node.set_taps([tap for tap in node.taps if tap[1] is not rule])
            stack.routing.request("remove a tap", routing.deletion_of(by_mark), gone_is_fine=True)
            if not node.taps:
                self._close(stack)

        return remove

    def close(self) -> None:
        for stack in list(self._nodes):
            self._close(stack)

    def _close(self, stack: Stack) -> None:
        node = self._nodes.pop(stack)
        self._poller.forget(node.queue.get_fd())
        node.close()


class _TappedNode:
    """The attacker's sockets on one node."""

    def __init__(self, stack: Stack, replace: _Replace) -> None:
        self.taps: list[tuple[int, Intercept]] = []  # each with its interface index
        self._stack, self._replace = stack, replace
        self._sending = threading.Lock()
        with stack.entered():
            self._raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
            self.queue = NetfilterQueue(af=socket.AF_INET6)
        self._raw.setblocking(False)
        self._raw.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, _BUFFER_BYTES)
        self.queue.bind(_QUEUE, self._take, sock_len=_BUFFER_BYTES)

    def set_taps(self, taps: list[tuple[int, Intercept]]) -> None:
        self.taps = taps
        rules = [
            firewall.leaving_on(ifindex)
            + firewall.bound_for(rule.address)
            + firewall.mark_is_not(ifindex)
            + firewall.enqueue(_QUEUE)
            for ifindex, rule in taps
        ]
        firewall.replace_rules(self._stack.netfilter, TAP_CHAIN, rules)

    def drain(self) -> None:
        self.queue.run(block=False)

    def close(self) -> None:
        self.queue.unbind()
        del self.queue  # its socket closes only with the object, and would hold the namespace
        with self._sending:
            self._raw.close()

    def _take(self, queued: Packet) -> None:
        packet, mark, now_us = queued.get_payload(), queued.get_mark(), time.monotonic_ns() // 1000
        queued.drop()
        # It is early only if it was held by another host's clock. What we send has no time.
        early_us = max(marked_us(mark, now_us) - now_us, 0) if mark & TIME_MARK else 0
        for ifindex, rule in self.taps:
            if (ifindex, rule.address) == (queued.outdev, packet[ipv6.DESTINATION]):
                onward = self._replace(rule.tap_id, packet)
                if hold_s := rule.hold_ms / 1000 + early_us / 1e6:
                    threading.Timer(hold_s, self._send, (onward, ifindex)).start()
                else:
                    self._send(onward, ifindex)
                return

    def _send(self, packets: list[bytes], ifindex: int) -> None:
        with self._sending, suppress(OSError):  # the link or the tap has gone meanwhile
            self._raw.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, ifindex)
            for packet in packets:
                address = socket.inet_ntop(socket.AF_INET6, packet[ipv6.DESTINATION])
                self._raw.sendto(packet, (address, 0))
