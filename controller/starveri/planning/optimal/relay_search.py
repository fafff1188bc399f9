"""The search behind the exact planner, which needs no table of all pairs.

It rests on one fact: every part of an admissible segment is admissible. So a relay can slide
forward along its path for as long as the next satellite is reached as cheaply with as few
segments. Only the frontier of what has been reached needs a search, and there only satellites
whose lower bound beats the best plan so far.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from starveri.planning.paths.graph import TICK_MS, Floats, Ids, grow_trees_from_ground
from starveri.planning.step import Step
from starveri.scenario.model import Place

_KEPT_BYTES = 64 * 2**20
_END_BYTES_PER_SATELLITE = 24


@dataclass(eq=False)
class Endpoint:
    """A place as seen from each satellite."""

    uplinks: dict[int, float]  # only those that a plan may use
    one_segment_ms: Floats  # to the ground by one admissible segment
    uplink: Ids  # the satellite that this segment ends on
    least_ms: Floats  # to the ground by any path: a lower bound for every plan
    tightened: bool = False  # whether that bound keeps to the arcs that a plan may use


class _Frontier(NamedTuple):
    """The arcs that lead out of what has been reached."""

    tail: Ids
    head: Ids
    head_ms: Floats  # from the source to the head, by this arc


class _Labels:
    """For one flow: the least delay to each satellite so far, and the best plan so far."""

    def __init__(self, src: Endpoint, dst: Endpoint) -> None:
        self.reached_ms = src.one_segment_ms
        self.earlier_ms = np.full(len(src.uplink), np.inf)  # with one segment fewer
        # For each round, the checkpoint before each satellite, or -1.
        self._came_from = [src.uplink]
        self._dst = dst
        self.best_ms, last = min((self.reached_ms.item(s) + ms, s) for s, ms in dst.uplinks.items())
        self.best = [src.uplink.item(last), last] if self.best_ms < math.inf else []

    def next_round(self) -> None:
        self.earlier_ms, self.reached_ms = self.reached_ms, self.reached_ms.copy()
        self._came_from.append(np.full(len(self.reached_ms), -1))

    def extend(self, relay: int, segment_ms: Floats) -> None:
        onward_ms = segment_ms + self.earlier_ms[relay]
        np.copyto(self._came_from[-1], relay, where=onward_ms < self.reached_ms)
        np.minimum(self.reached_ms, onward_ms, out=self.reached_ms)

    def finish(self) -> None:
        """Try every satellite as the last relay. Only a shorter plan replaces an earlier one."""
        total_ms = self.reached_ms + self._dst.one_segment_ms
        relay = int(total_ms.argmin())
        if total_ms[relay] < self.best_ms:
            checkpoints = [self._dst.uplink.item(relay), relay]
            for before in reversed(self._came_from):
                if before[checkpoints[-1]] >= 0:
                    checkpoints.append(before.item(checkpoints[-1]))
            self.best_ms, self.best = total_ms.item(relay), checkpoints[::-1]


class RelaySearch:
    """Holds what the flows of one step share."""

    def __init__(self, step: Step) -> None:
        self.step = step
        self._ends: dict[Place, Endpoint] = {}

    def end(self, place: Place) -> Endpoint:
        if place not in self._ends:
            if len(self._ends) * len(self.step.too_close) * _END_BYTES_PER_SATELLITE > _KEPT_BYTES:
                self._ends.clear()
            self._ends[place] = self._endpoint(self.step.safe_uplinks(place))
        return self._ends[place]

    def best_checkpoints(self, src: Endpoint, dst: Endpoint) -> list[int]:
        """Empty if there is no plan. Each round allows one more relay."""
        max_relays = self.step.scenario.verification.max_relays
        labels = _Labels(src, dst)
        if max_relays >= 1:
            labels.finish()
        for _ in range(max_relays - 1):
            if labels.best_ms <= _lower_bound_ms(src, dst) or not self._add_relay(labels, dst):
                break
        return labels.best

    def connected(self, src: Endpoint, dst: Endpoint) -> bool:
        """Whether some number of relays would do."""
        self._tighten(dst)
        return _lower_bound_ms(src, dst) < math.inf

    def _add_relay(self, labels: _Labels, dst: Endpoint) -> bool:
        """False if no satellite was worth a search, so that further rounds are in vain."""
        frontier = self._frontier(labels, dst)
        labels.next_round()
        searched = np.zeros(len(frontier.tail), dtype=bool)
        while not searched.all():
            bound_ms = np.where(searched, np.inf, frontier.head_ms + dst.least_ms[frontier.head])
            arc = bound_ms.argmin()
            if bound_ms[arc] >= labels.best_ms:
                break
            # One search usually settles it. If not, a tighter bound repays its own search.
            if searched.any() and not dst.tightened:
                self._tighten(dst)
                continue
            relay = frontier.tail.item(arc)
            searched |= frontier.tail == relay
            labels.extend(relay, self.step.admissible_delays_ms(relay))
            labels.finish()
        return bool(searched.any())

    def _frontier(self, labels: _Labels, dst: Endpoint) -> _Frontier:
        arcs, reached_ms = self.step.risk.arcs, labels.reached_ms
        promising = (reached_ms < labels.earlier_ms) & (reached_ms + dst.least_ms < labels.best_ms)
        leaving = np.flatnonzero(promising[arcs.tail])
        tail, head = arcs.tail[leaving], arcs.head[leaving]
        head_ms = reached_ms[tail] + self._usable_arc_ms[leaving]
        exits = head_ms < reached_ms[head]
        return _Frontier(tail[exits], head[exits], head_ms[exits])

    def _endpoint(self, uplinks: dict[int, float]) -> Endpoint:
        step = self.step
        step.routes.prepare(uplinks)
        one_segment_ms, least_ms = np.full((2, len(step.too_close)), np.inf)
        uplink = np.full(len(least_ms), -1)
        for satellite, up_ms in uplinks.items():
            through_ms = step.admissible_delays_ms(satellite) + up_ms
            np.copyto(uplink, satellite, where=through_ms < one_segment_ms)
            np.minimum(one_segment_ms, through_ms, out=one_segment_ms)
            np.minimum(least_ms, step.routes.tree(satellite).delay_ms + up_ms, out=least_ms)
        return Endpoint(uplinks, one_segment_ms, uplink, np.floor(least_ms / TICK_MS) * TICK_MS)

    def _tighten(self, end: Endpoint) -> None:
        if not end.tightened:
            matrix = self.step.risk.arcs.matrix(self._usable_arc_ms)
            (tree,) = grow_trees_from_ground(matrix, [end.uplinks])
            end.least_ms, end.tightened = tree.delay_ms[:-1], True

    @cached_property
    def _usable_arc_ms(self) -> Floats:
        """Infinite for an arc that is not admissible, since no admissible segment holds it."""
        step, arcs, delay_ms = self.step, self.step.risk.arcs, self.step.risk.up_delay_ms
        low, high = step.snapshot.layout.link_ends.T.copy()
        link_ms = np.empty(len(low))
        link_ms[arcs.link] = delay_ms
        usable = ~(step.too_close[low] | step.too_close[high])
        usable &= step.thresholds.have_margin(
            lambda risk: risk.via_pairs_ms(low, high), link_ms, step.allowance.of_links_ms()
        )
        return np.where(usable[arcs.link], delay_ms, np.inf)


def _lower_bound_ms(src: Endpoint, dst: Endpoint) -> float:
    return min(dst.least_ms.item(satellite) + up_ms for satellite, up_ms in src.uplinks.items())
