"""The exact planner: the least delay over at most `max_relays + 1` admissible segments.

It rests on one fact: every part of an admissible segment is admissible. So a relay can slide
forward along its path for as long as the next satellite is reached as cheaply with as few
segments. Only the rim of what has been reached needs a search, and of the rim only satellites
whose lower bound beats the best plan so far. docs/planning.md has the argument in full.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from starveri.planning import choice
from starveri.planning.choice import Choice, Refusal
from starveri.planning.graph import TICK_MS, Floats, Ids
from starveri.planning.step import Step
from starveri.scenario.model import Flow, Place


class OptimalPlanner:
    def __init__(self) -> None:
        self._search: _Search | None = None

    def choose(self, step: Step, flow: Flow) -> Choice | Refusal:
        ups, downs, shortest = step.ways(flow)
        if shortest:
            first, last, _ = shortest
            if step.segment(first, last):
                return Choice(first, (), last)
            # With a choice of uplinks, an equally short way might need no relay at all.
            if step.scenario.verification.max_relays and len(ups) == len(downs) == 1:
                relay = step.relay_on_the_way(first, last)
                if relay is not None:
                    return Choice(first, (relay,), last)
        if self._search is None or self._search.step is not step:
            self._search = _Search(step)
        return self._search.best(flow)


@dataclass(frozen=True, eq=False)
class _End:
    """A place as seen from each satellite."""

    uplinks: dict[int, float]  # only those that a plan may use
    one_segment_ms: Floats  # to the ground by one admissible segment
    satellite: Ids  # the uplink that this takes
    least_ms: Floats  # to the ground by any path: a lower bound for every plan


class _Search:
    """What the flows that cannot go straight share within a step."""

    def __init__(self, step: Step) -> None:
        self.step = step
        arcs, delay_ms = step.risk.arcs, step.risk.up_delay_ms
        usable = ~step.too_close[arcs.tail] & ~step.too_close[arcs.head] & (delay_ms < np.inf)
        usable &= step.thresholds.have_margin(
            lambda risk: risk.via_pairs_ms(arcs.tail, arcs.head), delay_ms
        )
        # No admissible segment holds any other arc.
        self._tail, self._head, self._arc_ms = (
            arcs.tail[usable],
            arcs.head[usable],
            delay_ms[usable],
        )
        self._usable = usable
        self._component: Ids | None = None
        self._ends: dict[Place, _End | Refusal] = {}

    def best(self, flow: Flow) -> Choice | Refusal:
        src = self._end(flow.src)
        if isinstance(src, Refusal):
            return src
        dst = self._end(flow.dst)
        if isinstance(dst, Refusal):
            return dst
        stops = self._best_stops(src, dst)
        if stops:
            return Choice(stops[0], tuple(stops[1:-1]), stops[-1])
        return self._why_none(flow, src, dst)

    def _best_stops(self, src: _End, dst: _End) -> list[int]:
        """Adds a relay a round. Only a shorter plan replaces one with fewer relays."""
        max_relays = self.step.scenario.verification.max_relays
        best_ms, last = min((src.one_segment_ms.item(s) + ms, s) for s, ms in dst.uplinks.items())
        best = [src.satellite.item(last), last] if best_ms < math.inf else []
        if max_relays == 0:
            return best

        reached_ms = src.one_segment_ms
        came_from = [src.satellite]  # for each round, the stop before each satellite
        total_ms = reached_ms + dst.one_segment_ms
        relay = int(total_ms.argmin())
        if total_ms[relay] < best_ms:
            best_ms, best = total_ms.item(relay), _stops(came_from, relay, dst)
        if not best and not self._connected(src, dst):
            return []

        shortest_ms = min(dst.least_ms.item(s) + ms for s, ms in src.uplinks.items())
        earlier_ms = None
        for _ in range(max_relays - 1):
            rim = best_ms > shortest_ms and self._rim(reached_ms, earlier_ms, dst, best_ms)
            if not rim:
                break
            earlier_ms, reached_ms = reached_ms, reached_ms.copy()
            came_from.append(np.full(len(reached_ms), -1))
            for bound_ms, satellite in rim:
                if bound_ms >= best_ms:
                    break
                onward_ms = self.step.admissible_delays_ms(satellite) + earlier_ms[satellite]
                better = onward_ms < reached_ms
                np.copyto(reached_ms, onward_ms, where=better)
                np.copyto(came_from[-1], satellite, where=better)
                total_ms = reached_ms + dst.one_segment_ms
                relay = int(total_ms.argmin())
                if total_ms[relay] < best_ms:
                    best_ms, best = total_ms.item(relay), _stops(came_from, relay, dst)
        return best

    def _rim(
        self, reached_ms: Floats, earlier_ms: Floats | None, dst: _End, best_ms: float
    ) -> list[tuple[float, int]]:
        """The relays worth a search, each with a lower bound for plans through it, least first."""
        start_ms = reached_ms
        if earlier_ms is not None:
            start_ms = np.where(reached_ms < earlier_ms, reached_ms, np.inf)
        hop_ms = start_ms.take(self._tail) + self._arc_ms
        exits = np.flatnonzero(hop_ms < reached_ms.take(self._head))
        bound_ms = hop_ms[exits] + dst.least_ms[self._head[exits]]
        promising = bound_ms < best_ms
        relays = self._tail[exits[promising]]
        bounds: dict[int, float] = {}
        for ms, relay in sorted(zip(bound_ms[promising].tolist(), relays.tolist(), strict=True)):
            bounds.setdefault(relay, ms)
        return [(ms, relay) for relay, ms in bounds.items()]

    def _end(self, place: Place) -> _End | Refusal:
        if place not in self._ends:
            self._ends[place] = self._survey(place)
        return self._ends[place]

    def _survey(self, place: Place) -> _End | Refusal:
        step = self.step
        uplinks = {
            satellite: delay_ms
            for satellite, delay_ms in step.uplinks(place).items()
            if not step.too_close[satellite] and step.thresholds.has_margin(satellite, satellite, 0)
        }
        if not uplinks:
            return _why_end_is_unusable(step, place)
        step.routes.prepare(uplinks)
        one_segment_ms = np.full(len(step.too_close), np.inf)
        least_ms = one_segment_ms.copy()
        taken = np.full(len(least_ms), -1)
        for satellite, up_ms in uplinks.items():
            through_ms = step.admissible_delays_ms(satellite) + up_ms
            np.copyto(taken, satellite, where=through_ms < one_segment_ms)
            np.minimum(one_segment_ms, through_ms, out=one_segment_ms)
            np.minimum(least_ms, step.routes.tree(satellite).delay_ms + up_ms, out=least_ms)
        return _End(uplinks, one_segment_ms, taken, np.floor(least_ms / TICK_MS) * TICK_MS)

    def _connected(self, src: _End, dst: _End) -> bool:
        """Whether any number of relays would do."""
        if self._component is None:
            matrix = self.step.risk.arcs.matrix(self._usable.astype(float)).copy()
            matrix.eliminate_zeros()
            self._component = connected_components(matrix, connection="strong")[1]
        component = self._component
        return not set(component[list(src.uplinks)]).isdisjoint(component[list(dst.uplinks)])

    def _why_none(self, flow: Flow, src: _End, dst: _End) -> Refusal:
        rules = self.step.scenario.verification
        ends = f"from {flow.src.name} to {flow.dst.name}"
        demand = f"theta = {rules.theta}"
        if self.step.thresholds.sound:
            demand += f" and margin_ms = {rules.margin_ms:g}"
        if self._connected(src, dst):
            reason = f"Every route {ends} with {demand} needs more than {rules.max_relays} relays."
            return Refusal(choice.TOO_MANY_RELAYS, reason)
        reason = f"No route {ends} keeps {demand}, with any number of relays."
        return Refusal(choice.NO_SAFE_ROUTE, reason)


def _stops(came_from: list[Ids], last_relay: int, dst: _End) -> list[int]:
    stops = [dst.satellite.item(last_relay), last_relay]
    for before in reversed(came_from):
        if before[stops[-1]] >= 0:
            stops.append(before.item(stops[-1]))
    return stops[::-1]


def _why_end_is_unusable(step: Step, place: Place) -> Refusal:
    rules = step.scenario.verification
    if step.scenario.ground.access == "nearest":
        which = f"The satellite nearest to {place.name}"
        mend = ' With access = "best" it may use another.'
    else:
        which, mend = f"Every satellite in view of {place.name}", ""
    if step.too_close[list(step.uplinks(place))].all():
        reason = f"{which} is at risk, or closer to risk than theta = {rules.theta}.{mend}"
        return Refusal(choice.END_AT_RISK, reason)
    reason = (
        f"{which} is too near to risk for margin_ms = {rules.margin_ms:g}, "
        f"clock error and drift.{mend}"
    )
    return Refusal(choice.TOO_LITTLE_MARGIN, reason)
