"""A packet's firewall mark, as the carrier of its time.

With the top bit set, the low 30 bits are a monotonic microsecond: when the packet is at this node
by the model. That is never before its last stamp. On a packet that leaves, its next link counts
from then. On one that has come ahead of its time, whoever could see it holds it until then.
"""

TIME_MARK = 1 << 31
CROSSED_MARK = 1 << 30  # beside it: the time includes the link that the packet is entering
PERIOD_US = 1 << 30


def time_mark(monotonic_us: int) -> int:
    return TIME_MARK | monotonic_us % PERIOD_US


def marked_us(mark: int, now_us: int) -> int:
    """The time in a mark, which is within nine minutes of now."""
    return now_us + (mark - now_us + PERIOD_US // 2) % PERIOD_US - PERIOD_US // 2
