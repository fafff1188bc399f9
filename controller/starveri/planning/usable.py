"""The links that are admissible on their own. Every plan keeps to them."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from starveri.planning.margins import Margins
from starveri.planning.paths.graph import Floats, Tree, grow_trees_from_ground
from starveri.planning.paths.risk import Risk
from starveri.planning.uplinks import Uplinks
from starveri.scenario.model import Place

_KEPT_TREES = 64


class UsableLinks:
    def __init__(self, risk: Risk, margins: Margins, margin_ms: float, allowed: Uplinks) -> None:
        self._risk, self._margins, self._margin_ms = risk, margins, float(margin_ms)
        self._allowed = allowed
        self._uplinks: dict[Place, dict[int, float]] = {}
        self._trees: dict[Place, Tree] = {}

    @cached_property
    def arcs_ms(self) -> Floats:
        """Infinite for an arc that is not usable."""
        return np.where(self._margins.of_arcs_ms >= self._margin_ms, self._risk.up_delay_ms, np.inf)

    @cached_property
    def matrix(self) -> csr_array:
        return self._risk.arcs.matrix(self.arcs_ms)

    def uplinks(self, place: Place) -> dict[int, float]:
        usable = self._uplinks.get(place)
        if usable is None:
            keeps_ms, allowed = self._margins.of_uplinks_ms(place), self._allowed[place]
            usable = {s: ms for s, ms in allowed.items() if keeps_ms[s] >= self._margin_ms}
            self._uplinks[place] = usable
        return usable

    def tree(self, place: Place) -> Tree:
        """The shortest paths from a place. No plan is shorter."""
        tree = self._trees.get(place)
        if tree is None:
            if len(self._trees) >= _KEPT_TREES:
                self._trees.clear()
            (tree,) = grow_trees_from_ground(self.matrix, [self.uplinks(place)])
            self._trees[place] = tree
        return tree

    def path(self, searched_end: Place, other_end: Place) -> tuple[int, ...]:
        """The shortest between two places; empty if no number of relays would give a plan."""
        if not (downs := self.uplinks(other_end)):
            return ()
        tree = self.tree(searched_end)
        reached_ms = tree.delay_ms.data
        delay_ms, last = min([(reached_ms[s] + ms, s) for s, ms in downs.items()])
        return tuple(tree.path_to_root(last)[-2::-1]) if delay_ms < math.inf else ()
