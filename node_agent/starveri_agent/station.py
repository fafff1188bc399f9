"""Connects a node to its network stack: a netfilter queue in, a raw socket out."""

import socket
import time
from collections.abc import Callable

from netfilterqueue import NetfilterQueue, Packet

from starveri_agent.channel import Message
from starveri_agent.node import Node
from starveri_agent.ports import AGENT_QUEUE
from starveri_agent.protocol import ipv6, probe
from starveri_agent.protocol.addresses import node_address

_QUEUE_PACKETS = 1024
_BUFFER_BYTES = 8 << 20
_SO_SNDBUFFORCE = 32
_SO_TIMESTAMP = 29
_PROBE = bytes([probe.NEXT_HEADER])


class Station:
    """Must be made inside the node's network namespace."""

    def __init__(self, node: int, report: Callable[[Message], None]) -> None:
        self.node = Node(node, report)
        self.handled = self.busy_ns = self.unsent = 0
        self.clock_offset_us = 0
        self._raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._raw.setblocking(False)
        self._raw.bind((socket.inet_ntop(socket.AF_INET6, node_address(node)), 0))
        # Packets waiting out their link's delay still count against this socket.
        self._raw.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER_BYTES)
        # While any socket asks for arrival times, the kernel notes them on every packet.
        self._raw.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._queue = NetfilterQueue(af=socket.AF_INET6)
        self._queue.bind(AGENT_QUEUE, self._take, max_len=_QUEUE_PACKETS, sock_len=_BUFFER_BYTES)

    def fileno(self) -> int:
        return self._queue.get_fd()

    def now_us(self) -> int:
        return time.monotonic_ns() // 1000 + self.clock_offset_us

    def drain(self) -> None:
        self._queue.run(block=False)

    def send(self, packet: bytes) -> None:
        destination = socket.inet_ntop(socket.AF_INET6, packet[ipv6.DESTINATION])
        try:
            self._raw.sendto(packet, (destination, 0))
        except OSError:  # no route, a full link or a failed one
            self.unsent += 1

    def _take(self, queued: Packet) -> None:
        started_ns = time.perf_counter_ns()
        packet, arrived_s = queued.get_payload(), queued.get_timestamp()
        # Recent kernels lose a queued packet whose extension headers were edited, so send a copy.
        queued.drop()
        waited_us = int((time.time() - arrived_s) * 1e6)
        if not 0 <= waited_us < 60_000_000:  # the packet had no time, or the wall clock was set
            waited_us = 0
        onward = self.node.handle(packet, queued.indev, self.now_us(), waited_us)
        if onward is not None:
            self.send(onward)
        if packet[ipv6.NEXT_HEADER_AT : ipv6.NEXT_HEADER_AT + 1] != _PROBE:
            self.handled += 1
            self.busy_ns += time.perf_counter_ns() - started_ns
