"""Takes packets off a link as they enter it, and puts the attacker's on in their place."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from netfilterqueue import NetfilterQueue, Packet

from starveri.emulation.attacks.copies import copy_address
from starveri.emulation.attacks.sabotage import Tap
from starveri.emulation.kernel import firewall, routing
from starveri.emulation.kernel.stack import Stack
from starveri.emulation.listener import Listener
from starveri.emulation.node_setup import TAP_CHAIN
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.session import Route

_QUEUE = 2
_BUFFER_BYTES = 8 << 20
_SO_SNDBUFFORCE = 32


class Placed(NamedTuple):
    """A tap at work on one port, on the packets for one address."""

    port: int
    destination: bytes
    tap: Tap
    route: Route
    on_packet: Callable[[bytes], None]


class Taps:
    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._posts: dict[Stack, _Post] = {}

    def place(self, stack: Stack, placed: Placed) -> Callable[[], None]:
        """Return the function that takes the tap away again."""
        if stack not in self._posts:
            self._posts[stack] = _Post(stack)
            self._listener.watch(self._posts[stack].queue.get_fd(), self._posts[stack].drain)
        post = self._posts[stack]
        # What the attacker sends is marked with the port, so that it leaves there, untapped.
        way_out = routing.rule_for_mark(placed.port, routing.table_of(placed.port))
        stack.routing.request("route a tap", routing.table_route(placed.port), way_out.do)
        post.set_taps([placed, *post.taps])

        def remove() -> None:
            post.set_taps([other for other in post.taps if other is not placed])
            stack.routing.request("remove a tap", way_out.undo, gone_is_fine=True)
            if not post.taps:
                self._close(stack)

        return remove

    def close(self) -> None:
        for stack in list(self._posts):
            self._close(stack)

    def _close(self, stack: Stack) -> None:
        post = self._posts.pop(stack)
        self._listener.forget(post.queue.get_fd())
        post.close()


class _Post:
    """The attacker's sockets on one node."""

    def __init__(self, stack: Stack) -> None:
        self.taps: list[Placed] = []
        self._stack = stack
        self._sending = threading.Lock()
        with stack.entered():
            self._raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
            self.queue = NetfilterQueue(af=socket.AF_INET6)
        self._raw.setblocking(False)
        self._raw.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER_BYTES)
        self.queue.bind(_QUEUE, self._take, sock_len=_BUFFER_BYTES)

    def set_taps(self, taps: list[Placed]) -> None:
        self.taps = taps
        rules = [
            firewall.leaving_on(placed.port)
            + firewall.bound_for(placed.destination)
            + firewall.mark_is_not(placed.port)
            + firewall.enqueue(_QUEUE)
            for placed in taps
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
        packet = queued.get_payload()
        queued.drop()
        for port, destination, tap, route, on_packet in self.taps:
            if (port, destination) == (queued.outdev, packet[ipv6.DESTINATION]):
                on_packet(packet)
                onward = list(tap.edit(packet, route))
                if tap.copy_along:
                    onward.append(ipv6.readdressed(packet, copy_address(route, tap)))
                if tap.hold_ms:
                    threading.Timer(tap.hold_ms / 1000, self._send, (onward, port)).start()
                else:
                    self._send(onward, port)
                return

    def _send(self, packets: list[bytes], port: int) -> None:
        with self._sending, suppress(OSError):  # the link or the tap has gone meanwhile
            self._raw.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, port)
            for packet in packets:
                address = socket.inet_ntop(socket.AF_INET6, packet[ipv6.DESTINATION])
                self._raw.sendto(packet, (address, 0))
