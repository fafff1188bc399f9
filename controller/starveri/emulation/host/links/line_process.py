"""The delay line's process: it releases each queued packet when its link would deliver it.

Every timer fires a little late, and over 60 links that would add up to many milliseconds. So a
packet that the kernel has just forwarded is scheduled from when it was *due* off the link before.
It is known again by its mark or, without eBPF, by its first bytes. A node that stamps a time
changes those, so catching up never carries past a stamp, where it would make the next leg look
faster than light.

The loop is one function with everything in local names, as it runs for every link of every packet.
"""

import gc
import mmap
import os
import random
import select
import socket
import struct
import sys
from heapq import heappop, heappush
from itertools import count
from time import monotonic_ns, sleep

from starveri_agent.marks import CROSSED_MARK, PERIOD_US, TIME_MARK, marked_us

QUEUE = 0
COPIED_BYTES = 56  # the IPv6 header, then enough of the option or transport header to be unique

# The shared table has a row of 8-byte fields for each interface index. Row 0 holds totals
# and where the delay trace lies, which is after the last row.
FIELDS_PER_ROW = 11
DELAY_NS, IS_IMPAIRED, PS_PER_BYTE, LOSS_PER_BILLION, JITTER_NS, IS_TRACED = range(6)
BUFFER_BYTES, QUEUEING_NS, QUEUED_AT_NS, MOST_MADE_UP_NS, _FREE_AT_NS = range(6, 11)
CROSSINGS, LATENESS_NS, LATE_CROSSINGS, TRACE_AT, TRACE_STEP_NS, TRACE_ZERO_NS = range(6)
BUFFER_DROPS = 6
LATE_NS = 5_000_000

# A queued packet's message has its id, perhaps the interface that it came in on, then the one that
# it leaves on, and its mark if it has one. The packet's bytes come last.
_ID = slice(24, 28)
_FIRST_AT, _ATTRIBUTE_BYTES = 36, 8
_KIND_BEFORE = 2 if sys.byteorder == "little" else 1  # the low byte of an attribute's kind
_MARK, _OUT_IFINDEX = 3, 6
_NUMBER = struct.Struct("!I")
_BEFORE_MARK = struct.pack("HH", 8, _MARK)
_PAST_HOP_LIMIT = slice(8 - COPIED_BYTES, None)
_PAYLOAD_LENGTH = slice(4 - COPIED_BYTES, 6 - COPIED_BYTES)
_FRAMING_BYTES = 40 + 14  # IPv6 and Ethernet headers, which netem counts too
_ERROR_KIND = (2).to_bytes(2, sys.byteorder)
_MOST_REMEMBERED = 50_000
_SPIN_S = 120e-6
# From 5,000 crossings a second, spinning would take a core from the agents. Packets then leave in
# ticks, which only a leg's last link cannot make up for.
_WINDOW_NS, _BUSY_CROSSINGS = 40_000_000, 200
_BUSY_TICK_S = 200e-6


def _verdict_before_id(accept: bool) -> bytes:
    """An accepted packet's id is followed by `_BEFORE_MARK` and its mark."""
    header = struct.pack("IHHII", 32 + 8 * accept, 3 << 8 | 1, 1, 0, 0)
    return header + struct.pack("!BBH", 0, 0, QUEUE) + struct.pack("HH", 12, 2) + accept.to_bytes(4)


def _impaired_due_ns(table: memoryview, row: int, message: bytes, entered_ns: int) -> int | None:
    """When a packet leaves a link that has more than a delay; None if it never does."""
    if random.random() * 1e9 < table[row + LOSS_PER_BILLION]:
        return None
    sent_ns = entered_ns
    if ps_per_byte := table[row + PS_PER_BYTE]:
        size_bytes = int.from_bytes(message[_PAYLOAD_LENGTH]) + _FRAMING_BYTES
        sent_ns = max(entered_ns, table[row + _FREE_AT_NS]) + size_bytes * ps_per_byte // 1000
        if sent_ns - entered_ns > table[row + BUFFER_BYTES] * ps_per_byte // 1000:
            table[BUFFER_DROPS] += 1
            return None
        table[row + _FREE_AT_NS] = sent_ns
        if sent_ns - entered_ns >= table[row + QUEUEING_NS]:
            table[row + QUEUED_AT_NS] = sent_ns
    wait_ns = round(random.expovariate(1) * table[row + JITTER_NS])
    if table[row + IS_TRACED]:
        index = (sent_ns - table[TRACE_ZERO_NS]) // table[TRACE_STEP_NS]
        wait_ns += table[table[TRACE_AT] + index % (len(table) - table[TRACE_AT])]
    return sent_ns + table[row + DELAY_NS] + wait_ns


def serve(control: socket.socket, table: memoryview) -> None:
    """Return when the controller has gone."""
    poller = select.epoll()
    poller.register(control, select.EPOLLIN)
    poll, control_fd, read, write = poller.poll, control.fileno(), os.read, os.write
    accept, drop, number_at = (
        _verdict_before_id(True),
        _verdict_before_id(False),
        _NUMBER.unpack_from,
    )
    queue_of_node: dict[int, int] = {}
    # Each with its link's row while it has yet to enter the link, and then with 0.
    waiting: list[tuple[int, int, int, bytes, int]] = []
    order = count()
    just_released: dict[bytes, int] = {}
    last_due_ns = [0] * (table[TRACE_AT] // FIELDS_PER_ROW)
    is_busy, window_ends_ns, crossings_before = False, 0, 0

    def enter(queue: int, message: bytes, row: int, entered_ns: int) -> None:
        due_ns: int | None = entered_ns + table[row]
        if table[row + IS_IMPAIRED]:
            due_ns = _impaired_due_ns(table, row, message, entered_ns)
        if due_ns is None:
            write(queue, drop + message[_ID])
            return
        index = row // FIELDS_PER_ROW
        if due_ns <= last_due_ns[index]:  # a link never reorders, even when it shortens
            due_ns = last_due_ns[index] + 1
        last_due_ns[index] = due_ns
        heappush(waiting, (due_ns, queue, 0, message, 0))

    while True:
        ready = poll(0)
        if not ready or len(just_released) > _MOST_REMEMBERED:
            just_released.clear()
        if not ready:
            # epoll's own timeout is in whole milliseconds.
            wait_s = (waiting[0][0] - monotonic_ns()) / 1e9 if waiting else None
            if is_busy and wait_s and wait_s > 0:
                sleep(min(max(wait_s, _BUSY_TICK_S), 2 * _BUSY_TICK_S))
                continue
            if wait_s is None or wait_s > _SPIN_S:
                # Waking from a long sleep is slow, so wake early and poll for the rest.
                early_s = _SPIN_S if wait_s and wait_s > 4 * _SPIN_S else 0
                select.select([poller], [], [], wait_s and wait_s - early_s)
                continue

        for queue, _ in ready:
            if queue == control_fd:
                node, descriptors, _, _ = socket.recv_fds(control, 4, 1)
                if not node:
                    return
                poller.register(descriptors[0], select.EPOLLIN)
                replaced = queue_of_node.get(int.from_bytes(node))
                queue_of_node[int.from_bytes(node)] = descriptors[0]
                if replaced is not None:
                    os.close(replaced)
                    waiting = sorted(entry for entry in waiting if entry[1] != replaced)
                    break
                continue
            message = read(queue, 400)
            if message[4:6] == _ERROR_KIND:  # we released a packet whose link had gone
                continue
            at = _FIRST_AT
            if message[at - _KIND_BEFORE] != _OUT_IFINDEX:  # it was not made on this node
                at += _ATTRIBUTE_BYTES
            row = number_at(message, at)[0] * FIELDS_PER_ROW
            at += _ATTRIBUTE_BYTES
            if message[at - _KIND_BEFORE] == _MARK and message[at] >> 7:
                now_ns = monotonic_ns()
                entered_ns = 1000 * marked_us(number_at(message, at)[0], now_ns // 1000)
                if most_ns := table[row + MOST_MADE_UP_NS]:
                    entered_ns = max(entered_ns, now_ns - most_ns)
                if entered_ns > now_ns:  # a link takes packets in the order of their times
                    heappush(waiting, (entered_ns, queue, next(order), message, row))
                    continue
            else:
                entered_ns = just_released.pop(message[_PAST_HOP_LIMIT], 0) or monotonic_ns()
            enter(queue, message, row, entered_ns)

        now_ns, crossings, lateness_ns = monotonic_ns(), 0, 0
        while waiting and waiting[0][0] <= now_ns:
            due_ns, queue, _, message, row = heappop(waiting)
            if row:
                enter(queue, message, row, due_ns)
                continue
            just_released[message[_PAST_HOP_LIMIT]] = due_ns
            mark = TIME_MARK | CROSSED_MARK | -(-due_ns // 1000) % PERIOD_US
            write(queue, accept + message[_ID] + _BEFORE_MARK + mark.to_bytes(4))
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
    _control_fd, _table_fd = map(int, sys.argv[1:])
    _table = memoryview(mmap.mmap(_table_fd, 0)).cast("q")
    serve(socket.socket(fileno=_control_fd), _table)
    os._exit(0)
