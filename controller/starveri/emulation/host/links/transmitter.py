"""When a link has sent a frame, at its rate or by its trace. `link_queue.c` does the same.

Frames come in the order of their times. This module imports little, as links' processes use it.
"""

from bisect import bisect_right
from collections.abc import Sequence

ETHERNET_BYTES = 14
_OPPORTUNITY_BYTES = 1500


def sent_at_rate(
    entered_ns: int, frame_bytes: int, free_at_ns: int, ps_per_byte: int, buffer_bytes: int
) -> int | None:
    """The link is next free at the result. None drops the frame, as the buffer is full."""
    sent_ns = max(entered_ns, free_at_ns) + frame_bytes * ps_per_byte // 1000
    return sent_ns if sent_ns - entered_ns <= buffer_bytes * ps_per_byte // 1000 else None


def sent_by_trace(
    entered_ns: int,
    frame_bytes: int,
    used_bytes: int,
    times_ms: Sequence[int],
    buffer_bytes: int,
    most_wait_ns: int,
) -> tuple[int, int] | None:
    """When the frame has been sent, and the new `used_bytes`; or None, which drops it.

    Times count from the trace's zero. `used_bytes` is how much of the trace's capacity since then
    is taken or wasted. A `most_wait_ns` of 0 is no limit.
    """
    laps, within_ms = divmod((entered_ns - 1) // 10**6, times_ms[-1])
    past_bytes = (laps * len(times_ms) + bisect_right(times_ms, within_ms)) * _OPPORTUNITY_BYTES
    used_bytes = max(used_bytes, past_bytes) + max(frame_bytes - ETHERNET_BYTES, 1)
    laps, index = divmod((used_bytes - 1) // _OPPORTUNITY_BYTES, len(times_ms))
    sent_ns = (laps * times_ms[-1] + times_ms[index]) * 10**6
    if used_bytes - past_bytes > buffer_bytes or 0 < most_wait_ns < sent_ns - entered_ns:
        return None
    return sent_ns, used_bytes
