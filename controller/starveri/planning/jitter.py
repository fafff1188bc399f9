"""How much room each leg needs, so that its links' waits reject few enough honest packets.

A link's jitter is exponential, so that of n equal links adds up to a gamma distribution. Unequal
ones are priced as fewer links of the greatest jitter, with the same mean, whose tail is longer.
On top of that comes the time that the links take to send a full-size packet.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
from scipy.special import gammainccinv

from starveri.constellation.snapshot import Access
from starveri.planning.paths.graph import Arcs, Floats, Tree
from starveri.planning.transmission import full_packet_bytes, trace_quantile_ms, wire_ms
from starveri.scenario.formats.limits import MAX_RELAYS
from starveri.scenario.model import DelayTrace, LinkQuality, Place, Scenario

_BISECTIONS = 40
# Every full-size packet takes its whole time on the wire, so in a leg with just that room the least
# further delay would reject them all. A leg gets as much again, up to this.
_MOST_SPARE_MS = 1.0


class JitterAllowance:
    """The wait that a leg exceeds no more often than its share of `false_reject_percent`."""

    def __init__(self, scenario: Scenario, arcs: Arcs) -> None:
        rules, links = scenario.verification, scenario.links
        self._links, self._arcs = links, arcs
        self._chance: float | None = None
        self.arc_wait_us: Floats | None = None  # None where satellites' links need no room
        self._even_us: tuple[int, int] | None = None  # of every such link, if they are alike
        if rules.false_reject_percent is None or rules.threshold != "sound":
            return
        most_legs = rules.max_relays + (3 if rules.ground_links == "timed" else 1)
        self._chance = rules.false_reject_percent / 100 / most_legs
        self._packet_bytes = full_packet_bytes(MAX_RELAYS, rules.encrypt)
        self._costs_us = lru_cache(None)(partial(_costs_us, packet_bytes=self._packet_bytes))
        costs_us = np.full((len(arcs.tail), 2), self._costs_us(links.satellite), dtype=np.float64)
        if links.first_station is not None:
            is_on_ground = np.maximum(arcs.tail, arcs.head) >= links.first_station
            costs_us[is_on_ground] = self._costs_us(links.ground)
        for link in links.overrides:
            costs_us[arcs.between(link.a, link.b)] = self._costs_us(link.quality)
        self._jitter_us, self._sending_us = costs_us.T
        if costs_us.any():
            self.arc_wait_us = self._jitter_us + self._sending_us
            if not (np.ptp(self._jitter_us) or np.ptp(self._sending_us)):
                self._even_us = int(self._jitter_us[0]), int(self._sending_us[0])

    def of_path_ms(self, path: Sequence[int]) -> float:
        if self.arc_wait_us is None or len(path) < 2:
            return 0.0
        if self._even_us:
            (jitter_us, sending_us), hops = self._even_us, len(path) - 1
            return _room_ms(hops * jitter_us, jitter_us, hops * sending_us, self._chance)
        costs_us = [self._costs_us(self._links.between(*hop)) for hop in pairwise(path)]
        jitters_us, sendings_us = zip(*costs_us, strict=True)
        return _room_ms(sum(jitters_us), max(jitters_us), sum(sendings_us), self._chance)

    def of_tree_ms(self, tree: Tree) -> Floats | float:
        """For the path from the root to each satellite."""
        if self.arc_wait_us is None:
            return 0.0
        arcs = self._arcs
        in_tree = np.flatnonzero(tree.parent[arcs.head] == arcs.tail)
        total_us, sending_us = np.zeros((2, arcs.satellite_count))
        total_us[arcs.head[in_tree]] = self._jitter_us[in_tree]
        sending_us[arcs.head[in_tree]] = self._sending_us[in_tree]
        most_us = total_us.copy()
        # Each round doubles the part of the path to the root that a satellite's figures cover.
        above = np.where(tree.parent < 0, np.arange(len(total_us)), tree.parent)
        while ((further := above[above]) != above).any():
            total_us, most_us = total_us + total_us[above], np.maximum(most_us, most_us[above])
            sending_us, above = sending_us + sending_us[above], further
        return self._rooms_ms(total_us, most_us, sending_us)

    def of_links_ms(self) -> Floats | float:
        """For each link alone."""
        if self.arc_wait_us is None:
            return 0.0
        jitter_us, sending_us = np.empty((2, len(self.arc_wait_us) // 2))
        jitter_us[self._arcs.link], sending_us[self._arcs.link] = self._jitter_us, self._sending_us
        return self._rooms_ms(jitter_us, jitter_us, sending_us)

    def of_ground_ms(self, place: Place, satellite: int) -> float:
        """Replies take the same plan, so the worse direction counts."""
        if self._chance is None:
            return 0.0
        links, packet = self._links, (self._packet_bytes, self._chance)
        up, down = links.from_ground(place, satellite), links.to_ground(place, satellite)
        return max(
            _ground_room_ms(up, links.delay_trace(is_uplink=True), *packet),
            _ground_room_ms(down, links.delay_trace(is_uplink=False), *packet),
        )

    def of_uplinks_ms(self, access: Access) -> Floats | float:
        """For each place's link to each satellite in its view."""
        if self._chance is None:
            return 0.0
        links = ((place, s) for place in access.rows for s in access.in_view(place)[0].tolist())
        return np.array([self.of_ground_ms(*link) for link in links])

    def _rooms_ms(self, total_us: Floats, most_us: Floats, sending_us: Floats) -> Floats:
        """`_room_ms` for many paths at once."""
        sending_ms = sending_us / 1000
        with_spare_ms = sending_ms + np.minimum(sending_ms, _MOST_SPARE_MS)
        return self._waits_ms(total_us, most_us) + with_spare_ms

    def _waits_ms(self, total_us: Floats, most_us: Floats) -> Floats:
        if self._even_us:
            even_us = self._even_us[0]
            hops = (total_us // max(even_us, 1)).astype(np.intp)
            return _waits_by_hops_ms(int(hops.max()), even_us, self._chance)[hops]
        kinds, kind_of = np.unique(total_us + 1j * most_us, return_inverse=True)
        waits_ms = [_wait_ms(kind.real, kind.imag, self._chance) for kind in kinds.tolist()]
        return np.array(waits_ms)[kind_of]


def _costs_us(quality: LinkQuality, packet_bytes: int) -> tuple[int, int]:
    """The jitter of a link between routers, and its time to send a packet.

    Sums of whole numbers are exact, so a path needs the same room from either end. A path's relay
    stations all play one trace, so their waits are not independent, and each counts at its worst.
    """
    trace = quality.bandwidth_trace
    sending_ms = (
        trace_quantile_ms(trace, packet_bytes, 0.0) if trace else wire_ms(quality, packet_bytes)
    )
    return round(quality.jitter_ms * 1000), math.ceil(sending_ms * 1000)


def _room_ms(total_us: int, most_us: int, sending_us: int, chance: float | None) -> float:
    return _wait_ms(total_us, most_us, chance) + _with_spare_ms(sending_us / 1000)


def _with_spare_ms(sending_ms: float) -> float:
    return sending_ms + min(sending_ms, _MOST_SPARE_MS)


@lru_cache(maxsize=4096)
def _wait_ms(total_us: float, most_us: float, chance: float) -> float:
    return float(gammainccinv(total_us / most_us, chance)) * most_us / 1000 if total_us else 0.0


@lru_cache(maxsize=256)
def _waits_by_hops_ms(most_hops: int, jitter_us: int, chance: float) -> Floats:
    return np.array(
        [_wait_ms(hops * jitter_us, jitter_us, chance) for hops in range(most_hops + 1)]
    )


@lru_cache(maxsize=64)
def _ground_room_ms(
    quality: LinkQuality, delays: DelayTrace | None, packet_bytes: int, chance: float
) -> float:
    """For one direction of a place's link."""
    if quality.bandwidth_trace is None:
        sending_ms = _with_spare_ms(wire_ms(quality, packet_bytes))
    else:
        # A terminal's gaps often come with its spikes of delay. Half the chance for each is enough
        # however they are related.
        chance /= 2 if delays or quality.jitter_ms else 1
        sending_ms = trace_quantile_ms(quality.bandwidth_trace, packet_bytes, chance)
    return _ground_wait_ms(delays, quality.jitter_ms, chance) + sending_ms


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
