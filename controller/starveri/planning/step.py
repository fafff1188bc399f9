"""One snapshot under one scenario's rules: everything that a planner may ask."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from starveri.constellation.snapshot import Snapshot
from starveri.planning import choice
from starveri.planning.choice import Choice, Refusal
from starveri.planning.graph import TICK_MS, Floats, Mask, Tree
from starveri.planning.risk import risk_of
from starveri.planning.routes import Routes
from starveri.planning.thresholds import Thresholds
from starveri.scenario.model import Flow, Place, Scenario


class Shortest(NamedTuple):
    """A flow's quickest way from ground to ground, ignoring all risk."""

    src_satellite: int
    dst_satellite: int
    delay_ms: float


class Step:
    def __init__(self, snapshot: Snapshot, scenario: Scenario, flows: Sequence[Flow] = ()) -> None:
        """Naming the flows in advance lets their searches run together."""
        self.snapshot = snapshot
        self.scenario = scenario
        self.risk = risk_of(snapshot)
        self.too_close: Mask = self.risk.closer_than(scenario.verification.theta)
        self.routes = Routes(self.risk.arcs, self.risk.up_delay_ms, self.too_close)
        self.thresholds = Thresholds(snapshot, scenario.verification)
        self._uplinks: dict[Place, dict[int, float]] = {}
        self._ground_trees: dict[Place, Tree] = {}
        self._admissible: dict[tuple[int, int], bool] = {}
        if scenario.ground.access == "best":
            self._search_from_ground([flow.src for flow in flows])
        else:
            self.routes.prepare_pairs(
                (a, b) for f in flows for a in self.uplinks(f.src) for b in self.uplinks(f.dst)
            )

    def uplinks(self, place: Place) -> dict[int, float]:
        """The satellites that the access rule lets a place use, nearest first, with delays."""
        uplinks = self._uplinks.get(place)
        if uplinks is None:
            satellites, delay_ms = self.snapshot.access.in_view(place)
            count = 1 if self.scenario.ground.access == "nearest" else None
            ticked_ms = [round(ms / TICK_MS) * TICK_MS for ms in delay_ms[:count].tolist()]
            uplinks = dict(zip(satellites[:count].tolist(), ticked_ms, strict=True))
            self._uplinks[place] = uplinks
        return uplinks

    def shortest(self, flow: Flow) -> Shortest | None:
        """None if an end sees no satellite or no path joins the ends."""
        ups, downs = self.uplinks(flow.src), self.uplinks(flow.dst)
        if not ups or not downs:
            return None
        if self.scenario.ground.access == "nearest":
            ((first, up_ms),), ((last, down_ms),) = ups.items(), downs.items()
            delay_ms = up_ms + self.routes.delay_ms(first, last) + down_ms
            return Shortest(first, last, delay_ms) if delay_ms < math.inf else None
        self._search_from_ground([flow.src])
        tree = self._ground_trees[flow.src]
        delay_ms, last = min((tree.delay_ms.item(s) + ms, s) for s, ms in downs.items())
        if delay_ms == math.inf:
            return None
        return Shortest(tree.path_to_root(last)[-2], last, delay_ms)

    def admissible(self, a: int, b: int) -> bool:
        """Whether the shortest path from `a` to `b` keeps theta hops from risk, with margin."""
        admissible = self._admissible.get((a, b))
        if admissible is None:
            admissible = self._admissible[a, b] = self.routes.keeps_clear(
                a, b
            ) and self.thresholds.has_margin(a, b, self.routes.delay_ms(a, b))
        return admissible

    def admissible_delays_ms(self, a: int) -> Floats:
        """The delay of the segment from `a` to each satellite; infinite if not admissible."""
        delay_ms = self.routes.tree(a).delay_ms
        admissible = self.routes.keeps_clear_to_all(a)
        admissible &= self.thresholds.have_margin(lambda risk: risk.via_to_all_ms(a), delay_ms)
        return np.where(admissible, delay_ms, np.inf)

    def objection(self, flow: Flow, chosen: Choice) -> Refusal | None:
        """The first of the scenario's rules that a choice breaks."""
        stops, relays = chosen.stops, chosen.relays
        for place, satellite in ((flow.src, stops[0]), (flow.dst, stops[-1])):
            if satellite not in self.uplinks(place):
                reason = f"{place.name} cannot use satellite {satellite} under the access rule."
                return Refusal(choice.INVALID_CHOICE, reason)
        for relay in relays:
            if not 0 <= relay < len(self.too_close):
                return Refusal(choice.INVALID_CHOICE, f"Relay {relay} is not a satellite's id.")
            if stops.count(relay) > 1:
                reason = f"Relay {relay} is chosen twice, or is an end's satellite."
                return Refusal(choice.INVALID_CHOICE, reason)
        max_relays = self.scenario.verification.max_relays
        if len(relays) > max_relays:
            reason = f"max_relays is {max_relays}, but the route needs {len(relays)}."
            return Refusal(choice.TOO_MANY_RELAYS, reason)
        for a, b in pairwise(stops):
            if not self.admissible(a, b):
                return self._why_inadmissible(a, b)
        return None

    def _why_inadmissible(self, a: int, b: int) -> Refusal:
        rules = self.scenario.verification
        segment = f"from satellite {a} to {b}"
        delay_ms = self.routes.delay_ms(a, b)
        if delay_ms == math.inf:
            return Refusal(choice.NO_ROUTE, f"No working links lead {segment}.")
        if not self.routes.keeps_clear(a, b):
            reason = f"The shortest path {segment} comes closer to risk than theta = {rules.theta}."
            return Refusal(choice.TOO_CLOSE_TO_RISK, reason)
        slack_ms = self.thresholds.slack_ms(a, b, delay_ms)
        need = (
            f"margin_ms is {rules.margin_ms:g}"
            if slack_ms < rules.margin_ms
            else "clock error and drift need more"
        )
        reason = f"The segment {segment} has {slack_ms:.2f} ms of slack, but {need}."
        return Refusal(choice.TOO_LITTLE_MARGIN, reason)

    def _search_from_ground(self, places: Sequence[Place]) -> None:
        missing = [place for place in dict.fromkeys(places) if place not in self._ground_trees]
        if missing:
            uplinks = [
                (np.array(list(links), dtype=np.intp), np.array(list(links.values())))
                for links in map(self.uplinks, missing)
            ]
            trees = self.routes.trees_from_ground(uplinks)
            self._ground_trees.update(zip(missing, trees, strict=True))
