"""How much room each leg needs, so that jitter rejects few enough honest packets.

A link's wait is exponential, so the waits of n equal links add up to a gamma distribution. Unequal
ones are priced as fewer links of the greatest jitter, with the same mean, whose tail is longer.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.special import gammainccinv

from starveri.constellation.snapshot import Access
from starveri.planning.paths.graph import Arcs, Floats, Tree
from starveri.scenario.model import DelayTrace, Place, Scenario

_BISECTIONS = 40


class JitterAllowance:
    """The wait that a leg exceeds no more often than its share of `false_reject_percent`."""

    def __init__(self, scenario: Scenario, arcs: Arcs) -> None:
        rules, links = scenario.verification, scenario.links
        self._links, self._arcs = links, arcs
        self._chance: float | None = None
        self.arc_jitter_us: Floats | None = None  # None where satellites' links need no room
        self._even_us: int | None = None  # the jitter of every such link, if they are alike
        if rules.false_reject_percent is None or rules.threshold != "sound":
            return
        most_legs = rules.max_relays + (3 if rules.ground_links == "timed" else 1)
        self._chance = rules.false_reject_percent / 100 / most_legs
        jitter_us = np.full(len(arcs.tail), float(_whole_us(links.satellite.jitter_ms)))
        if links.first_station is not None:
            is_on_ground = np.maximum(arcs.tail, arcs.head) >= links.first_station
            jitter_us[is_on_ground] = _whole_us(links.ground.jitter_ms)
        for link in links.overrides:
            jitter_us[arcs.between(link.a, link.b)] = _whole_us(link.quality.jitter_ms)
        if jitter_us.any():
            self.arc_jitter_us = jitter_us
            if jitter_us.min() == jitter_us.max():
                self._even_us = int(jitter_us[0])

    def of_path_ms(self, path: Sequence[int]) -> float:
        if self.arc_jitter_us is None:
            return 0.0
        if self._even_us:
            return _wait_ms((len(path) - 1) * self._even_us, self._even_us, self._chance)
        jitters_us = [_whole_us(self._links.between(*hop).jitter_ms) for hop in pairwise(path)]
        return _wait_ms(sum(jitters_us), max(jitters_us, default=0), self._chance)

    def of_tree_ms(self, tree: Tree) -> Floats | float:
        """For the path from the root to each satellite."""
        if self.arc_jitter_us is None:
            return 0.0
        arcs = self._arcs
        is_in_tree = tree.parent[arcs.head] == arcs.tail
        total_us = np.zeros(arcs.satellite_count)
        total_us[arcs.head[is_in_tree]] = self.arc_jitter_us[is_in_tree]
        most_us = total_us.copy()
        # Each round doubles the part of the path to the root that a satellite's figures cover.
        above = np.where(tree.parent < 0, np.arange(len(total_us)), tree.parent)
        while ((further := above[above]) != above).any():
            total_us, most_us = total_us + total_us[above], np.maximum(most_us, most_us[above])
            above = further
        return self._waits_ms(total_us, most_us)

    def of_links_ms(self) -> Floats | float:
        """For each link alone."""
        if self.arc_jitter_us is None:
            return 0.0
        jitter_us = np.empty(len(self.arc_jitter_us) // 2)
        jitter_us[self._arcs.link] = self.arc_jitter_us
        return self._waits_ms(jitter_us, jitter_us)

    def of_ground_ms(self, place: Place, satellite: int) -> float:
        if self._chance is None:
            return 0.0
        jitter_ms = self._links.to_ground(place, satellite).jitter_ms
        return _ground_wait_ms(self._links.ground_trace, jitter_ms, self._chance)

    def of_uplinks_ms(self, access: Access) -> Floats | float:
        """For each place's link to each satellite in its view."""
        if self._chance is None:
            return 0.0
        links = ((place, s) for place in access.rows for s in access.in_view(place)[0].tolist())
        return np.array([self.of_ground_ms(*link) for link in links])

    def _waits_ms(self, total_us: Floats, most_us: Floats) -> Floats:
        if even_us := self._even_us:
            hops = (total_us // even_us).astype(np.intp)
            return _waits_by_hops_ms(int(hops.max()), even_us, self._chance)[hops]
        kinds, kind_of = np.unique(total_us + 1j * most_us, return_inverse=True)
        waits_ms = [_wait_ms(kind.real, kind.imag, self._chance) for kind in kinds.tolist()]
        return np.array(waits_ms)[kind_of]


def _whole_us(jitter_ms: float) -> int:
    """Sums of whole numbers are exact, so a path needs the same room from either end."""
    return round(jitter_ms * 1000)


@lru_cache(maxsize=4096)
def _wait_ms(total_us: float, most_us: float, chance: float) -> float:
    return float(gammainccinv(total_us / most_us, chance)) * most_us / 1000 if total_us else 0.0


@lru_cache(maxsize=256)
def _waits_by_hops_ms(most_hops: int, jitter_us: int, chance: float) -> Floats:
    return np.array(
        [_wait_ms(hops * jitter_us, jitter_us, chance) for hops in range(most_hops + 1)]
    )


@lru_cache(maxsize=64)
def _ground_wait_ms(trace: DelayTrace | None, jitter_ms: float, chance: float) -> float:
    """Of one link's jitter, on top of the trace at a random moment."""
    extras_ms = np.array(trace.extra_ms if trace else [0.0])
    if not jitter_ms:
        return float(np.quantile(extras_ms, 1 - chance, method="inverted_cdf"))
    too_little_ms, enough_ms = 0.0, float(extras_ms.max() - jitter_ms * np.log(chance))
    for _ in range(_BISECTIONS):
        wait_ms = (too_little_ms + enough_ms) / 2
        if np.exp(np.minimum(extras_ms - wait_ms, 0) / jitter_ms).mean() > chance:
            too_little_ms = wait_ms
        else:
            enough_ms = wait_ms
    return enough_ms
