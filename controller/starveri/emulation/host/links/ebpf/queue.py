"""The link queue's process: it holds the frames that cannot go on ahead of their time.

A frame for an observed node waits until it has crossed. A frame for a link that is filling waits
until it has reached the link's buffer: only then have all frames before it come, whatever their
paths. It then gets its turn, and runs ahead again.

The programs copy such a frame into a ring buffer, and the queue sends the copy from a packet socket
on the same node. The core's `link_queue.c` does the work. `Queue` is its reference, and serves
where the core cannot be built.
"""

import ctypes
import errno
import os
import select
import socket
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from heapq import heappop, heappush
from itertools import count
from time import monotonic_ns

from starveri.emulation import processes
from starveri.emulation.host.links import transmitter
from starveri.emulation.host.links.ebpf import frames
from starveri.emulation.host.links.ebpf.tables import (
    HOLD,
    MOST_MADE_UP_NS,
    QUEUE_MODE_NS,
    RING_BYTES,
    SEGMENT,
    TRANSMIT,
    ChannelRow,
    FrameInfo,
    Ring,
    Tables,
)
from starveri_agent.libc import libc
from starveri_agent.marks import CROSSED_MARK, time_mark
from starveri_agent.protocol.addresses import MAX_NODE

_MOST_HELD = 1 << 16
_LATE_NS, _REMEMBERED_NS, _LONGEST_SLEEP_NS = 5 * 10**6, 10**9, 10**8
_CLOSED_AT_ONCE = 64  # the kernel takes milliseconds to close a packet socket


def transmit(row: ChannelRow, traces: Sequence[int], zero_ns: int, frame: FrameInfo) -> int | None:
    """When the link has sent a frame that has reached its buffer. None drops it."""
    # One that the host has brought late takes its turn behind those that were there in time.
    entered_ns = row.queue_entered_ns = max(frame.time_ns, row.queue_entered_ns)
    _note_lateness(row, entered_ns - frame.time_ns, entered_ns)
    free_at_ns = row.queue_free_at_ns = max(row.queue_free_at_ns, frame.free_at_ns)
    if length := row.bandwidth_trace_length:
        times_ms = traces[row.bandwidth_trace_at :][:length]
        used_bytes = row.used_bytes if row.used_since_ns == zero_ns else -(2**62)
        limits = row.buffer_bytes, row.most_wait_ns
        turn = transmitter.sent_by_trace(
            entered_ns - zero_ns, frame.bytes, used_bytes, times_ms, *limits
        )
        sent_ns = turn and zero_ns + turn[0]
        if turn:
            row.used_bytes, row.used_since_ns = turn[1], zero_ns
    else:
        rate = row.ps_per_byte, row.buffer_bytes
        sent_ns = transmitter.sent_at_rate(entered_ns, frame.bytes, free_at_ns, *rate)
        row.queue_free_at_ns = sent_ns or free_at_ns
        if sent_ns is None or free_at_ns - entered_ns > row.filling_ns:
            row.queue_until_ns = max(row.queue_until_ns, row.queue_free_at_ns + QUEUE_MODE_NS)
    if sent_ns and sent_ns - entered_ns >= row.half_full_ns:
        row.half_full_at_ns = sent_ns
    return sent_ns


def _note_lateness(row: ChannelRow, late_ns: int, now_ns: int) -> None:
    is_stale = now_ns > row.late_at_ns + _REMEMBERED_NS
    if late_ns > row.late_ns or (late_ns > MOST_MADE_UP_NS and is_stale):
        row.late_ns, row.late_at_ns = late_ns, now_ns


class Queue:
    def __init__(self, tables: Tables, ring: Ring, sockets: dict[int, socket.socket]) -> None:
        self._channels, self._totals = tables.channels, tables.totals
        self._traces = memoryview(tables.traces).cast("B").cast("q")
        self._ring, self._sockets = ring, sockets
        self._heap: list[tuple[int, int, FrameInfo, bytes]] = []
        self._order = count()

    def serve(self, control_fd: int) -> None:
        """Returns when there is something to read from the controller."""
        while True:
            now_ns = monotonic_ns()
            for about, frame in self._ring.take():
                self._take(about, frame)
            while self._heap and self._heap[0][0] <= now_ns:
                if self._channels[self._heap[0][2].ifindex].node not in self._sockets:
                    return  # it is on its way
                self._release(*heappop(self._heap)[2:])
            now_ns = monotonic_ns()
            wakes_at_ns = self._heap[0][0] if self._heap else now_ns + _LONGEST_SLEEP_NS
            self._totals.wakes_at_ns = wakes_at_ns
            watched = [control_fd, self._ring.descriptor]
            ready, *_ = select.select(watched, [], [], max(wakes_at_ns - now_ns, 0) / 1e9)
            self._totals.wakes_at_ns = 0
            if control_fd in ready:
                return

    def _take(self, about: FrameInfo, frame: bytes) -> None:
        if about.task >= SEGMENT:
            parts = frames.segments(frame, about.segment_bytes) if about.task == SEGMENT else []
        else:
            parts = [
                *filter(None, [frames.with_checksum(frame) if about.lacks_checksum else frame])
            ]
        self._totals.unsupported_frames += not parts
        for part in parts:
            if len(self._heap) < _MOST_HELD:
                heappush(self._heap, (about.time_ns, next(self._order), about, part))
            else:
                self._totals.full_drops += 1

    def _release(self, about: FrameInfo, frame: bytes) -> None:
        row, totals = self._channels[about.ifindex], self._totals
        if about.generation != row.generation:  # its link has gone
            return
        if about.task == TRANSMIT:
            if (sent_ns := transmit(row, self._traces, totals.trace_zero_ns, about)) is None:
                totals.buffer_drops += 1
                return
            about.time_ns, about.task = sent_ns, HOLD
            if row.is_observed or about.is_for_neighbour:
                heappush(self._heap, (sent_ns, next(self._order), about, frame))
                return
        mark = time_mark(-(-about.time_ns // 1000)) | CROSSED_MARK * (about.task != SEGMENT)
        self._send(self._sockets[row.node], about.ifindex, frame, mark)
        now_ns = monotonic_ns()
        late_ns = max(now_ns - about.time_ns, 0)
        totals.crossings += 1
        totals.lateness_ns += late_ns
        totals.late_crossings += late_ns > _LATE_NS
        if row.may_hold or row.far_may_hold:
            _note_lateness(row, late_ns, now_ns)

    def _send(self, sender: socket.socket, ifindex: int, frame: bytes, mark: int) -> None:
        # Python's own `sendto` wants an interface's name, and looks that up on the wrong node.
        to = socket.AF_PACKET.to_bytes(2, sys.byteorder) + bytes(2)
        to = (to + ifindex.to_bytes(4, sys.byteorder)).ljust(20, b"\0")
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark.to_bytes(4, sys.byteorder))
        if libc().sendto(sender.fileno(), frame, len(frame), socket.MSG_DONTWAIT, to, len(to)) < 0:
            self._totals.full_drops += ctypes.get_errno() == errno.EAGAIN


def _compiled(tables: Tables, ring: Ring, descriptors: object) -> Callable[[int], object]:
    from starveri_agent.core.binding import core

    arrays = ctypes.byref(tables.totals), tables.traces, descriptors, ctypes.byref(ring.consumed)
    pointer = core().link_queue_new(
        tables.channels, len(tables.channels), *arrays, ring.address, RING_BYTES
    )
    if not pointer:
        raise MemoryError
    return partial(core().link_queue_serve, pointer, ring.descriptor)


def main(control: socket.socket, tables: Tables, ring: Ring, is_compiled: bool) -> None:
    """The controller sends a packet socket for each node. Returns when the controller has gone."""
    sockets: dict[int, socket.socket] = {}
    descriptors = (ctypes.c_int * (MAX_NODE + 1))(*[-1] * (MAX_NODE + 1))
    serve = (
        _compiled(tables, ring, descriptors) if is_compiled else Queue(tables, ring, sockets).serve
    )
    processes.raise_priority(0)  # not earlier: starting Python would hold other networks up
    with ThreadPoolExecutor(_CLOSED_AT_ONCE) as closer:
        while True:
            serve(control.fileno())
            number, received, _, _ = socket.recv_fds(control, 4, 1)
            if not number:
                break
            if replaced := sockets.get(node := int.from_bytes(number)):
                closer.submit(replaced.close)
            descriptors[node] = received[0]
            sockets[node] = socket.socket(fileno=received[0])
        closer.map(socket.socket.close, sockets.values())


if __name__ == "__main__":
    _control_fd, *_array_fds, _ring_fd, _channels, _entries, _is_compiled = map(int, sys.argv[1:])
    _tables = Tables(_array_fds, _channels, _entries)
    main(socket.socket(fileno=_control_fd), _tables, Ring(_ring_fd), bool(_is_compiled))
    os._exit(0)
