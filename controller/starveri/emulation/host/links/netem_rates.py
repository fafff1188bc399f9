"""A bandwidth trace as the series of steady rates that a token bucket can follow."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from starveri.scenario.link_quality import OPPORTUNITY_BYTES

_SHORTEST_MS, _LONGEST_MS = 20, 200
# Each change of rate rounds what is sent to whole packets. So a slow trace changes less often.
_LEAST_OPPORTUNITIES = 30
_LEAST_PAUSE_MS = 50
_LATE_TIMER_S = 0.001  # a bucket that holds less than this much time wastes what a timer loses


class Stretch(NamedTuple):
    """A part of a trace. Its times count from the trace's zero, and the end is not in it."""

    start_ms: int
    end_ms: int
    capacity_bytes: int

    @property
    def bytes_per_s(self) -> float:
        return self.capacity_bytes * 1000 / (self.end_ms - self.start_ms)

    def bucket(self, frame_bytes: int) -> tuple[int, int]:
        """A rate in bytes a second, and a burst, which together send the capacity.

        A bucket starts full after each change, and ends with half a packet unused on average.
        """
        burst_bytes = max(frame_bytes, round(self.bytes_per_s * _LATE_TIMER_S))
        rest_bytes = max(self.capacity_bytes + OPPORTUNITY_BYTES / 2 - burst_bytes, burst_bytes / 8)
        bytes_per_s = round(rest_bytes * 1000 / (self.end_ms - self.start_ms))
        return bytes_per_s if self.capacity_bytes else 0, burst_bytes


def stretch_from(start_ms: int, times_ms: Sequence[int]) -> Stretch:
    """None crosses a whole second, so that each second has the trace's own capacity."""

    def count_before(time_ms: int) -> int:
        laps, within_ms = divmod(time_ms - 1, times_ms[-1])
        return laps * len(times_ms) + bisect_left(times_ms, within_ms + 1)

    def time_of(number: int) -> int:
        laps, index = divmod(number, len(times_ms))
        return laps * times_ms[-1] + times_ms[index]

    first = count_before(start_ms)
    latest_ms = min(start_ms + _LONGEST_MS, start_ms - start_ms % 1000 + 1000)
    if time_of(first) >= min(start_ms + _LEAST_PAUSE_MS, latest_ms):
        return Stretch(start_ms, time_of(first), 0)
    end_ms = min(max(time_of(first + _LEAST_OPPORTUNITIES), start_ms + _SHORTEST_MS), latest_ms)
    for number in range(first, min(count_before(end_ms), first + _LEAST_OPPORTUNITIES)):
        if time_of(number + 1) - time_of(number) > _LEAST_PAUSE_MS + _SHORTEST_MS:
            end_ms = min(max(time_of(number) + 1, start_ms + _SHORTEST_MS), end_ms)
            break
    return Stretch(start_ms, end_ms, (count_before(end_ms) - first) * OPPORTUNITY_BYTES)
