"""The best segment between two relays, for many flows in one search.

The first relay can slide forward for as long as the source reaches it by one segment, and the
second can slide back likewise. So the segment between them crosses only the small region that
neither end reaches. An A* search from each possible first relay covers that region, and stops
wherever its segment runs out of slack. All these searches advance together, a hop in each round.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from starveri.planning.optimal.endpoints import Endpoint
from starveri.planning.optimal.labels import PathLabels, Seeds, joined
from starveri.planning.optimal.relay_bounds import RelayBounds
from starveri.planning.paths.graph import Floats
from starveri.planning.paths.least_by_key import LeastByKey
from starveri.planning.step import Step

# A round costs about as much as this many labels. While it has fewer, the search looks further
# above each flow's lower bound: by this share of a link's delay, and by this factor. None of them
# changes the result.
_LABELS_IN_A_ROUND = 1000
_WIDENING_LINKS = 1 / 8
_WIDENING_FACTOR = 1.05
_USUAL_LABELS = 64  # of one flow
_NO_PARENT = -1
# A tight bound on a flow's relays costs about as much as this many labels.
_BOUNDS_PAY_FROM = 200
_LABELS_PER_SEARCHED_SATELLITE = 1 / 8

# The satellites from the first relay to the second, each with its delay from the source.
Middle = dict[int, float]


class Query(NamedTuple):
    src: Endpoint
    dst: Endpoint
    best_ms: float  # only a shorter plan is of use


def best_middle_segments(step: Step, queries: Sequence[Query]) -> list[Middle]:
    """Each query's best; empty if none gives a shorter plan.

    It needs `step.slack_decides`.
    """
    return _Search(step, queries).run() if queries else []


class _Search:
    def __init__(self, step: Step, queries: Sequence[Query]) -> None:
        self._step, self._queries, self._size = step, queries, len(step.too_close)
        arcs, arc_ms = step.risk.arcs, step.usable.arcs_ms
        usable = np.isfinite(arc_ms).nonzero()[0]
        self._head, self._arc_ms = arcs.head[usable], arc_ms[usable]
        self._degree = np.bincount(arcs.tail[usable], minlength=self._size)
        self._arcs_end = self._degree.cumsum()
        # The ends' arrays are laid end to end, and each query has the offsets of its two.
        ends = {end: None for query in queries for end in (query.src, query.dst)}
        offsets = {end: row * self._size for row, end in enumerate(ends)}
        self._one_segment_ms = np.concatenate([end.one_segment_ms for end in ends])
        self._least_ms = np.concatenate([end.least_ms for end in ends])
        self._src = np.array([offsets[query.src] for query in queries])
        self._dst = np.array([offsets[query.dst] for query in queries])
        self._best_ms = np.array([query.best_ms for query in queries])
        self._best = np.full(len(queries), _NO_PARENT)
        self._shortest = LeastByKey(_USUAL_LABELS * len(queries))
        self._expanded: list[PathLabels] = []
        self._expanded_count = 0
        self._bounds = RelayBounds(step, self._least_ms.reshape(-1, self._size))
        self._budget = np.full(len(queries), float(_BOUNDS_PAY_FROM))  # in labels
        self._landmarks_ms: dict[int, list[Floats]] = {}  # each query's own

    def run(self) -> list[Middle]:
        seeds = Seeds(self._seeds(), len(self._queries))
        widening_ms = _WIDENING_LINKS * float(self._arc_ms.mean()) if len(seeds) else 0.0
        # A query with new bounds starts narrow again. The last width is that of all others.
        bound_ms, width_ms = seeds.bound_ms, np.zeros(len(self._queries) + 1)
        open_labels: list[PathLabels] = []
        while open_labels or len(seeds):
            if costly := (self._budget < 0).nonzero()[0].tolist():
                open_labels.append(seeds.take_of(self._budget < 0))
            labels = joined(*open_labels, seeds.take_within(width_ms[-1]))
            for query in costly:
                bound_ms[query], width_ms[query] = self._tighten(query, labels), 0
            due, waiting = self._split(labels, bound_ms + width_ms[:-1])
            further = self._expand(due) if len(due) else due
            if len(due) < _LABELS_IN_A_ROUND:
                width_ms = width_ms * _WIDENING_FACTOR + widening_ms
            if not (open_labels := [each for each in (waiting, further) if len(each)]):
                width_ms = np.maximum(width_ms, seeds.drop_beyond(self._best_ms))
        return self._paths() if self._expanded else [{} for _ in self._queries]

    def _split(self, labels: PathLabels, limit_ms: Floats) -> tuple[PathLabels, PathLabels]:
        """Those within their query's limit, and those that may be of use later."""
        query, least_ms = labels.ids[0], labels.delays_ms[1]
        is_useful = least_ms < self._best_ms[query]
        is_due = is_useful & (least_ms <= limit_ms[query])
        return labels.picked(is_due.nonzero()[0]), labels.picked((is_useful ^ is_due).nonzero()[0])

    def _seeds(self) -> PathLabels:
        """A label for each arc that leads out of what a source reaches by one segment."""
        exits = [query.src.exits(self._step) for query in self._queries]
        query = np.arange(len(exits)).repeat([len(each.tail) for each in exits])
        tail, head, head_ms = (np.concatenate(column) for column in zip(*exits, strict=True))
        least_ms = head_ms + self._least_ms[self._dst[query] + head]
        ids = np.array([query, tail, head, np.full(len(query), _NO_PARENT)])
        useful = (least_ms < self._best_ms[query]).nonzero()[0]
        return PathLabels(ids, np.array([head_ms, least_ms])).picked(useful)

    def _tighten(self, query: int, labels: PathLabels) -> float:
        """Raises the bounds of a query's labels, and returns the least of them.

        If that has not been enough, one of its relays gets a search and becomes a landmark.
        """
        (src, dst, _), best_ms = self._queries[query], self._best_ms.item(query)
        least_ms = labels.delays_ms[1]
        self._budget[query] = _LABELS_IN_A_ROUND + self._size * _LABELS_PER_SEARCHED_SATELLITE
        own = ((labels.ids[0] == query) & (least_ms < best_ms)).nonzero()[0]
        if not len(own):
            return math.inf
        if query in self._landmarks_ms:
            relay = labels.ids.item(1, own[least_ms[own].argmin()])
            self._landmarks_ms[query].append(self._step.routes.tree(relay).delay_ms)
        landmarks_ms = self._landmarks_ms.setdefault(query, [src.least_ms, dst.least_ms])
        relays, of_label = np.unique(labels.ids[1, own], return_inverse=True)
        relays_ms = self._bounds.least_ms(src, relays, dst, best_ms, landmarks_ms)
        least_ms[own] = np.maximum(least_ms[own], relays_ms[of_label])
        return float(least_ms[own].min())

    def _expand(self, labels: PathLabels) -> PathLabels:
        """Notes the plans that these labels complete, and gives the labels one hop further."""
        labels = self._admissible(labels)
        (query, relay, satellite, _), so_far_ms = labels.ids, labels.delays_ms[0]
        numbers = np.arange(self._expanded_count, self._expanded_count + len(labels))
        self._expanded.append(labels)
        self._expanded_count += len(labels)
        self._budget -= np.bincount(query, minlength=len(self._budget))

        total_ms = so_far_ms + self._one_segment_ms[self._dst[query] + satellite]
        if len(better := (total_ms < self._best_ms[query]).nonzero()[0]):
            np.minimum.at(self._best_ms, query[better], total_ms[better])
            better = better[total_ms[better] == self._best_ms[query[better]]]
            self._best[query[better]] = numbers[better]

        degree = self._degree[satellite]
        before = np.arange(len(labels)).repeat(degree)
        arc = np.arange(len(before)) + (self._arcs_end[satellite] - degree.cumsum())[before]
        query, head, head_ms = query[before], self._head[arc], so_far_ms[before] + self._arc_ms[arc]
        least_ms = head_ms + self._least_ms[self._dst[query] + head]
        np.maximum(least_ms, labels.delays_ms[1, before], out=least_ms)
        is_new = head_ms < self._one_segment_ms[self._src[query] + head]
        ids = np.array([query, relay[before], head, numbers[before]])
        useful = (is_new & (least_ms < self._best_ms[query])).nonzero()[0]
        return PathLabels(ids, np.array([head_ms, least_ms])).picked(useful)

    def _admissible(self, labels: PathLabels) -> PathLabels:
        """Those that are the shortest so far from their relay, and have the margin."""
        query, relay, satellite, _ = labels.ids
        keys = (query * self._size + relay) * self._size + satellite
        shortest = self._shortest.lower(keys, labels.delays_ms[0])
        query, relay, satellite = query[shortest], relay[shortest], satellite[shortest]
        delay_ms = labels.delays_ms[0, shortest] - self._one_segment_ms[self._src[query] + relay]
        have_margin = self._step.thresholds.have_margin(
            lambda risk: risk.via_pairs_ms(relay, satellite), delay_ms, 0.0
        )
        return labels.picked(shortest[have_margin])

    def _paths(self) -> list[Middle]:
        labels = joined(*self._expanded)
        _, relays, satellites, parents = (row.data for row in labels.ids)
        so_far_ms, middles = labels.delays_ms[0].data, []
        for query, best in zip(self._queries, self._best.tolist(), strict=True):
            hops, label = [], best
            while label != _NO_PARENT:
                hops.append((satellites[label], so_far_ms[label]))
                label = parents[label]
            if hops:
                hops.append((relays[best], query.src.one_segment_ms.item(relays[best])))
            middles.append(dict(reversed(hops)))
        return middles
