"""The open paths of the search for middle segments, as arrays."""

from typing import NamedTuple

import numpy as np

from starveri.planning.paths.graph import Floats, Ids, Mask


class PathLabels(NamedTuple):
    """Paths from a first relay. Each is a column of both arrays."""

    ids: Ids  # the query, the relay, the satellite at the end, and the label one hop before
    delays_ms: Floats  # from the source to the end, and at least to the destination

    def picked(self, columns: Ids) -> "PathLabels":
        return PathLabels(self.ids.take(columns, axis=1), self.delays_ms.take(columns, axis=1))

    def __len__(self) -> int:
        return int(self.ids.shape[1])


def joined(*parts: PathLabels) -> PathLabels:
    ids, delays_ms = [part.ids for part in parts], [part.delays_ms for part in parts]
    return PathLabels(np.concatenate(ids, axis=1), np.concatenate(delays_ms, axis=1))


class Seeds:
    """The first labels. They are many and few are needed, so they wait in order of their bounds."""

    def __init__(self, labels: PathLabels, query_count: int) -> None:
        self._labels, query, least_ms = labels, labels.ids[0], labels.delays_ms[1]
        self.bound_ms = np.full(query_count, np.inf)  # the least of each query
        np.minimum.at(self.bound_ms, query, least_ms)
        excess_ms = least_ms - self.bound_ms[query]
        self._waiting = excess_ms.argsort()
        self._excess_ms, self._query = excess_ms[self._waiting], query[self._waiting]

    def __len__(self) -> int:
        return len(self._waiting)

    def take_within(self, width_ms: float) -> PathLabels:
        """Those that are at most this far above their query's least bound."""
        count = self._excess_ms.searchsorted(width_ms, side="right")
        taken = self._labels.picked(self._waiting[:count])
        self._keep(slice(count, None))
        return taken

    def take_of(self, queries: Mask) -> PathLabels:
        is_taken = queries[self._query]
        taken = self._labels.picked(self._waiting[is_taken])
        self._keep(~is_taken)
        return taken

    def drop_beyond(self, best_ms: Floats) -> float:
        """Keeps those that can beat their query's best. Returns the width that the next needs."""
        self._keep(self._labels.delays_ms[1, self._waiting] < best_ms[self._query])
        return self._excess_ms.item(0) if len(self) else 0.0

    def _keep(self, kept: Mask | slice) -> None:
        self._waiting, self._excess_ms = self._waiting[kept], self._excess_ms[kept]
        self._query = self._query[kept]
