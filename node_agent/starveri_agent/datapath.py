"""Connects a node to its network stack: a netfilter queue in, a raw socket out.

This is the Python datapath, and the reference for the compiled one in `core/`.
"""

import socket
import sys
import time
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count

from netfilterqueue import NetfilterQueue, Packet

from starveri_agent.constants import AGENT_IFINDEX, AGENT_QUEUE, SO_SNDBUFFORCE
from starveri_agent.marks import TIME_MARK, marked_us, time_mark
from starveri_agent.messages import Behind, PacketReport, RefusalReport, Report, Work
from starveri_agent.node import LINK_FULL, NO_FLOW, SENT, Node
from starveri_agent.protocol import icmp, ipv4, ipv6, option, probe
from starveri_agent.protocol.addresses import node_address
from starveri_agent.protocol.timing import elapsed_us

_QUEUE_PACKETS = 1024
_BUFFER_BYTES = 8 << 20
_SO_TIMESTAMP = 29
_LONGEST_WAIT_US = 10_000_000
_MOST_HELD = 1 << 16
_LATE_US = 5000
_BEHIND_US, _BEHIND_PERIOD_US = 1000, 100_000
_PROBE = bytes([probe.NEXT_HEADER])

Reporter = Callable[[Report | Behind], None]


def monotonic_us() -> int:
    return time.monotonic_ns() // 1000


def _stamp_ahead_us(stamped: bytes, now_us: int) -> int:
    """No two packets get one time, so in a burst a stamp is ahead. None may leave before it."""
    if stamped[ipv6.HEADER_BYTES + 2] != option.OPTION_TYPE:
        return 0
    return elapsed_us(
        now_us, int.from_bytes(stamped[option.SOURCE_STAMP_AT :][: option.TIME_BYTES])
    )


class Datapath:
    """Must be made inside the node's network namespace."""

    def __init__(
        self,
        node: Node,
        reports: list[Report],
        report: Reporter,
        carries_ipv4: bool,
    ) -> None:
        """`reports` is where the node puts them."""
        self.node = node
        self._reports, self._report = reports, report
        self._address = node_address(node.identity.node)
        self._clock_offset_us, self._absorbs_processing = 0, False
        self._handled = self._busy_ns = self._unsent = self._late = self._shed = 0
        self._told_late_us = self._told_at_us = 0
        self._raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._raw.setblocking(False)
        self._raw.bind((socket.inet_ntop(socket.AF_INET6, self._address), 0))
        # Packets waiting out their link's delay still count against this socket.
        self._raw.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, _BUFFER_BYTES)
        # While any socket asks for arrival times, the kernel notes them on every packet.
        self._raw.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._raw_ipv4 = None
        if carries_ipv4:
            kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
            self._raw_ipv4 = socket.socket(socket.AF_INET, kind, socket.IPPROTO_RAW)
        self._queue = NetfilterQueue(af=socket.AF_INET6)
        self._queue.bind(AGENT_QUEUE, self._take, max_len=_QUEUE_PACKETS, sock_len=_BUFFER_BYTES)

    @property
    def work(self) -> Work:
        return Work(self._handled, self._busy_ns, self._unsent, self._late, self._shed)

    def fileno(self) -> int:
        return int(self._queue.get_fd())

    def now_us(self) -> int:
        return monotonic_us() + self._clock_offset_us

    def set_clock(self, offset_us: int, absorbs_processing: bool) -> None:
        self._clock_offset_us, self._absorbs_processing = offset_us, absorbs_processing

    def drain(self, held: "Held") -> None:
        self._held = held
        self._queue.run(block=False)

    def send(self, packet: bytes, since_us: int | None = None) -> None:
        """Send a packet whose time on the next link counts from `since_us`, or from now."""
        since_us = (self.now_us() if since_us is None else since_us) - self._clock_offset_us
        is_for_program = packet[ipv6.DESTINATION] == self._address
        mark = (0 if is_for_program else time_mark(since_us)).to_bytes(4, sys.byteorder)
        destination = socket.inet_ntop(socket.AF_INET6, packet[ipv6.DESTINATION]), 0
        try:
            if is_for_program and self._raw_ipv4 and (cargo := ipv4.unwrapped(packet)):
                self._raw_ipv4.sendto(cargo, (socket.inet_ntoa(cargo[ipv4.DESTINATION]), 0))
            else:
                settings = [(socket.SOL_SOCKET, socket.SO_MARK, mark)]
                self._raw.sendmsg([packet], settings, 0, destination)
        except OSError:  # no route, a full link or a failed one
            self._unsent += 1

    def turn_back(self, packet: bytes) -> None:
        if error := icmp.unreachable(self._address, packet):
            self.send(error)

    def process(self, packet: bytes, ifindex: int, due_us: int, arrived_us: int) -> None:
        now_us = self.now_us()
        onward = self.node.handle(packet, ifindex, now_us, now_us - due_us)
        is_probe = packet[ipv6.NEXT_HEADER_AT : ipv6.NEXT_HEADER_AT + 1] == _PROBE
        if onward is not None:
            if is_probe:  # it carries its wait as a figure
                self.send(onward, now_us)
            elif self._absorbs_processing:
                ahead_us = _stamp_ahead_us(onward, due_us) if ifindex == AGENT_IFINDEX else 0
                self.send(onward, due_us + ahead_us)
            else:
                self.send(onward)
            self._note_lateness(due_us, self.now_us())
        self._pass_reports_on(packet, arrived_us, self.now_us())
        if not is_probe:
            self._handled += 1
            self._late += now_us - due_us > _LATE_US
            self._busy_ns += 1000 * (self.now_us() - now_us)

    def _note_lateness(self, due_us: int, left_us: int) -> None:
        late_us = left_us - due_us
        is_news = late_us > self._told_late_us or left_us > self._told_at_us + _BEHIND_PERIOD_US
        if late_us > _BEHIND_US and is_news:
            self._told_late_us, self._told_at_us = (
                late_us + late_us // 4,
                left_us,
            )  # so few are news
            node = self.node.identity.node
            self._report(Behind(node, self._told_late_us, self._absorbs_processing))

    def _pass_reports_on(self, packet: bytes, arrived_us: int, done_us: int) -> None:
        while self._reports:
            report = self._reports.pop()
            if isinstance(report, PacketReport):
                report.edge_us = arrived_us if report.outcome == SENT else done_us
            elif isinstance(report, RefusalReport) and report.reason == NO_FLOW:
                report.packet = packet
            elif isinstance(report, RefusalReport) and report.reason != LINK_FULL:
                self.turn_back(packet)
            self._report(report)

    def _take(self, queued: Packet) -> None:
        # In this order a pause between the two readings makes the arrival later, never earlier.
        waited_us = int((time.time() - queued.get_timestamp()) * 1e6)
        now_us, offset_us, mark = monotonic_us(), self._clock_offset_us, queued.get_mark()
        if not 0 <= waited_us < _LONGEST_WAIT_US:  # the packet had no time, or the clock was set
            waited_us = 0
        arrived_us = (
            marked_us(mark, now_us) if mark & TIME_MARK else now_us - waited_us
        ) + offset_us
        packet, ifindex = queued.get_payload(), queued.indev
        if ifindex == AGENT_IFINDEX:
            packet = ipv4.wrapped(packet, self.node.identity.node)
        due_us = self.node.pace(packet, arrived_us) if ifindex == AGENT_IFINDEX else arrived_us
        if due_us is None:
            self._pass_reports_on(packet, arrived_us, arrived_us)
        elif due_us - offset_us <= now_us and not self._held.has_due(now_us):
            self.process(packet, ifindex, due_us, arrived_us)
        elif not self._held.add(due_us - offset_us, self, (packet, ifindex, due_us, arrived_us)):
            self._shed += 1
        # Recent kernels lose a queued packet whose extension headers were edited, so a copy goes.
        queued.drop()


class Held:
    """The packets, of all an agent's nodes, that have come ahead of their time."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, Datapath, tuple[bytes, int, int, int]]] = []
        self._order = count()

    def add(self, due_us: int, datapath: Datapath, packet: tuple[bytes, int, int, int]) -> bool:
        if has_room := len(self._heap) < _MOST_HELD:
            heappush(self._heap, (due_us, next(self._order), datapath, packet))
        return has_room

    def has_due(self, now_us: int) -> bool:
        return bool(self._heap) and self._heap[0][0] <= now_us

    def release(self) -> float | None:
        """Process those that are due. Returns the seconds until the next one is."""
        now_us = monotonic_us()
        while self.has_due(now_us):
            *_, datapath, packet = heappop(self._heap)
            datapath.process(*packet)
        return max(self._heap[0][0] - monotonic_us(), 0) / 1e6 if self._heap else None
