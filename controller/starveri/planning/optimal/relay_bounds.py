"""A lower bound on the best plan through each first relay, by landmarks.

No path between two satellites is shorter than the difference of their distances to a third. The
flows' ends are such landmarks, whose searches have already run. On a grid the bound is often exact.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from starveri.planning.optimal.endpoints import Endpoint
from starveri.planning.paths.graph import FAR_MS, Floats, Ids
from starveri.planning.step import Step

_MOST_LANDMARKS = 128


class RelayBounds:
    def __init__(self, step: Step, landmarks_ms: Floats) -> None:
        """`landmarks_ms` has a row for each landmark, with its distance to each satellite."""
        self._step = step
        self._landmarks_ms = landmarks_ms[:: math.ceil(len(landmarks_ms) / _MOST_LANDMARKS)]

    def least_ms(
        self, src: Endpoint, relays: Ids, dst: Endpoint, best_ms: float, own_ms: list[Floats]
    ) -> Floats:
        """At least `best_ms` for a relay that is of no use. `own_ms` are further landmarks."""
        seconds = dst.exits(self._step).tail
        seconds = seconds[np.diff(seconds, prepend=-1) > 0]  # arcs are sorted by their tails
        seconds = seconds[src.least_ms[seconds] + dst.one_segment_ms[seconds] < best_ms]
        if not len(seconds):
            return np.full(len(relays), np.inf)
        both = np.concatenate([relays, seconds])
        rows_ms = np.vstack([self._landmarks_ms.take(both, axis=1), [ms[both] for ms in own_ms]])
        to_landmarks_ms = np.ascontiguousarray(np.minimum(rows_ms, FAR_MS).T)
        middle_ms = cdist(
            to_landmarks_ms[: len(relays)], to_landmarks_ms[len(relays) :], "chebyshev"
        )
        slack_ms = self._step.thresholds.now.via_table_ms(relays, seconds) - middle_ms
        middle_ms[slack_ms < self._step.scenario.verification.margin_ms] = np.inf
        onward_ms: Floats = (middle_ms + dst.one_segment_ms[seconds]).min(axis=1)
        return src.one_segment_ms[relays] + onward_ms
