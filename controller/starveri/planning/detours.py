"""The cheapest detours by which an attacker can lead a plan's packets through a risk satellite.

These keep to the links between satellites, as the paper does. `adversary` also uses the ground.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from starveri.constellation.snapshot import Snapshot
from starveri.planning.legs import Leg, legs_of
from starveri.planning.paths.graph import Tree, grow_forest, grow_trees
from starveri.planning.paths.risk import Risk, risk_of
from starveri.planning.plan import GroundLink, Plan


@dataclass(frozen=True)
class Detour:
    """A walk over working links that replaces one segment's path.

    It meets the segment's last satellite only at its end, because that satellite takes a packet
    when it first arrives. With `segment == len(plan.segments)` it replaces the downlink instead,
    and leads from the last satellite back to it.
    """

    segment: int
    path: tuple[int, ...]
    risk_satellite: int
    extra_ms: float


def cheapest_detour(snapshot: Snapshot, plan: Plan, segment: int | None = None) -> Detour | None:
    """The detour that adds the least delay, wherever it leaves and rejoins the path."""
    return _cheapest(risk_of(snapshot), plan, segment, _rejoining_anywhere)


def cheapest_return_detour(
    snapshot: Snapshot, plan: Plan, segment: int | None = None
) -> Detour | None:
    """The paper's detour: out from a satellite on the path to a risk satellite, and back to it."""
    return _cheapest(risk_of(snapshot), plan, segment, _returning)


def least_detour_delay_ms(snapshot: Snapshot, first: int, last: int) -> float:
    """No detour from `first` to `last` is quicker. Far cheaper than finding one."""
    return risk_of(snapshot).over_up_links.via_ms(first, last)


def path_to_risk(snapshot: Snapshot, satellite: int) -> tuple[int, ...] | None:
    """From a satellite to the nearest risk satellite."""
    tree = _to_nearest_risk(risk_of(snapshot), satellite)
    return tuple(tree.path_to_root(satellite)) if tree else None


def _to_nearest_risk(risk: Risk, satellite: int) -> Tree | None:
    distances = risk.over_up_links
    if distances.nearest_ms[satellite] == math.inf:
        return None
    return distances.trees[int(distances.by_entry_ms[:, satellite].argmin())]


def _cheapest(
    risk: Risk, plan: Plan, only_segment: int | None, find: Callable[[Risk, Leg], Detour | None]
) -> Detour | None:
    if not plan.ok or len(risk.entries) == 0:
        return None
    if plan.dst_link is None or plan.src_link is None:  # made by hand, of segments alone
        plan = replace(plan, src_link=GroundLink(0, None), dst_link=GroundLink(0, None))
    legs = legs_of(plan)[1:]
    if only_segment is not None:
        if not 0 <= only_segment < len(legs):
            raise ValueError(f"segment {only_segment} is not between 0 and {len(legs) - 1}")
        legs = (legs[only_segment],)
    found = [
        _returning(risk, leg) if leg.is_ground_link else find(risk, leg)
        for leg in legs
        if len(leg.nodes) > 1
    ]
    # The first of equals wins, so the downlink has to be strictly cheaper.
    return min(filter(None, found), key=lambda detour: detour.extra_ms, default=None)


def _rejoining_anywhere(risk: Risk, leg: Leg) -> Detour | None:
    first, *_, last = leg.satellites
    distances = risk.over_up_links
    via_ms = distances.by_entry_ms[:, first] + distances.by_entry_ms[:, last]
    entry = int(via_ms.argmin())
    inbound = distances.trees[entry].path_to_root(first)
    if last in inbound:
        (tree,) = grow_trees(_links_without(risk, last), [first])
        via_ms = tree.delay_ms[risk.entries] + distances.by_entry_ms[:, last]
        entry = int(via_ms.argmin())
        inbound = tree.path_to_root(risk.entries.item(entry))[::-1]
    if via_ms[entry] == math.inf:
        return None
    outbound = distances.trees[entry].path_to_root(last)[::-1]
    extra_ms = via_ms.item(entry) - leg.delay_ms
    return Detour(leg.number, (*inbound, *outbound[1:]), inbound[-1], extra_ms)


def _returning(risk: Risk, leg: Leg) -> Detour | None:
    satellites = leg.satellites
    turns, last = satellites[:-1] or satellites, satellites[-1]  # a downlink has only its own
    at = int(risk.over_up_links.nearest_ms[turns].argmin())
    if (tree := _to_nearest_risk(risk, turns[at])) is None:
        return None
    if not leg.is_ground_link and last in tree.path_to_root(turns[at]):
        tree = grow_forest(_links_without(risk, last), risk.entries)
        at = int(tree.delay_ms[turns].argmin())
    if tree.delay_ms[turns[at]] == math.inf:
        return None
    inbound = tree.path_to_root(turns[at])
    path = (*turns[:at], *inbound, *inbound[-2::-1], *satellites[at + 1 :])
    return Detour(leg.number, path, inbound[-1], 2 * tree.delay_ms.item(turns[at]))


def _links_without(risk: Risk, satellite: int) -> csr_array:
    return risk.arcs.matrix(np.where(risk.arcs.head == satellite, np.inf, risk.up_delay_ms))
