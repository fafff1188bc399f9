"""Connects a node to its network stack: a netfilter queue in, a raw socket out."""

import socket
import sys
import time
from collections.abc import Callable

from netfilterqueue import NetfilterQueue, Packet

from starveri_agent.constants import AGENT_QUEUE, SENT_MARK, SO_SNDBUFFORCE
from starveri_agent.messages import PacketReport, Report
from starveri_agent.node import Node
from starveri_agent.protocol import ipv6, probe
from starveri_agent.protocol.addresses import node_address

_QUEUE_PACKETS = 1024
_BUFFER_BYTES = 8 << 20
_SO_TIMESTAMP = 29
_LONGEST_WAIT_US = 10_000_000
_PROBE = bytes([probe.NEXT_HEADER])


class Datapath:
    """Must be made inside the node's network namespace."""

    def __init__(self, node: int, report: Callable[[Report], None]) -> None:
        self._report = report
        self._reports: list[Report] = []
        self.node = Node(node, self._reports.append)
        self.absorbs_processing = False
        self.handled = self.busy_ns = self.unsent = 0
        self.clock_offset_us = 0
        self._raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._raw.setblocking(False)
        self._raw.bind((socket.inet_ntop(socket.AF_INET6, node_address(node)), 0))
        # Packets waiting out their link's delay still count against this socket.
        self._raw.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, _BUFFER_BYTES)
        # While any socket asks for arrival times, the kernel notes them on every packet.
        self._raw.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._queue = NetfilterQueue(af=socket.AF_INET6)
        self._queue.bind(AGENT_QUEUE, self._take, max_len=_QUEUE_PACKETS, sock_len=_BUFFER_BYTES)

    def fileno(self) -> int:
        return int(self._queue.get_fd())

    def now_us(self) -> int:
        return time.monotonic_ns() // 1000 + self.clock_offset_us

    def drain(self) -> None:
        self._queue.run(block=False)

    def send(self, packet: bytes, since_us: int | None = None) -> None:
        """Send a packet whose time on the next link counts from `since_us`, or from now."""
        monotonic_us = (self.now_us() if since_us is None else since_us) - self.clock_offset_us
        mark = (SENT_MARK | monotonic_us % SENT_MARK).to_bytes(4, sys.byteorder)
        destination = socket.inet_ntop(socket.AF_INET6, packet[ipv6.DESTINATION])
        try:
            self._raw.sendmsg(
                [packet], [(socket.SOL_SOCKET, socket.SO_MARK, mark)], 0, (destination, 0)
            )
        except OSError:  # no route, a full link or a failed one
            self.unsent += 1

    def _take(self, queued: Packet) -> None:
        # In this order a pause between the two readings makes the arrival later, never earlier.
        waited_us = int((time.time() - queued.get_timestamp()) * 1e6)
        now_us = self.now_us()
        if not 0 <= waited_us < _LONGEST_WAIT_US:  # the packet had no time, or the clock was set
            waited_us = 0
        packet = queued.get_payload()
        is_probe = packet[ipv6.NEXT_HEADER_AT : ipv6.NEXT_HEADER_AT + 1] == _PROBE
        onward = self.node.handle(packet, queued.indev, now_us, waited_us)
        if onward is not None:
            if is_probe:  # it carries its wait as a figure
                self.send(onward, now_us)
            else:
                self.send(onward, now_us - waited_us if self.absorbs_processing else None)
        done_us = self.now_us()
        # Recent kernels lose a queued packet whose extension headers were edited, so a copy went.
        queued.drop()
        while self._reports:
            report = self._reports.pop()
            if isinstance(report, PacketReport):
                report.done_us = done_us
            self._report(report)
        if not is_probe:
            self.handled += 1
            self.busy_ns += 1000 * (self.now_us() - now_us)
