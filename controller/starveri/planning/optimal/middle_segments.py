"""The best segment between two relays, for many flows in one search.

The first relay can slide forward for as long as the source reaches it by one segment, and the
second can slide back likewise. So the segment between them crosses only the small region that
neither end reaches. An A* search from each possible first relay covers that region, and stops
wherever its segment runs out of slack. All these searches advance together, a hop in each round.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from starveri.planning.optimal.endpoints import Endpoint
from starveri.planning.optimal.relay_bounds import RelayBounds
from starveri.planning.paths.graph import Floats, Ids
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
# In a smaller network the search from a relay is quicker than a tight bound on it.
_BOUNDS_PAY_FROM = 4000

# The satellites from the first relay to the second, each with its delay from the source.
Middle = dict[int, float]


class Query(NamedTuple):
    src: Endpoint
    dst: Endpoint
    best_ms: float  # only a shorter plan is of use


class _Labels(NamedTuple):
    """Paths from a first relay. Each is a column of both arrays."""

    ids: Ids  # the query, the relay, the satellite at the end, and the label one hop before
    delays_ms: Floats  # from the source to the end, and at least to the destination

    def picked(self, columns: Ids | slice) -> "_Labels":
        if isinstance(columns, slice):
            return _Labels(self.ids[:, columns], self.delays_ms[:, columns])
        return _Labels(self.ids.take(columns, axis=1), self.delays_ms.take(columns, axis=1))

    def __len__(self) -> int:
        return int(self.ids.shape[1])


def _joined(*parts: _Labels) -> _Labels:
    ids, delays_ms = [part.ids for part in parts], [part.delays_ms for part in parts]
    return _Labels(np.concatenate(ids, axis=1), np.concatenate(delays_ms, axis=1))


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
        self._expanded: list[_Labels] = []
        self._expanded_count = 0

    def run(self) -> list[Middle]:
        seeds = self._seeds()
        if not len(seeds):
            return [{} for _ in self._queries]
        bound_ms = np.full(len(self._queries), np.inf)
        np.minimum.at(bound_ms, seeds.ids[0], seeds.delays_ms[1])
        excess_ms = seeds.delays_ms[1] - bound_ms[seeds.ids[0]]
        order = excess_ms.argsort()
        excess_ms = excess_ms[order]
        widening_ms = _WIDENING_LINKS * float(self._arc_ms.mean())
        labels, width_ms = seeds.picked(slice(0)), 0.0
        while len(labels) or len(order):
            due_count = excess_ms.searchsorted(width_ms, side="right")
            labels = _joined(labels, seeds.picked(order[:due_count]))
            order, excess_ms = order[due_count:], excess_ms[due_count:]
            query, least_ms = labels.ids[0], labels.delays_ms[1]
            is_useful = least_ms < self._best_ms[query]
            is_due = least_ms <= (bound_ms + width_ms)[query]
            due = labels.picked((is_useful & is_due).nonzero()[0])
            labels = labels.picked((is_useful & ~is_due).nonzero()[0])
            if len(due):
                labels = _joined(labels, self._expand(due))
            if len(due) < _LABELS_IN_A_ROUND:
                width_ms = width_ms * _WIDENING_FACTOR + widening_ms
            if not len(labels):  # go straight to the next seed that can still be of use
                is_useful = seeds.delays_ms[1, order] < self._best_ms[seeds.ids[0, order]]
                order, excess_ms = order[is_useful], excess_ms[is_useful]
                width_ms = max([width_ms, *excess_ms[:1].tolist()])
        return self._paths()

    def _seeds(self) -> _Labels:
        """A label for each arc that leads out of what a source reaches by one segment."""
        exits = [query.src.exits(self._step) for query in self._queries]
        query = np.arange(len(exits)).repeat([len(each.tail) for each in exits])
        tail, head, head_ms = (np.concatenate(column) for column in zip(*exits, strict=True))
        least_ms = head_ms + self._least_ms[self._dst[query] + head]
        if self._size >= _BOUNDS_PAY_FROM:
            self._tighten(query, tail, least_ms)
        ids = np.array([query, tail, head, np.full(len(query), _NO_PARENT)])
        useful = (least_ms < self._best_ms[query]).nonzero()[0]
        return _Labels(ids, np.array([head_ms, least_ms])).picked(useful)

    def _tighten(self, query: Ids, relay: Ids, least_ms: Floats) -> None:
        bounds = RelayBounds(self._step, self._least_ms.reshape(-1, self._size))
        useful = (least_ms < self._best_ms[query]).nonzero()[0]
        starts = query[useful].searchsorted(range(1, len(self._queries)))
        for (src, dst, best_ms), seeds in zip(self._queries, np.split(useful, starts), strict=True):
            if len(seeds):
                relays, of_seed = np.unique(relay[seeds], return_inverse=True)
                relays_ms = bounds.least_ms(src, relays, dst, best_ms)
                least_ms[seeds] = np.maximum(least_ms[seeds], relays_ms[of_seed])

    def _expand(self, labels: _Labels) -> _Labels:
        """Notes the plans that these labels complete, and gives the labels one hop further."""
        labels = self._admissible(labels)
        (query, relay, satellite, _), so_far_ms = labels.ids, labels.delays_ms[0]
        numbers = np.arange(self._expanded_count, self._expanded_count + len(labels))
        self._expanded.append(labels)
        self._expanded_count += len(labels)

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
        return _Labels(ids, np.array([head_ms, least_ms])).picked(useful)

    def _admissible(self, labels: _Labels) -> _Labels:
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
        labels = _joined(*self._expanded)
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
