"""Notices when forwarding takes all that a processor core has.

A program's own system call carries its packet along the path. So a sender can be held back by the
emulator though no packet is late or dropped.
"""

import time
from collections.abc import Callable
from pathlib import Path

_LEAST_PERIOD_S = 0.9
_LEAST_PACKETS_PER_S = 2000  # with fewer of our own, the work is another network's
_LEAST_SHARE = 0.2


def core_ticks(stat: str) -> list[tuple[int, int, int]]:
    """From the text of /proc/stat. For each core: in all, idle, and in software interrupts."""
    rows = (line.split() for line in stat.splitlines())
    cores = ([*map(int, row[1:9])] for row in rows if row[0][:3] == "cpu" and row[0] != "cpu")
    return [(sum(ticks), ticks[3] + ticks[4], ticks[6]) for ticks in cores]


def is_saturated(before: list[tuple[int, int, int]], after: list[tuple[int, int, int]]) -> bool:
    """Whether a core spent much of its time forwarding, and more than it had to spare."""
    for earlier, later in zip(before, after, strict=False):
        total, idle, forwarding = (b - a for a, b in zip(earlier, later, strict=True))
        if forwarding > max(idle, _LEAST_SHARE * total):
            return True
    return False


class Overload:
    def __init__(self, delivered_packets: Callable[[], int]) -> None:
        self.total_s = 0.0
        self._delivered_packets = delivered_packets
        self._at_s, self._ticks = time.monotonic(), self._read()
        self._packets: int | None = None

    def sample(self) -> None:
        """Packets are counted only while a core is saturated, so the first period never counts."""
        if (period_s := time.monotonic() - self._at_s) < _LEAST_PERIOD_S:
            return
        before, self._ticks, self._at_s = self._ticks, self._read(), time.monotonic()
        earlier = self._packets
        self._packets = self._delivered_packets() if is_saturated(before, self._ticks) else None
        is_counted = earlier is not None and self._packets is not None
        if is_counted and (self._packets or 0) - (earlier or 0) > _LEAST_PACKETS_PER_S * period_s:
            self.total_s += period_s

    @staticmethod
    def _read() -> list[tuple[int, int, int]]:
        return core_ticks(Path("/proc/stat").read_text())
