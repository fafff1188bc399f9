"""Which satellites are still at risk from an area that they have left."""

import math

from starveri.constellation.motion import MAX_SPAN_S, Propagator
from starveri.constellation.risk.detector import RiskDetector


class Lingering:
    """The past is cut on a fixed grid, so that one step's pieces serve the next."""

    def __init__(self, detector: RiskDetector, propagator: Propagator, linger_s: float) -> None:
        self._detector, self._propagator, self._linger_s = detector, propagator, linger_s
        self._by_piece: dict[int, set[int]] = {}

    def at_risk(self, time_s: float) -> set[int]:
        """Those that were over the area within `linger_s` before that time."""
        since_s = time_s - self._linger_s
        pieces = range(math.ceil(since_s / MAX_SPAN_S), math.floor(time_s / MAX_SPAN_S))
        if not pieces:
            return self._between(since_s, time_s)
        known = self._by_piece
        self._by_piece = kept = {
            piece: known[piece]
            if piece in known
            else self._between(piece * MAX_SPAN_S, (piece + 1) * MAX_SPAN_S)
            for piece in pieces
        }
        return self._between(since_s, pieces.start * MAX_SPAN_S).union(
            *kept.values(), self._between(pieces.stop * MAX_SPAN_S, time_s)
        )

    def _between(self, from_s: float, until_s: float) -> set[int]:
        if until_s <= from_s:
            return set()
        motions = self._propagator.over(from_s, until_s - from_s)
        return {satellite for motion in motions for satellite in self._detector.at_risk(motion)}
