"""The delay line's process: it releases each packet when its link would deliver it.

A packet waits in its node's netfilter queue or, if the link is copied (see `line_copies`), here.

Every timer fires a little late, and over 60 links that would add up to many milliseconds. So a
packet that the kernel has just forwarded is scheduled from when it was *due* off the link before.
It is known again by its first bytes. A node that stamps a time changes those, so catching up never
carries past a stamp, where it would make the next leg look faster than light.

The loop is one function with everything in local names, as it runs for every link of every packet.
"""

import errno
import gc
import mmap
import os
import select
import socket
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from heapq import heappop, heappush
from time import monotonic_ns, sleep

from starveri.emulation import processes
from starveri.emulation.host.links import line_table
from starveri.emulation.host.links.line_table import (
    CROSSINGS,
    DUE_NS,
    FIELDS_PER_ROW,
    IS_COPIED,
    IS_IMPAIRED,
    LATE_CROSSINGS,
    LATENESS_NS,
    MOST_MADE_UP_NS,
    NEIGHBOUR,
    OVERFLOW_DROPS,
    UNSUPPORTED_FRAMES,
    impaired_due_ns,
)
from starveri.emulation.host.links.transmitter import ETHERNET_BYTES
from starveri_agent.marks import TIME_MARK, marked_us, time_mark

QUEUE = 0
COPIED_BYTES = 56  # the IPv6 header, then enough of the option or transport header to be unique
RELEASED_MARK = 0x2000_0053  # on what has had its delay. It is no time, and no interface's index.
# The controller sends a node's number, one of these, and that socket of the node's.
NETFILTER_SOCKET, PACKET_SOCKET = b"n", b"p"
LATE_NS = 5_000_000

# A queued packet's message has its id, perhaps the interface that it came in on, then the one that
# it leaves on, and its mark if it has one. The packet's bytes come last.
_KIND, _FAMILY_AT, _ID = slice(4, 6), 16, slice(24, 28)
_QUEUED, _LOGGED = ((subsystem << 8).to_bytes(2, sys.byteorder) for subsystem in (3, 4))
_FIRST_AT, _ATTRIBUTE_BYTES = 36, 8
_KIND_BEFORE = 2 if sys.byteorder == "little" else 1  # the low byte of an attribute's kind
_MARK, _OUT_IFINDEX, _PAYLOAD = 3, 6, 10
_LOG_MARK, _LOG_IN_IFINDEX, _LOG_OUT_IFINDEX, _LOG_PAYLOAD, _LOG_VLAN = 2, 4, 5, 9, 20
_NUMBER, _ATTRIBUTE = struct.Struct("!I"), struct.Struct("HH")
_BEFORE_MARK = _ATTRIBUTE.pack(8, _MARK)
_BEFORE_PACKET = _ATTRIBUTE.pack(4 + COPIED_BYTES, _PAYLOAD)
_PAYLOAD_LENGTH, _PAST_HOP_LIMIT = slice(4, 6), slice(8, COPIED_BYTES)
_FRAMING_BYTES = 40 + ETHERNET_BYTES  # the IPv6 and Ethernet headers, which netem counts too
_MOST_READ_BYTES = 16_384
_MOST_REMEMBERED, _MOST_WAITING = 50_000, 100_000
_NOTED_LATE_NS = 200_000  # a timer's usual lateness is less
_SO_MEMINFO, _SOCKET_DROPS = 55, struct.Struct("32xI")
_READS_PER_COUNT = 256  # a socket that has overflowed holds many more than this
_SPIN_S = 120e-6
# From 5,000 crossings a second, spinning would take a core from the agents. Packets then leave in
# ticks, which only a leg's last link cannot make up for.
_WINDOW_NS, _BUSY_CROSSINGS = 40_000_000, 200
_BUSY_TICK_S = 200e-6
_CLOSING_THREADS = 64  # the kernel takes milliseconds to close a packet socket


def _verdict_before_id(accept: bool) -> bytes:
    """An accepted packet's id is followed by `_BEFORE_MARK` and its mark."""
    header = struct.pack("IHHII", 32 + 8 * accept, 3 << 8 | 1, 1, 0, 0)
    return header + struct.pack("!BBH", 0, 0, QUEUE) + struct.pack("HH", 12, 2) + accept.to_bytes(4)


def _attributes(data: bytes, at: int = 20) -> dict[int, bytes]:
    """`kernel.netlink` has the like, but takes far longer to import than this process may."""
    found = {}
    while at + 4 <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & 0xFF] = data[at + 4 : at + length]
        at += length + -length % 4
    return found


def _logged(message: bytes) -> tuple[int, int, bytes]:
    """The interface index, the mark and the frame."""
    found = _attributes(message)
    frame = found[_LOG_PAYLOAD]
    if _LOG_VLAN in found:  # the kernel may keep a tag beside its frame
        tag = _attributes(found[_LOG_VLAN], 0)
        frame = frame[:12] + tag[1] + tag[2] + frame[12:]
    ifindex = found.get(_LOG_OUT_IFINDEX) or found[_LOG_IN_IFINDEX]  # the first kernels said "in"
    return int.from_bytes(ifindex), int.from_bytes(found.get(_LOG_MARK, b"")), frame


class _Node:
    """One node's sockets."""

    def __init__(self, netfilter_fd: int, table: memoryview) -> None:
        self.netfilter = socket.socket(fileno=netfilter_fd)
        self.packets: socket.socket | None = None
        self._table, self._reads, self._drops = table, 0, 0

    def count_read(self) -> None:
        self._reads += 1
        if self._reads % _READS_PER_COUNT == 0:
            counts = self.netfilter.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _SOCKET_DROPS.size)
            (drops,) = _SOCKET_DROPS.unpack(counts)
            self._table[OVERFLOW_DROPS] += drops - self._drops
            self._drops = drops

    def send(self, frame: bytes, interface: str) -> None:
        try:
            if self.packets:
                self.packets.sendto(frame, (interface, 0))
        except OSError as error:
            if error.errno not in (errno.ENODEV, errno.ENXIO, errno.ENETDOWN):  # its link has gone
                is_odd = error.errno in (errno.EMSGSIZE, errno.EINVAL)
                self._table[UNSUPPORTED_FRAMES if is_odd else OVERFLOW_DROPS] += 1

    def close(self) -> None:
        self.netfilter.close()
        if self.packets:
            self.packets.close()


def serve(control: socket.socket, table: memoryview, row_count: int) -> None:
    """Return when the controller has gone."""
    poller = select.epoll()
    poller.register(control, select.EPOLLIN)
    poll, control_fd, read, write = poller.poll, control.fileno(), os.read, os.write
    accept, drop = _verdict_before_id(True), _verdict_before_id(False)
    released, number_at = _BEFORE_MARK + RELEASED_MARK.to_bytes(4), _NUMBER.unpack_from
    queue_of_node: dict[bytes, int] = {}
    nodes: dict[int, _Node] = {}  # by queue
    # Its time, queue, row and first bytes. Then its id, or else its frame and its interface.
    waiting: list[tuple[int, int, int, bytes, bytes, str]] = []
    just_released: dict[bytes, int] = {}
    late: list[tuple[bytes, int, int]] = []  # first bytes, row and nanoseconds
    is_busy, window_ends_ns, crossings_before = False, 0, 0

    while True:
        ready = poll(0)
        for queue, _ in ready:
            if queue == control_fd:
                note, descriptors, _, _ = socket.recv_fds(control, 5, 1)
                if not note:
                    with ThreadPoolExecutor(_CLOSING_THREADS) as closer:
                        closer.map(_Node.close, [node for node in nodes.values() if node.packets])
                    return
                former = queue_of_node.get(note[:4], -1)
                if note[4:] == PACKET_SOCKET:
                    nodes[former].packets = socket.socket(fileno=descriptors[0])
                    continue
                poller.register(descriptors[0], select.EPOLLIN)
                queue_of_node[note[:4]] = descriptors[0]
                nodes[descriptors[0]] = _Node(descriptors[0], table)
                if former in nodes:
                    nodes.pop(former).close()
                    waiting = sorted(entry for entry in waiting if entry[1] != former)
                    break
                continue

            message = read(queue, _MOST_READ_BYTES)
            if (kind := message[_KIND]) == _QUEUED:
                at = _FIRST_AT
                if message[at - _KIND_BEFORE] != _OUT_IFINDEX:  # it was not made on this node
                    at += _ATTRIBUTE_BYTES
                ifindex, held = number_at(message, at)[0], message[_ID]
                at += _ATTRIBUTE_BYTES
                mark = number_at(message, at)[0] if message[at - _KIND_BEFORE] == _MARK else 0
                packet = message[-COPIED_BYTES:]
                if message[-COPIED_BYTES - 4 : -COPIED_BYTES] != _BEFORE_PACKET:
                    packet = _attributes(message)[_PAYLOAD]
                frame_bytes = int.from_bytes(packet[_PAYLOAD_LENGTH]) + _FRAMING_BYTES
            elif kind == _LOGGED:
                ifindex, mark, held = _logged(message)
                packet, frame_bytes = held[ETHERNET_BYTES:][:COPIED_BYTES], len(held)
                nodes[queue].count_read()
            else:  # an error: we released a packet whose link had gone
                continue

            row, first_bytes = ifindex * FIELDS_PER_ROW, packet[_PAST_HOP_LIMIT]
            if ifindex >= row_count:  # a user's own interface, like those below the links'
                row = FIELDS_PER_ROW
            if mark & TIME_MARK:
                now_ns = monotonic_ns()
                entered_ns = 1000 * marked_us(mark, now_ns // 1000)
                if most_ns := table[row + MOST_MADE_UP_NS]:
                    entered_ns = max(entered_ns, now_ns - most_ns)
            else:
                entered_ns = just_released.pop(first_bytes, 0) or monotonic_ns()
            if kind == _QUEUED and (
                table[row + IS_COPIED] or message[_FAMILY_AT] == socket.AF_INET
            ):
                # The queue has filled in its checksum and split its burst. It comes back as frames.
                timed = _BEFORE_MARK + time_mark(-(-entered_ns // 1000)).to_bytes(4)
                write(queue, accept + held + timed)
                nodes[queue].count_read()
                continue

            due_ns: int | None = entered_ns + table[row]
            if len(waiting) >= _MOST_WAITING:
                table[OVERFLOW_DROPS] += 1
                due_ns = None
            elif table[row + IS_IMPAIRED]:
                due_ns = impaired_due_ns(table, row, frame_bytes, entered_ns)
            if due_ns is None:
                if kind == _QUEUED:
                    write(queue, drop + held)
                continue
            if due_ns <= table[row + DUE_NS]:  # a link never reorders, even when it shortens
                due_ns = table[row + DUE_NS] + 1
            table[row + DUE_NS] = due_ns
            interface = "" if kind == _QUEUED else f"to-{table[row + NEIGHBOUR]}"
            heappush(waiting, (due_ns, queue, row, first_bytes, held, interface))

        now_ns = monotonic_ns()
        for first_bytes, row, late_ns in late:
            if first_bytes in just_released:  # else its next link has made up for it
                line_table.note_lateness(table, row, now_ns, late_ns)
        late.clear()
        if not ready or len(just_released) > _MOST_REMEMBERED:
            just_released.clear()
        if not ready:
            # epoll's own timeout is in whole milliseconds.
            wait_s = (waiting[0][0] - now_ns) / 1e9 if waiting else None
            if is_busy and wait_s and wait_s > 0:
                sleep(min(max(wait_s, _BUSY_TICK_S), 2 * _BUSY_TICK_S))
                continue
            if wait_s is None or wait_s > _SPIN_S:
                # Waking from a long sleep is slow, so wake early and poll for the rest.
                early_s = _SPIN_S if wait_s and wait_s > 4 * _SPIN_S else 0
                select.select([poller], [], [], wait_s and wait_s - early_s)
                continue

        crossings, lateness_ns = 0, 0
        while waiting and waiting[0][0] <= now_ns:
            due_ns, queue, row, first_bytes, held, interface = heappop(waiting)
            just_released[first_bytes] = due_ns
            if interface:
                nodes[queue].send(held, interface)
            else:
                write(queue, accept + held + released)
            if (late_ns := monotonic_ns() - due_ns) > _NOTED_LATE_NS:
                late.append((first_bytes, row, late_ns))
            crossings += 1
            lateness_ns += now_ns - due_ns
        if crossings:
            table[CROSSINGS] += crossings
            table[LATENESS_NS] += lateness_ns
            if lateness_ns > crossings * LATE_NS:
                table[LATE_CROSSINGS] += crossings
            if now_ns > window_ends_ns:
                is_busy = table[CROSSINGS] - crossings_before > _BUSY_CROSSINGS
                window_ends_ns, crossings_before = now_ns + _WINDOW_NS, table[CROSSINGS]


if __name__ == "__main__":
    gc.disable()
    processes.raise_priority(0)  # not earlier: starting Python would hold other networks up
    _control_fd, _table_fd, _row_count = map(int, sys.argv[1:])
    _table = memoryview(mmap.mmap(_table_fd, 0)).cast("q")
    serve(socket.socket(fileno=_control_fd), _table, _row_count)
    os._exit(0)
