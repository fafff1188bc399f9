"""One snapshot under one scenario's rules: everything that a planner may ask."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise
from operator import index
from typing import NamedTuple

import numpy as np

from starveri.aliases import with_released_names
from starveri.constellation.snapshot import Snapshot
from starveri.planning import choice
from starveri.planning.choice import Choice, Refusal
from starveri.planning.cuts import CutPath
from starveri.planning.jitter import JitterAllowance
from starveri.planning.margins import Margins
from starveri.planning.paths.graph import Floats, Mask, Tree, grow_trees_from_ground
from starveri.planning.paths.risk import risk_of
from starveri.planning.paths.routes import Routes, unmarked
from starveri.planning.plan import NO_CONCESSIONS, OK, Concessions, GroundLink, Plan, Segment
from starveri.planning.thresholds import Thresholds
from starveri.planning.uplinks import Uplinks
from starveri.planning.usable import UsableLinks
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
        self.risk = risk_of(snapshot)
        self.too_close: Mask = self.risk.closer_than(scenario.verification.theta)
        self.allowance = JitterAllowance(scenario, self.risk.arcs)
        self.routes = Routes(
            self.risk.arcs, self.risk.up_delay_ms, self.too_close, self.allowance.arc_wait_us
        )
        thresholds = Thresholds(snapshot, scenario.verification, self.allowance)
        self.margins = Margins(snapshot, thresholds, self.allowance, self.too_close)
        self._uplinks = Uplinks(snapshot.access, scenario.ground.access)
        self._set_rules(scenario)
        self._ground_trees: dict[Place, Tree] = {}
        # Hashing a flow costs more than planning an easy one, so known flows go by identity.
        self._flows = tuple(flows)  # while they live, no other flow gets their ids
        ends = [(self._uplinks[flow.src], self._uplinks[flow.dst]) for flow in flows]
        if scenario.ground.access == "best":
            self._search_from_ground([flow.src for flow in flows])
        else:
            self.routes.prepare_pairs([(a, b) for ups, downs in ends for a in ups for b in downs])
        self._access = {
            id(flow): FlowAccess(ups, downs, self._shortest(flow.src, ups, downs))
            for flow, (ups, downs) in zip(flows, ends, strict=True)
        }

    def under(self, scenario: Scenario) -> Step:
        """The same snapshot under other rules, which shares the searches that they leave alike."""
        old, new = self.scenario.verification, scenario.verification
        relays = new.max_relays if new.false_reject_percent is None else old.max_relays
        if replace(old, margin_ms=new.margin_ms, max_relays=relays) != new:
            return Step(self.snapshot, scenario)
        other = copy(self)
        if scenario.ground.access != self.scenario.ground.access:
            other._uplinks = Uplinks(self.snapshot.access, scenario.ground.access)
            other._ground_trees, other._access = {}, {}
        other._set_rules(scenario)
        return other

    def _set_rules(self, scenario: Scenario) -> None:
        """Starts afresh all that depends on the margin."""
        self.scenario = scenario
        self.thresholds = Thresholds(self.snapshot, scenario.verification, self.allowance)
        self._ground_links: dict[tuple[Place, int], GroundLink | None] = {}
        self._segments: dict[tuple[int, int], Segment | None] = {}
        margin_ms = scenario.verification.margin_ms
        self.usable = UsableLinks(self.risk, self.margins, margin_ms, self._uplinks)

    @property
    def slack_decides(self) -> bool:
        """Whether the shortest path between two satellites is admissible whenever any path is.

        Then a search may keep to admissible paths, and what it finds is a shortest path.
        """
        if not self.thresholds.sound or self.allowance.arc_wait_us is not None:
            return False
        return self.margins.of_too_close_ms < self.scenario.verification.margin_ms

    def uplinks(self, place: Place) -> dict[int, float]:
        """The satellites that the access rule lets a place use, nearest first, with delays."""
        return self._uplinks[place]

    def outages_s(self, flow: Flow) -> tuple[float, float]:
        """What `Plan.outages_s` is for a plan of that flow."""
        if not self.scenario.ground.handover_outage_s:
            return 0.0, 0.0
        return self._uplinks.outage_s(flow.src), self._uplinks.outage_s(flow.dst)

    def safe_uplinks(self, place: Place) -> dict[int, float]:
        """Those of a place's uplinks that are admissible, and that such a segment can end on."""
        return self.usable.uplinks(place)

    def ground_link(self, place: Place, satellite: int) -> GroundLink | None:
        """One of a place's uplinks, if it is admissible: untimed, or with margin."""
        try:
            return self._ground_links[place, satellite]
        except KeyError:
            link = self.thresholds.ground_link(place, satellite, self.uplinks(place)[satellite])
            self._ground_links[place, satellite] = link
            return link

    def ground_link_shortfall(self, place: Place, satellite: int) -> str:
        node, delay_ms = self.risk.node_of(place), self.uplinks(place)[satellite]
        wait_ms = self.allowance.of_ground_ms(place, satellite)
        shortfall = self.thresholds.shortfall(node, satellite, delay_ms, wait_ms)
        return f"The link from {place.name} to satellite {satellite} {shortfall}"

    def why_ground_link_fails(self, place: Place, satellite: int) -> Refusal:
        hint = 'With ground_links = "untimed" it needs none.'
        return Refusal(
            choice.TOO_LITTLE_MARGIN, f"{self.ground_link_shortfall(place, satellite)} {hint}"
        )

    def access(self, flow: Flow) -> FlowAccess:
        access = self._access.get(id(flow))
        if access is None:
            ups, downs = self.uplinks(flow.src), self.uplinks(flow.dst)
            access = FlowAccess(ups, downs, self._shortest(flow.src, ups, downs))
        return access

    def shortest_delay_ms(self, searched_end: Place, other_end: Place) -> float | None:
        shortest = self._shortest(searched_end, self.uplinks(searched_end), self.uplinks(other_end))
        return shortest and shortest.delay_ms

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
        """A satellite that cuts the shortest path into two admissible segments, if one is found."""
        if self.routes.clear_delay_ms(a, b) is None or len(path := self.routes.path(a, b)) < 3:
            return None
        along = CutPath(path, self.routes.delays_along_ms(path), self.thresholds, self.allowance)
        last = len(path) - 1
        segments = along.segments((0, along.middle(0, last), last))
        if segments is None:
            return None
        relay = segments[1].path[0]
        self._segments[a, relay], self._segments[relay, b] = segments
        return relay

    def choice_of(self, segments: Sequence[Segment]) -> Choice:
        """Keeps admissible segments that a search has found, so that `check` needs no search."""
        for segment in segments:
            self._segments[segment.path[0], segment.path[-1]] = segment
        first, *relays = [segment.path[0] for segment in segments]
        return Choice(first, tuple(relays), segments[-1].path[-1])

    def admissible_delays_ms(self, a: int) -> Floats:
        """The delay of the segment from `a` to each satellite; infinite if not admissible."""
        tree = self.routes.tree(a)
        admissible = self.thresholds.have_margin(
            lambda risk: risk.via_to_all_ms(a), tree.delay_ms, self.allowance.of_tree_ms(tree)
        )
        if not self.slack_decides:
            admissible &= self.routes.keeps_clear_to_all(a)
        return np.where(admissible, tree.delay_ms, np.inf)

    def check(self, flow: Flow, chosen: Choice) -> tuple[Segment, ...] | Refusal:
        """A choice's segments, or the first of the scenario's rules that it breaks."""
        ups, downs = self._uplinks[flow.src], self._uplinks[flow.dst]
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
        for ends in pairwise(map(index, checkpoints)):  # a planner may answer in numpy's integers
            segment = self._segments.get(ends) or self.segment(*ends)
            if segment is None:
                return self._why_inadmissible(*ends)
            segments.append(segment)
        for place, satellite in ((flow.src, first), (flow.dst, last)):
            if self.ground_link(place, satellite) is None:
                return self.why_ground_link_fails(place, index(satellite))
        return tuple(segments)

    def plan(
        self,
        flow: Flow,
        answer: Choice | Refusal,
        shortest_delay_ms: float | None,
        concessions: Concessions = NO_CONCESSIONS,
    ) -> Plan:
        """A choice is checked, and gets its thresholds."""
        segments = self.check(flow, answer) if isinstance(answer, Choice) else answer
        if isinstance(segments, Refusal):
            return Plan(flow, segments.status, segments.reason, shortest_delay_ms=shortest_delay_ms)
        src_link = self.ground_link(flow.src, segments[0].path[0])
        dst_link = self.ground_link(flow.dst, segments[-1].path[-1])
        outages_s = self.outages_s(flow)
        return Plan(
            flow, OK, None, segments, src_link, dst_link, shortest_delay_ms, concessions, outages_s
        )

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
