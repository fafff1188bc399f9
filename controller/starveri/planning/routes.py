"""Shortest paths in one snapshot. Each search runs when first needed and serves every flow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.sparse import csr_array

from starveri.planning.graph import TICK_MS, Arcs, Floats, Ids, Mask, Tree, grow_trees

# An arc that touches an avoided satellite costs this much more. Being under a tick, it decides
# only between equally short paths, and it stays visible in the sum as a fraction of a tick.
_MARK_MS = TICK_MS / 1024
_KEPT_BYTES = 96 * 2**20
_TREE_BYTES_PER_SATELLITE = 12


class Routes:
    """Among equally short paths, takes one that keeps off the `avoided` satellites."""

    def __init__(self, arcs: Arcs, arc_delay_ms: Floats, avoided: Mask) -> None:
        marks_ms = _MARK_MS * (avoided[arcs.tail] | avoided[arcs.head])
        self._matrix = arcs.matrix(arc_delay_ms + marks_ms)
        self._avoided = avoided
        self._trees: dict[int, Tree] = {}
        self._most_trees = max(_KEPT_BYTES // (_TREE_BYTES_PER_SATELLITE * len(avoided)), 8)
        self.searches = 0

    def tree(self, root: int) -> Tree:
        if root not in self._trees:
            self.prepare([root])
        return self._trees[root]

    def prepare(self, roots: Iterable[int]) -> None:
        """Search from several satellites in one call, which is quicker than one by one."""
        missing = [root for root in dict.fromkeys(roots) if root not in self._trees]
        del missing[self._most_trees :]
        if len(self._trees) + len(missing) > self._most_trees:
            self._trees.clear()
        self._trees.update(zip(missing, grow_trees(self._matrix, missing), strict=True))
        self.searches += len(missing)

    def prepare_pairs(self, pairs: Iterable[tuple[int, int]]) -> None:
        """Search from few satellites, but from at least one of each pair."""
        partners = defaultdict(set)
        for a, b in pairs:
            partners[a].add(b)
            partners[b].add(a)
        spared: set[int] = set()
        for satellite in sorted(partners, key=lambda s: len(partners[s])):
            if spared.isdisjoint(partners[satellite]) and satellite not in partners[satellite]:
                spared.add(satellite)
        self.prepare(satellite for satellite in partners if satellite not in spared)

    def delay_ms(self, a: int, b: int) -> float:
        """Infinite if no path joins them."""
        if b in self._trees:
            return self._trees[b].delay_ms.item(a)
        return self.tree(a).delay_ms.item(b)

    def path(self, a: int, b: int) -> tuple[int, ...]:
        """From `a` to `b`, which a path must join."""
        if b in self._trees:
            return tuple(self._trees[b].path_to_root(a))
        return tuple(self.tree(a).path_to_root(b)[::-1])

    def delay_along(self, a: int, b: int) -> Callable[[int], float]:
        """Gives the delay from `a` to any satellite on `path(a, b)`, with no further search."""
        if b not in self._trees:
            return self.tree(a).delay_ms.item
        left_ms = self._trees[b].delay_ms.item
        return lambda satellite: left_ms(a) - left_ms(satellite)

    def keeps_clear(self, a: int, b: int) -> bool:
        """Whether a shortest path joins them without touching an avoided satellite."""
        return self.delay_ms(a, b) % TICK_MS == 0 and (a != b or not self._avoided[a])

    def keeps_clear_to_all(self, root: int) -> Mask:
        """As `keeps_clear`, but true too of satellites out of reach."""
        ticks = self.tree(root).delay_ms / TICK_MS
        clear: Mask = ticks == np.floor(ticks)
        clear[root] = not self._avoided[root]
        return clear

    def trees_from_ground(self, uplinks: Sequence[tuple[Ids, Floats]]) -> list[Tree]:
        """One search for each place through all its uplinks. The root is the place itself."""
        graph, satellite_count = self._matrix, len(self._avoided)
        ends = graph.nnz + np.cumsum([len(satellites) for satellites, _ in uplinks])
        size = satellite_count + len(uplinks)
        with_ground = csr_array(
            (
                np.concatenate([graph.data, *(delay_ms for _, delay_ms in uplinks)]),
                np.concatenate([graph.indices, *(s for s, _ in uplinks)]).astype(np.int32),
                np.concatenate([graph.indptr, ends]).astype(np.int32),
            ),
            shape=(size, size),
        )
        self.searches += len(uplinks)
        return grow_trees(with_ground, range(satellite_count, size))
