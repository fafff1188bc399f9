"""One snapshot under one scenario's rules: everything that a planner may ask."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from operator import index
from typing import NamedTuple

import numpy as np

from starveri.aliases import with_released_names
from starveri.constellation.snapshot import Snapshot
from starveri.planning import choice
from starveri.planning.choice import Choice, Refusal
from starveri.planning.jitter import JitterAllowance
from starveri.planning.paths.graph import TICK_MS, Floats, Ids, Mask, Tree, grow_trees_from_ground
from starveri.planning.paths.risk import risk_of
from starveri.planning.paths.routes import Routes, unmarked
from starveri.planning.plan import GroundLink, Segment
from starveri.planning.thresholds import Thresholds
from starveri.scenario.model import Flow, Place, Scenario


class ShortestPath(NamedTuple):
    """A flow's quickest path from ground to ground, ignoring all risk."""

    src_satellite: int
    dst_satellite: int
    delay_ms: float


class FlowAccess(NamedTuple):
    """The satellites that a flow's ends may use, each with its delay to the ground."""

    src_uplinks: dict[int, float]
    dst_uplinks: dict[int, float]
    shortest: ShortestPath | None  # None if an end sees no satellite or no path joins the ends


@with_released_names
class Step:
    def __init__(self, snapshot: Snapshot, scenario: Scenario, flows: Sequence[Flow] = ()) -> None:
        """Naming the flows in advance lets their searches run together."""
        self.snapshot = snapshot
        self.scenario = scenario
        self.risk = risk_of(snapshot)
        self.too_close: Mask = self.risk.closer_than(scenario.verification.theta)
        self.allowance = JitterAllowance(scenario, self.risk.arcs)
        self.routes = Routes(
            self.risk.arcs, self.risk.up_delay_ms, self.too_close, self.allowance.arc_jitter_us
        )
        self.thresholds = Thresholds(snapshot, scenario.verification, self.allowance)
        self._ground_links: dict[tuple[Place, int], GroundLink | None] = {}
        self._uplinks: dict[Place, dict[int, float]] = {}
        self._ground_trees: dict[Place, Tree] = {}
        self._segments: dict[tuple[int, int], Segment | None] = {}
        # Hashing a flow costs more than planning an easy one, so known flows go by identity.
        self._flows = tuple(flows)  # while they live, no other flow gets their ids
        ends = [(self.uplinks(flow.src), self.uplinks(flow.dst)) for flow in flows]
        if scenario.ground.access == "best":
            self._search_from_ground([flow.src for flow in flows])
        else:
            self.routes.prepare_pairs([(a, b) for ups, downs in ends for a in ups for b in downs])
        self._access = {
            id(flow): FlowAccess(ups, downs, self._shortest(flow.src, ups, downs))
            for flow, (ups, downs) in zip(flows, ends, strict=True)
        }

    def uplinks(self, place: Place) -> dict[int, float]:
        """The satellites that the access rule lets a place use, nearest first, with delays."""
        uplinks = self._uplinks.get(place)
        if uplinks is None:
            satellites, delay_ms = self.snapshot.access.in_view(place)
            usable = self._usable(place, satellites)
            ticked_ms = [round(ms / TICK_MS) * TICK_MS for ms in delay_ms[usable].tolist()]
            uplinks = dict(zip(satellites[usable].tolist(), ticked_ms, strict=True))
            self._uplinks[place] = uplinks
        return uplinks

    def safe_uplinks(self, place: Place) -> dict[int, float]:
        """Those of a place's uplinks that are admissible, and that such a segment can end on."""
        return {
            satellite: delay_ms
            for satellite, delay_ms in self.uplinks(place).items()
            if not self.too_close[satellite]
            and self.thresholds.has_margin(satellite)
            and self.ground_link(place, satellite)
        }

    def ground_link(self, place: Place, satellite: int) -> GroundLink | None:
        """One of a place's uplinks, if it is admissible: untimed, or with margin."""
        try:
            return self._ground_links[place, satellite]
        except KeyError:
            link = self.thresholds.ground_link(place, satellite, self.uplinks(place)[satellite])
            self._ground_links[place, satellite] = link
            return link

    def why_ground_link_fails(self, place: Place, satellite: int) -> Refusal:
        node, delay_ms = self.risk.node_of(place), self.uplinks(place)[satellite]
        wait_ms = self.allowance.of_ground_ms(place, satellite)
        shortfall = self.thresholds.shortfall(node, satellite, delay_ms, wait_ms)
        reason = (
            f"The link from {place.name} to satellite {satellite} {shortfall}"
            ' With ground_links = "untimed" it needs none.'
        )
        return Refusal(choice.TOO_LITTLE_MARGIN, reason)

    def access(self, flow: Flow) -> FlowAccess:
        access = self._access.get(id(flow))
        if access is None:
            ups, downs = self.uplinks(flow.src), self.uplinks(flow.dst)
            access = FlowAccess(ups, downs, self._shortest(flow.src, ups, downs))
        return access

    def segment(self, a: int, b: int) -> Segment | None:
        """The shortest path from `a` to `b` if it is admissible: clear of risk, with margin."""
        if (ends := (a, b)) in self._segments:
            return self._segments[ends]
        delay_ms, segment = self.routes.clear_delay_ms(a, b), None
        if delay_ms is not None:
            segment = self.thresholds.segment(self.routes.path(a, b), delay_ms)
        self._segments[ends] = segment
        return segment

    def relay_on_path(self, a: int, b: int) -> int | None:
        """A satellite that cuts the shortest path into two admissible segments, if one is found.

        Along the path the first part loses slack and the second gains it, also beyond what
        their jitter needs. Where they cross, the lesser of the two is greatest.
        """
        if self.routes.clear_delay_ms(a, b) is None:
            return None
        path, delay_to_ms = self.routes.path(a, b), self.routes.delay_along(a, b)
        if len(path) < 3:
            return None
        whole_ms, via_ms = delay_to_ms(b), self.thresholds.now.via_ms
        wait_ms = self.allowance.of_path_ms

        def first_spare_ms(at: int) -> float:
            return via_ms(a, path[at]) - delay_to_ms(path[at]) - wait_ms(path[: at + 1])

        def second_spare_ms(at: int) -> float:
            return via_ms(path[at], b) - whole_ms + delay_to_ms(path[at]) - wait_ms(path[at:])

        cuts = range(1, len(path) - 2)
        at = 1 + bisect_left(cuts, True, key=lambda at: second_spare_ms(at) >= first_spare_ms(at))
        if at > 1 and second_spare_ms(at - 1) > first_spare_ms(at):
            at -= 1
        first_ms = delay_to_ms(path[at])
        first = self.thresholds.segment(path[: at + 1], first_ms)
        second = first and self.thresholds.segment(path[at:], whole_ms - first_ms)
        if not second:
            return None
        self._segments[a, path[at]], self._segments[path[at], b] = first, second
        return path[at]

    def admissible_delays_ms(self, a: int) -> Floats:
        """The delay of the segment from `a` to each satellite; infinite if not admissible."""
        tree = self.routes.tree(a)
        admissible = self.routes.keeps_clear_to_all(a)
        admissible &= self.thresholds.have_margin(
            lambda risk: risk.via_to_all_ms(a), tree.delay_ms, self.allowance.of_tree_ms(tree)
        )
        return np.where(admissible, tree.delay_ms, np.inf)

    def check(self, flow: Flow, chosen: Choice) -> tuple[Segment, ...] | Refusal:
        """A choice's segments, or the first of the scenario's rules that it breaks."""
        ups, downs, _ = self.access(flow)
        checkpoints, relays = chosen.checkpoints, chosen.relays
        first, last = chosen.src_satellite, chosen.dst_satellite
        if first not in ups or last not in downs:
            place, satellite = (flow.dst, last) if first in ups else (flow.src, first)
            reason = f"{place.name} cannot use satellite {satellite} under the access rule."
            return Refusal(choice.INVALID_CHOICE, reason)
        for relay in relays:
            if not 0 <= relay < len(self.too_close):
                return Refusal(choice.INVALID_CHOICE, f"Relay {relay} is not a satellite's id.")
            if checkpoints.count(relay) > 1:
                reason = f"Relay {relay} is chosen twice, or is an end's satellite."
                return Refusal(choice.INVALID_CHOICE, reason)
        if relays and len(relays) > (max_relays := self.scenario.verification.max_relays):
            reason = f"max_relays is {max_relays}, but the route needs {len(relays)}."
            return Refusal(choice.TOO_MANY_RELAYS, reason)
        segments = []
        for a, b in pairwise(map(index, checkpoints)):  # a planner may answer in numpy's integers
            segment = self.segment(a, b)
            if segment is None:
                return self._why_inadmissible(a, b)
            segments.append(segment)
        for place, satellite in ((flow.src, first), (flow.dst, last)):
            if self.ground_link(place, satellite) is None:
                return self.why_ground_link_fails(place, index(satellite))
        return tuple(segments)

    def _usable(self, place: Place, in_view: Ids) -> slice:
        """Which of the satellites in view the access rule leaves."""
        rule, hold = self.scenario.ground.access, self.snapshot.access.hold
        if rule == "best":
            return slice(None)
        if hold is None:
            return slice(1)
        satellite, is_changing = hold(place)
        if is_changing:
            return slice(0)
        # While a failure that the scenario does not list takes its satellite, it has the nearest.
        held = np.flatnonzero(in_view == satellite)
        return slice(held[0], held[0] + 1) if len(held) and rule != "nearest" else slice(1)

    def _shortest(
        self, src: Place, ups: dict[int, float], downs: dict[int, float]
    ) -> ShortestPath | None:
        if not ups or not downs:
            return None
        if self.scenario.ground.access != "best":
            (first,), (last,) = ups, downs
            delay_ms = ups[first] + self.routes.delay_ms(first, last) + downs[last]
            return ShortestPath(first, last, unmarked(delay_ms)) if delay_ms < math.inf else None
        self._search_from_ground([src])
        tree = self._ground_trees[src]
        delay_ms, last = min((tree.delay_ms.item(s) + ms, s) for s, ms in downs.items())
        if delay_ms == math.inf:
            return None
        return ShortestPath(tree.path_to_root(last)[-2], last, unmarked(delay_ms))

    def _why_inadmissible(self, a: int, b: int) -> Refusal:
        rules = self.scenario.verification
        segment = f"from satellite {a} to {b}"
        if max(a, b) >= self.scenario.satellite_count:
            segment = f"from {self.scenario.router_name(a)} to {self.scenario.router_name(b)}"
        delay_ms = self.routes.delay_ms(a, b)
        if delay_ms == math.inf:
            return Refusal(choice.NO_ROUTE, f"No working links lead {segment}.")
        if self.routes.clear_delay_ms(a, b) is None:
            reason = f"The shortest path {segment} comes closer to risk than theta = {rules.theta}."
            return Refusal(choice.TOO_CLOSE_TO_RISK, reason)
        wait_ms = self.allowance.of_path_ms(self.routes.path(a, b))
        shortfall = self.thresholds.shortfall(a, b, delay_ms, wait_ms)
        return Refusal(choice.TOO_LITTLE_MARGIN, f"The segment {segment} {shortfall}")

    def _search_from_ground(self, places: Sequence[Place]) -> None:
        missing = [place for place in dict.fromkeys(places) if place not in self._ground_trees]
        if missing:
            trees = grow_trees_from_ground(self.routes.matrix, [*map(self.uplinks, missing)])
            self._ground_trees.update(zip(missing, trees, strict=True))
