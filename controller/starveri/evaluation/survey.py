"""Notes what the simulator's steps give as arrays: some flows, at some steps, by some routings.

Every simulated experiment is arithmetic on the arrays of a few surveys.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from starveri.adversary.search import Adversary
from starveri.constellation.snapshot import Snapshot
from starveri.planning.detours import cheapest_return_detour
from starveri.planning.drsa.nlrp import find_nlrps
from starveri.planning.legs import Leg, legs_of
from starveri.planning.paths.graph import Floats
from starveri.planning.paths.risk import risk_of
from starveri.planning.plan import Plan
from starveri.scenario.formats.limits import MAX_RELAYS
from starveri.scenario.model import Scenario
from starveri.simulation.step import Routing, run_steps

# A plan's legs are its segments, then the downlink, and last the uplink, which is leg -1.
DOWNLINK = -2
_USUAL_SEGMENTS, _MOST_SEGMENTS = 3, MAX_RELAYS + 1
_PLANS_IN_A_PART = 15_000  # a few seconds' work: the most that an interruption loses

Detail = Literal["totals", "legs", "detour-bounds", "detours"]

# Arrays of (steps, flows), NaN without a plan. An id is equal where the thing is equal.
_TOTALS = (
    "delay_ms",
    "shortest_ms",
    "relays",
    "satellites",
    "meets_risk",
    "path_id",
    "relays_id",
    "conceded",
    "conceded_margin_ms",
)
# Arrays of (steps, flows, legs), NaN where a plan has no such leg, limit or detour.
_OF_LEGS = ("leg_ms", "threshold_ms", "links", "leg_id")
_OF_BOUNDS = ("hijack_ms", "hijack-and-return_ms")  # what the detour adds to the leg
_OF_DETOURS = (*_OF_BOUNDS, "hijack_links", "hijack-and-return_links")
_LEG_FIELDS: dict[Detail, tuple[str, ...]] = {
    "totals": (),
    "legs": _OF_LEGS,
    "detour-bounds": _OF_LEGS + _OF_BOUNDS,
    "detours": _OF_LEGS + _OF_DETOURS,
}
# Arrays of (steps,), about the network.
_OF_NETWORK = ("risk_count", "risk_id", "nlrp_id", "nlrp_planes_id", "nlrp_slots_id")


@dataclass(frozen=True)
class Survey:
    """Its routings share each step's snapshot, and the distances to the risk satellites."""

    scenario: Scenario
    routings: tuple[Routing, ...]
    steps: range
    detail: Detail = "totals"

    def parts(self) -> Iterator[Survey]:
        plans = max(len(self.scenario.flows), 1) * len(self.routings)
        size = max(_PLANS_IN_A_PART // plans, 1)
        for first in range(0, len(self.steps), size):
            yield replace(self, steps=self.steps[first : first + size])

    @property
    def identity(self) -> str:
        """Equal for surveys that give equal arrays."""
        return repr(self)


def run_survey(survey: Survey) -> dict[str, Floats]:
    """The network's arrays by name, and each routing's as `routing/name`."""
    scenario, leg_fields = survey.scenario, _LEG_FIELDS[survey.detail]
    width = len(_TOTALS) + (_MOST_SEGMENTS + 2) * len(leg_fields)
    shape = (len(survey.routings), len(survey.steps), len(scenario.flows), width)
    table, network = np.full(shape, np.nan), []
    steps = run_steps(scenario, survey.routings, survey.steps)
    for row, (_, snapshot, plans_by_routing) in enumerate(steps):
        network.append(_network(snapshot, scenario))
        at_risk = set(snapshot.risk_satellites)
        for layer, plans in enumerate(plans_by_routing):
            for column, plan in enumerate(plans):
                if plan.ok:
                    legs = _legs(snapshot, plan, survey.detail) if leg_fields else []
                    table[layer, row, column] = _totals(plan, at_risk) + legs
    arrays = dict(zip(_OF_NETWORK, np.array(network, dtype=np.float64).T, strict=True))
    relays = np.nanmax(table[..., _TOTALS.index("relays")], initial=_USUAL_SEGMENTS - 1)
    used = [*range(int(relays) + 1), DOWNLINK, -1]
    for routing, cells in zip(survey.routings, table, strict=True):
        for index, name in enumerate(_TOTALS):
            arrays[f"{routing.name}/{name}"] = cells[:, :, index]
        for index, name in enumerate(leg_fields, len(_TOTALS)):
            arrays[f"{routing.name}/{name}"] = cells[:, :, index :: len(leg_fields)][..., used]
    return arrays


def joined(parts: Sequence[Floats]) -> Floats:
    """One array of consecutive parts, whose plans may have had fewer segments than others'."""
    if parts[0].ndim == 3:
        legs = max(part.shape[-1] for part in parts)
        parts = [np.insert(p, [DOWNLINK] * (legs - p.shape[-1]), np.nan, axis=-1) for p in parts]
    return np.concatenate(parts)


def _id(numbers: Sequence[object]) -> int:
    """Whole numbers hash alike in every process, and a float holds 52 bits exactly."""
    return hash(tuple(numbers)) % 2**52


def _network(snapshot: Snapshot, scenario: Scenario) -> list[float]:
    nlrps = find_nlrps(snapshot, scenario)
    planes = [(n.northbound, n.box.left, n.box.right) for n in nlrps]
    slots = [(n.northbound, n.box.bottom, n.box.top) for n in nlrps]
    risk = snapshot.risk_satellites
    # As text first, because -1 and -2 hash alike and a frame's border may be either.
    frames = [_id(repr(frame).encode()) for frame in (planes + slots, planes, slots)]
    return [len(risk), _id(risk), *frames]


def _totals(plan: Plan, at_risk: set[int]) -> list[float | None]:
    path, relays = plan.path, plan.relays
    meets_risk = not at_risk.isdisjoint(path)
    delays_ms = plan.delay_ms, plan.shortest_delay_ms
    conceded = bool(plan.concessions), plan.concessions.margin_ms
    return [*delays_ms, len(relays), len(path), meets_risk, _id(path), _id(relays), *conceded]


def _legs(snapshot: Snapshot, plan: Plan, detail: Detail) -> list[float | None]:
    """The legs as the agents time them. None becomes NaN."""
    uplink, *segments, downlink = legs_of(plan)
    width, adversary = len(_LEG_FIELDS[detail]), Adversary(snapshot) if detail != "legs" else None
    cells: list[float | None] = []
    for leg in (*segments, *[None] * (_MOST_SEGMENTS - len(segments)), downlink, uplink):
        own: list[float | None] = []
        if leg:
            own += (leg.delay_ms, leg.threshold_ms, len(leg.nodes) - 1, _id(leg.satellites))
            if adversary and leg is not uplink:
                own += _detours(snapshot, adversary, plan, leg, detail)
        cells += own + [None] * (width - len(own))
    return cells


def _detours(
    snapshot: Snapshot, adversary: Adversary, plan: Plan, leg: Leg, detail: Detail
) -> list[float | None]:
    """What the two attacks add to the leg, and in full detail the links that they cross."""
    walk = adversary.reroute(leg)
    if walk is None:
        return []
    if detail == "detour-bounds":
        # The leg's last satellite takes a packet when it first arrives, so none turns off there.
        turns = leg.satellites[:-1] or leg.satellites
        nearest_ms = min(map(risk_of(snapshot).over_up_links.nearest_ms.item, turns))
        return [walk.extra_ms, 2 * nearest_ms if nearest_ms < math.inf else None]
    found = walk, cheapest_return_detour(snapshot, plan, leg.number)
    return [
        *(detour.extra_ms if detour else None for detour in found),
        *(len(detour.path) - 1 + leg.is_ground_link if detour else None for detour in found),
    ]
