"""Where relays go on a path that is already chosen."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise

from starveri.planning.jitter import JitterAllowance
from starveri.planning.plan import Segment
from starveri.planning.thresholds import Thresholds


class CutPath:
    """A cut is a position on the path. The part between two cuts must be a shortest path."""

    def __init__(
        self,
        path: tuple[int, ...],
        along_ms: Sequence[float],
        thresholds: Thresholds,
        allowance: JitterAllowance,
    ) -> None:
        """`along_ms` is the delay to each satellite from any one point before them."""
        self.path, self._along_ms = path, along_ms
        self._thresholds, self._allowance = thresholds, allowance

    def delay_ms(self, start: int, end: int) -> float:
        return self._along_ms[end] - self._along_ms[start]

    def fits(self, start: int, end: int) -> bool:
        """Whether a part is admissible."""
        if self._allowance.arc_wait_us is not None:
            return self.segment(start, end) is not None
        return self._thresholds.fits(self.path[start], self.path[end], self.delay_ms(start, end))

    def segment(self, start: int, end: int) -> Segment | None:
        return self._thresholds.segment(self.path[start : end + 1], self.delay_ms(start, end))

    def segments(self, cuts: Sequence[int]) -> list[Segment] | None:
        """None unless all are admissible. The cuts include the path's two ends."""
        segments = []
        for start, end in pairwise(cuts):
            if (segment := self.segment(start, end)) is None:
                return None
            segments.append(segment)
        return segments

    def furthest(self, start: int, known: int) -> int:
        """The last end of an admissible segment from `start`, or `known` if none is further."""
        ends = range(known + 1, len(self.path))
        return known + bisect_left(ends, True, key=lambda end: not self.fits(start, end))

    def fewest_cuts(self, max_relays: int) -> list[int] | None:
        """Each segment is as long as it can be. None if that takes too many relays."""
        cuts = [0]
        while len(cuts) <= max_relays + 1:
            cuts.append(self.furthest(cuts[-1], cuts[-1]))
            if cuts[-1] == len(self.path) - 1:
                return cuts
        return None

    def balanced(self, cuts: Sequence[int]) -> list[int]:
        """Hands the slack that `fewest_cuts` leaves in the last segment on to those before it."""
        moved = list(cuts)
        for relay in range(len(moved) - 2, 0, -1):
            moved[relay] = self.middle(moved[relay - 1], moved[relay + 1])
        return moved

    def middle(self, start: int, end: int) -> int:
        """The cut between two others at which the lesser slack of its two segments is greatest.

        Along the path the first part loses slack and the second gains it, also beyond what
        their jitter needs. So that is where they cross.
        """
        path, along_ms, via_ms = self.path, self._along_ms, self._thresholds.now.via_ms
        a, b, a_ms, b_ms = path[start], path[end], along_ms[start], along_ms[end]
        wait_ms = None if self._allowance.arc_wait_us is None else self._allowance.of_path_ms
        low, high = start + 1, end - 1
        before_ms = after_ms = None  # the lesser slack on each side of the crossing
        while low <= high:
            at = (low + high) // 2
            first_ms = via_ms(a, path[at]) - along_ms[at] + a_ms
            second_ms = via_ms(path[at], b) - b_ms + along_ms[at]
            if wait_ms:
                first_ms -= wait_ms(path[start : at + 1])
                second_ms -= wait_ms(path[at : end + 1])
            if second_ms >= first_ms:
                high, after_ms = at - 1, first_ms
            else:
                low, before_ms = at + 1, second_ms
        if after_ms is None or (before_ms is not None and before_ms > after_ms):
            return high
        return low
