"""The table that the controller shares with the delay line's process, and what a link does by it.

It has a row of 8-byte fields for each interface index. Row 0 holds totals. After the last row lie
the traces: each is its length, its step in nanoseconds if it has one, and its values.
"""

import random

from starveri.emulation.host.links.transmitter import sent_at_rate, sent_by_trace

FIELDS_PER_ROW = 25
# The controller writes these. A trace is named by where it lies, and 0 is none.
DELAY_NS, IS_IMPAIRED, MOST_MADE_UP_NS, IS_COPIED, NEIGHBOUR = range(5)
LOSS_AFTER_DELIVERY, LOSS_AFTER_LOSS, OUTAGE_FROM_NS, OUTAGE_UNTIL_NS = range(5, 9)
JITTER_NS, DELAY_TRACE, BANDWIDTH_TRACE = range(9, 12)
PS_PER_BYTE, BUFFER_BYTES, MOST_WAIT_NS, QUEUEING_NS = range(12, 16)
# The process writes these.
DUE_NS, _ARRIVED_NS, QUEUED_AT_NS, _WAS_LOST, _USED_BYTES, _FREE_AT_NS = range(16, 22)
_LATENESS = range(22, 25)  # for each of the last seconds: that second, and its most in microseconds

CROSSINGS, LATENESS_NS, LATE_CROSSINGS, TRACE_ZERO_NS = range(4)
BUFFER_DROPS, OVERFLOW_DROPS, UNSUPPORTED_FRAMES = range(4, 7)

CERTAIN = 2**53  # a chance of 1
_LONG_AGO = -(2**62)


def impaired_due_ns(table: memoryview, row: int, frame_bytes: int, entered_ns: int) -> int | None:
    """When a frame leaves a link that has more than a delay; None if it never does."""
    zero_ns = table[TRACE_ZERO_NS]
    if table[row + OUTAGE_FROM_NS] <= entered_ns - zero_ns < table[row + OUTAGE_UNTIL_NS]:
        return None
    chance = table[row + LOSS_AFTER_DELIVERY + table[row + _WAS_LOST]]
    table[row + _WAS_LOST] = is_lost = random.random() * CERTAIN < chance
    if is_lost:
        return None

    arrived_ns = entered_ns + table[row + DELAY_NS]
    if jitter_ns := table[row + JITTER_NS]:
        arrived_ns += round(random.expovariate(1) * jitter_ns)
    if at := table[row + DELAY_TRACE]:
        arrived_ns += table[at + 2 + (entered_ns - zero_ns) // table[at + 1] % table[at]]
    # No frame passes another. So they reach the transmitter in order, and it can decide at once.
    table[row + _ARRIVED_NS] = arrived_ns = max(arrived_ns, table[row + _ARRIVED_NS])

    sent_ns: int | None
    if at := table[row + BANDWIDTH_TRACE]:
        sent_ns = _sent_by_trace(table, row, frame_bytes, arrived_ns, at)
    elif ps_per_byte := table[row + PS_PER_BYTE]:
        buffer = ps_per_byte, table[row + BUFFER_BYTES]
        sent_ns = sent_at_rate(arrived_ns, frame_bytes, table[row + _FREE_AT_NS], *buffer)
    else:
        return arrived_ns
    if sent_ns is None:
        table[BUFFER_DROPS] += 1
        return None
    table[row + _FREE_AT_NS] = sent_ns
    if sent_ns - arrived_ns >= table[row + QUEUEING_NS]:
        table[row + QUEUED_AT_NS] = sent_ns
    return sent_ns


def _sent_by_trace(
    table: memoryview, row: int, frame_bytes: int, arrived_ns: int, at: int
) -> int | None:
    zero_ns, times_ms = table[TRACE_ZERO_NS], table[at + 2 : at + 2 + table[at]]
    # An idle link has no use for its count, which may be from before the trace's zero was set.
    used_bytes = table[row + _USED_BYTES] if arrived_ns <= table[row + _FREE_AT_NS] else _LONG_AGO
    limits = table[row + BUFFER_BYTES], table[row + MOST_WAIT_NS]
    sent = sent_by_trace(arrived_ns - zero_ns, frame_bytes, used_bytes, times_ms, *limits)
    if sent is None:
        return None
    table[row + _USED_BYTES] = sent[1]
    return zero_ns + sent[0]


def note_lateness(table: memoryview, row: int, now_ns: int, late_ns: int) -> None:
    second = now_ns // 10**9
    at = row + _LATENESS[second % len(_LATENESS)]
    table[at] = max(table[at], second << 32 | min(late_ns // 1000, 2**32 - 1))


def lateness_ms(table: memoryview, row: int, now_ns: int) -> float:
    """The most that was noted in this second and the two before it."""
    noted = (divmod(table[row + field], 2**32) for field in _LATENESS)
    recent_us = [us for second, us in noted if second > now_ns // 10**9 - len(_LATENESS)]
    return max(recent_us, default=0) / 1000
