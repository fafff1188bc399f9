"""Finds the quickest walk through a risk satellite that a plan's checkpoints accept."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from weakref import WeakKeyDictionary

from starveri.adversary.moves import Entry, Move, all_moves, is_accepted, open_moves
from starveri.adversary.network import PhysicalNetwork, RiskPath
from starveri.adversary.wire import AgentWire, Shape, Wire
from starveri.constellation.snapshot import Snapshot
from starveri.planning.legs import Leg, Node, legs_of
from starveri.planning.plan import Plan
from starveri_agent.protocol.timing import limit_us, too_slow

_NETWORKS: WeakKeyDictionary[Snapshot, PhysicalNetwork] = WeakKeyDictionary()


@dataclass(frozen=True)
class Walk:
    """Through a risk satellite, in place of one leg or of several."""

    leg: int  # the first of them, numbered as in `planning.legs`
    path: tuple[Node, ...]
    risk_satellite: int
    extra_ms: float
    move: Move | None = None  # None if routes alone do it


class Adversary:
    """With the checkpoints' clocks as wrong as they may be, in its favour."""

    def __init__(
        self, snapshot: Snapshot, clock_error_ms: float = 0.0, wire_type: type[Wire] = AgentWire
    ) -> None:
        if snapshot not in _NETWORKS:
            _NETWORKS[snapshot] = PhysicalNetwork(snapshot)
        self._network = _NETWORKS[snapshot]
        self._clocks_ms = 2 * clock_error_ms
        self._wire_type = wire_type
        self._wire: Callable[[Shape], Wire] = cache(wire_type)

    def quickest_accepted(self, plan: Plan) -> Walk | None:
        return next(iter(self.accepted(plan)), None)

    def accepted(self, plan: Plan, tries_all: bool = False) -> Iterable[Walk]:
        """The quickest walk of each move that is accepted, those that add least first.

        Each has been through the agents' checks. Unless it `tries_all`, it spares those that a
        plan of this shape has been seen to reject, however quick or for being late.
        """
        if plan.src_link is None:
            return
        legs = self._wire_type.legs(plan)
        shape = Shape(len(legs), not plan.src_link.timed)
        limits_us = [limit_us(leg.delay_ms, leg.threshold_ms) for leg in legs]
        moves = open_moves(self._wire_type, shape)
        promising = []
        for move, passes_late in [(m, True) for m in all_moves(shape)] if tries_all else moves:
            start, end, down_ms = _ends(legs, move)
            walk_ms = self._network.through_risk_ms(start, end) + down_ms
            replaced = slice(move.first_leg, move.last_leg + 1)
            if walk_ms < math.inf and (
                passes_late or self._fits(walk_ms, sum(limits_us[replaced]))
            ):
                promising.append(
                    (walk_ms - sum(leg.delay_ms for leg in legs[replaced]), walk_ms, move)
                )
        for extra_ms, walk_ms, move in sorted(promising):
            delays_us = [round(leg.delay_ms * 1000) for leg in legs]
            if is_accepted(self._wire(shape), move, self._seen_us(walk_ms), delays_us, limits_us):
                found = self._network.path(*_ends(legs, move)[:2])
                assert found
                path = found.nodes + legs[-1].nodes[-1:] * (move.entry is Entry.LAST_SATELLITE)
                yield Walk(legs[move.first_leg].number, path, found.risk_satellite, extra_ms, move)

    def best_reroute(self, plan: Plan) -> Walk | None:
        """Of what routes alone can do, the quickest that is in time; if none is, the quickest."""
        legs = legs_of(plan)
        found = [
            (not self._is_in_time(plan, leg, walk), round(walk.extra_ms, 6), leg.number, walk)
            for leg in legs[1:]
            if (walk := self.reroute(leg))
        ]
        return min(found)[-1] if found else None

    def reroute(self, leg: Leg) -> Walk | None:
        """In place of a segment; or, before the downlink, from the last satellite back to it."""
        if len(leg.nodes) == 1:
            return None
        # The leg's own end would take the packet, so the walk must not pass it.
        start, end = leg.nodes[0], leg.nodes[-1]
        if leg.is_ground_link:
            return _walk(leg.number, self._network.path_avoiding(start, start, end), 0.0)
        return _walk(leg.number, self._network.path_avoiding(start, end, end), leg.delay_ms)

    def by_another_uplink(self, plan: Plan) -> Walk | None:
        """From the source to the end of the first segment, missing the first satellite."""
        uplink, segment, *_ = legs_of(plan)
        (src, first), end = uplink.nodes, segment.nodes[-1]
        path = self._network.path_avoiding(src, end, end, first)
        return _walk(segment.number, path, uplink.delay_ms + segment.delay_ms)

    def _is_in_time(self, plan: Plan, leg: Leg, walk: Walk) -> bool:
        if leg.is_ground_link and plan.dst_link and not plan.dst_link.timed:
            return False  # the last satellite does not forward it
        return self._fits(leg.delay_ms + walk.extra_ms, limit_us(leg.delay_ms, leg.threshold_ms))

    def _seen_us(self, walk_ms: float) -> int:
        # A packet is slower than light, so a walk that only just ties with the limit is late.
        return math.floor((walk_ms - self._clocks_ms) * 1000 + 1e-3) + 1

    def _fits(self, walk_ms: float, most_us: int) -> bool:
        return not too_slow(0, self._seen_us(walk_ms), most_us)


def _ends(legs: Sequence[Leg], move: Move) -> tuple[Node, Node, float]:
    """Where a move's walk begins and ends, and the delay that is then still to come."""
    start, last = legs[move.first_leg].nodes[0], legs[move.last_leg]
    if move.entry is Entry.LAST_SATELLITE:
        return start, last.nodes[0], last.delay_ms
    return start, last.nodes[-1], 0.0


def _walk(leg: int, path: RiskPath | None, replaced_ms: float) -> Walk | None:
    return path and Walk(leg, path.nodes, path.risk_satellite, path.delay_ms - replaced_ms)
