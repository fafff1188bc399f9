"""The search behind the exact planner, which needs no table of all pairs.

It rests on one fact: every part of an admissible segment is admissible. So a relay can slide
forward along its path for as long as the next satellite is reached as cheaply with as few
segments. Only the frontier of what has been reached needs a search, and there only satellites
whose lower bound beats the best plan so far.
"""

import math

import numpy as np

from starveri.planning.choice import Choice
from starveri.planning.optimal.endpoints import Endpoint, frontier
from starveri.planning.paths.graph import Floats
from starveri.planning.step import Step
from starveri.scenario.model import Flow, Place

_KEPT_BYTES = 160 * 2**20
_END_BYTES_PER_SATELLITE = 32  # with the copy that a search of many flows makes


class Labels:
    """For one flow: the least delay to each satellite so far, and the best plan so far."""

    def __init__(self, src: Endpoint, dst: Endpoint) -> None:
        self.src, self.dst = src, dst
        self.reached_ms = src.one_segment_ms
        self.earlier_ms: Floats | float = math.inf  # with one segment fewer
        # For each round, the checkpoint before each satellite, or -1.
        self._came_from = [src.uplink]
        self.best_ms, last = min((self.reached_ms.item(s) + ms, s) for s, ms in dst.uplinks.items())
        self.best = [src.uplink.item(last), last] if self.best_ms < math.inf else []

    def next_round(self) -> Floats:
        """Gives what the rounds so far have reached."""
        self.earlier_ms, self.reached_ms = self.reached_ms, self.reached_ms.copy()
        self._came_from.append(np.full(len(self.reached_ms), -1))
        return self.earlier_ms

    def extend(self, relay: int, onward_ms: Floats) -> None:
        np.copyto(self._came_from[-1], relay, where=onward_ms < self.reached_ms)
        np.minimum(self.reached_ms, onward_ms, out=self.reached_ms)

    def finish(self) -> None:
        """Try every satellite as the last relay. Only a shorter plan replaces an earlier one."""
        total_ms = self.reached_ms + self.dst.one_segment_ms
        relay = int(total_ms.argmin())
        if total_ms.item(relay) < self.best_ms:
            checkpoints = [self.dst.uplink.item(relay), relay]
            for before in reversed(self._came_from):
                if (earlier := before.item(checkpoints[-1])) >= 0:
                    checkpoints.append(earlier)
            self.best_ms, self.best = total_ms.item(relay), checkpoints[::-1]

    def can_improve(self, least_ms: Floats) -> bool:
        return any(least_ms.item(s) + ms < self.best_ms for s, ms in self.src.uplinks.items())

    def choice(self) -> Choice | None:
        return Choice(self.best[0], tuple(self.best[1:-1]), self.best[-1]) if self.best else None


class RelaySearch:
    """Holds what the flows of one step share."""

    def __init__(self, step: Step) -> None:
        self.step = step
        self._ends: dict[Place, Endpoint] = {}
        self.most_ends = max(_KEPT_BYTES // (len(step.too_close) * _END_BYTES_PER_SATELLITE), 2)
        self._tightened: set[Endpoint] = set()

    def end(self, place: Place) -> Endpoint:
        """The place must have a safe uplink."""
        end = self._ends.get(place)
        if end is None:
            if len(self._ends) >= self.most_ends:
                self._ends, self._tightened = {}, set()
            end = self._ends[place] = Endpoint.of(self.step, place, self.step.safe_uplinks(place))
        return end

    def best_choice(self, flow: Flow) -> Choice | None:
        return self._best(self.end(flow.src), self.end(flow.dst)).choice()

    def best_choice_among_many_uplinks(self, flow: Flow) -> Choice | None:
        """Each uplink costs a search, so a plan by the likeliest two first rules others out."""
        src_ms, dst_ms = self._bounds_ms(flow.src, flow.dst), self._bounds_ms(flow.dst, flow.src)

        def best_within(most_ms: float) -> Labels:
            src = self._end_within(flow.src, src_ms, most_ms)
            return self._best(src, self._end_within(flow.dst, dst_ms, most_ms))

        least_ms = min(src_ms.values())
        labels = best_within(least_ms)
        if any(least_ms < ms < labels.best_ms for ms in (*src_ms.values(), *dst_ms.values())):
            labels = best_within(labels.best_ms)
        return labels.choice()

    def _bounds_ms(self, place: Place, other: Place) -> dict[int, float]:
        """On a plan by each of a place's safe uplinks."""
        onward_ms = self.step.usable.tree(other).delay_ms
        return {s: ms + onward_ms.item(s) for s, ms in self.step.safe_uplinks(place).items()}

    def _end_within(self, place: Place, bounds_ms: dict[int, float], most_ms: float) -> Endpoint:
        safe = self.step.safe_uplinks(place)
        likely = {s: ms for s, ms in safe.items() if bounds_ms[s] <= most_ms}
        return self.end(place) if likely == safe else Endpoint.of(self.step, place, likely)

    def _best(self, src: Endpoint, dst: Endpoint) -> Labels:
        """Each round allows one more relay."""
        max_relays = self.step.scenario.verification.max_relays
        labels = Labels(src, dst)
        if max_relays >= 1:
            labels.finish()
        for _ in range(max_relays - 1):
            if not (labels.can_improve(self._least_ms(dst)) and self._add_relay(labels)):
                break
        if not labels.best:  # the refusal needs that search anyway
            self._tightened.add(dst)
        return labels

    def _add_relay(self, labels: Labels) -> bool:
        """False if no satellite was worth a search, so that further rounds are in vain."""
        dst, is_new = labels.dst, labels.reached_ms < labels.earlier_ms
        is_promising = labels.reached_ms + self._least_ms(dst) < labels.best_ms
        exits = frontier(self.step, labels.reached_ms, is_new & is_promising)
        relays_ms = labels.next_round()
        searched = np.zeros(len(exits.tail), dtype=bool)
        while not searched.all():
            bound_ms = np.where(searched, np.inf, exits.head_ms + self._least_ms(dst)[exits.head])
            arc = bound_ms.argmin()
            if bound_ms[arc] >= labels.best_ms:
                break
            # One search usually settles it. If not, a tighter bound repays its own search.
            if searched.any() and dst not in self._tightened:
                self._tightened.add(dst)
                continue
            relay = exits.tail.item(arc)
            searched |= exits.tail == relay
            labels.extend(relay, self.step.admissible_delays_ms(relay) + relays_ms[relay])
            labels.finish()
        return bool(searched.any())

    def _least_ms(self, end: Endpoint) -> Floats:
        """A lower bound from each satellite. The tighter one keeps to the usable arcs."""
        if end in self._tightened:
            return self.step.usable.tree(end.place).delay_ms[:-1]
        return end.least_ms
