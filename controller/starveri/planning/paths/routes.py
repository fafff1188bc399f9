"""Shortest paths in one snapshot. Each search runs when first needed and serves every flow."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable

import numpy as np

from starveri.planning.paths.graph import (
    TICK_MS,
    Arcs,
    Floats,
    Mask,
    Tree,
    grow_trees,
    paths_to_roots,
)

# An arc that touches an avoided satellite costs this much more. Being under a tick, it decides
# only between equally short paths, and it stays visible in the sum as a fraction of a tick.
_MARK_MS = TICK_MS / 1024
_KEPT_BYTES = 96 * 2**20
_TREE_BYTES_PER_SATELLITE = 12


def unmarked(delay_ms: float) -> float:
    """A finite delay without the marks of the avoided satellites on its path."""
    return delay_ms - delay_ms % TICK_MS


class Routes:
    """Among equally short paths, takes one that keeps off the `avoided` satellites.

    Among those, if waits are given, it takes one with the least in all.
    """

    def __init__(
        self, arcs: Arcs, arc_delay_ms: Floats, avoided: Mask, arc_wait_us: Floats | None = None
    ) -> None:
        self._arcs, self._arc_wait_us = arcs, arc_wait_us
        marks_ms = _MARK_MS * (avoided[arcs.tail] | avoided[arcs.head])
        self.matrix = arcs.matrix(arc_delay_ms + marks_ms)
        self._avoided = avoided
        self._trees: dict[int, Tree] = {}
        self.most_trees = max(_KEPT_BYTES // (_TREE_BYTES_PER_SATELLITE * len(avoided)), 8)
        self._paths: dict[tuple[int, int], tuple[int, ...]] = {}

    def tree(self, root: int) -> Tree:
        if root not in self._trees:
            self.prepare([root])
        return self._trees[root]

    def prepare(self, roots: Iterable[int]) -> None:
        """Search from several satellites in one call, which is quicker than one by one."""
        missing = [root for root in dict.fromkeys(roots) if root not in self._trees]
        if not missing:
            return
        del missing[self.most_trees :]
        if len(self._trees) + len(missing) > self.most_trees:
            self._trees.clear()
        for root, tree in zip(missing, grow_trees(self.matrix, missing), strict=True):
            self._trees[root] = self._with_least_wait(root, tree)

    def _with_least_wait(self, root: int, tree: Tree) -> Tree:
        if self._arc_wait_us is None:
            return tree
        arcs = self._arcs
        through_ms = tree.delay_ms[arcs.tail] + self.matrix.data
        is_shortest = (through_ms == tree.delay_ms[arcs.head]) & (through_ms < np.inf)
        if np.count_nonzero(is_shortest) == np.count_nonzero(tree.parent >= 0):  # no ties
            return tree
        # A weight of 0 would mean that there is no link.
        weights = np.where(is_shortest, self._arc_wait_us + 2.0**-20, np.inf)
        return Tree(tree.delay_ms, grow_trees(arcs.matrix(weights), [root])[0].parent)

    def prepare_pairs(self, pairs: Collection[tuple[int, int]]) -> None:
        """Search from few satellites, but from at least one of each pair, and trace the paths."""
        partners = defaultdict(set)
        for a, b in pairs:
            partners[a].add(b)
            partners[b].add(a)
        spared: set[int] = set()
        for satellite in sorted(partners, key=lambda s: len(partners[s])):
            if spared.isdisjoint(partners[satellite]) and satellite not in partners[satellite]:
                spared.add(satellite)
        self.prepare(satellite for satellite in partners if satellite not in spared)
        rooted = [(a, b) if b in self._trees else (b, a) for a, b in pairs]
        rooted = [ends for ends in rooted if ends[1] in self._trees]
        if rooted:
            trees, leaves = [self._trees[root] for _, root in rooted], [leaf for leaf, _ in rooted]
            self._paths.update(zip(rooted, paths_to_roots(trees, leaves), strict=True))

    def delay_ms(self, a: int, b: int) -> float:
        """Infinite if no path joins them."""
        if b in self._trees:
            return self._trees[b].delay_ms.item(a)
        return self.tree(a).delay_ms.item(b)

    def path(self, a: int, b: int) -> tuple[int, ...]:
        """From `a` to `b`, which a path must join."""
        if path := self._paths.get((a, b)):
            return path
        if path := self._paths.get((b, a)):
            return path[::-1]
        if b in self._trees:
            return tuple(self._trees[b].path_to_root(a))
        return tuple(self.tree(a).path_to_root(b)[::-1])

    def path_from(self, root: int, satellite: int) -> list[int]:
        """By the search from `root`."""
        return self.tree(root).path_to_root(satellite)[::-1]

    def delay_along(self, a: int, b: int) -> Callable[[int], float]:
        """Gives the delay from `a` to any satellite on `path(a, b)`."""
        along_ms = self.delays_along_ms(path := self.path(a, b))
        return {s: ms - along_ms[0] for s, ms in zip(path, along_ms, strict=True)}.__getitem__

    def delays_along_ms(self, path: tuple[int, ...]) -> list[float]:
        """Rising along `path(a, b)` by the delay of each link. It takes no further search."""
        if path[-1] not in self._trees:
            return [*map(self.tree(path[0]).delay_ms.data.__getitem__, path)]
        left_ms = self._trees[path[-1]].delay_ms.data
        return [-left_ms[satellite] for satellite in path]

    def clear_delay_ms(self, a: int, b: int) -> float | None:
        """The delay, if a shortest path joins them without touching an avoided satellite."""
        delay_ms = self.delay_ms(a, b)
        return delay_ms if delay_ms % TICK_MS == 0 and (a != b or not self._avoided[a]) else None

    def keeps_clear_to_all(self, root: int) -> Mask:
        """Where `clear_delay_ms` has an answer, and where the root is out of reach."""
        ticks = self.tree(root).delay_ms / TICK_MS
        clear: Mask = ticks == np.floor(ticks)
        clear[root] = not self._avoided[root]
        return clear
