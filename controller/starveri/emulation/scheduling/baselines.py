"""StarVeri's session and the attack on it in; a baseline's, under the same attack, out."""

from bisect import bisect_left
from dataclasses import replace
from itertools import pairwise

from starveri.emulation.scheduling.nodes import Path
from starveri.emulation.scheduling.session import LiveDetour, Session
from starveri.emulation.schemes import Scheme, is_hop_by_hop


def under(scheme: Scheme, ours: Session) -> Session:
    """Nodes are counted along the whole path, from the source at 0."""
    route = ours.route
    whole = route.src, *route.path, route.dst
    ends, at = {}, 0  # of StarVeri's legs
    for leg, nodes in ours.paths.items():
        ends[leg] = at = at + len(nodes) - 1
    stops = [ends[0]] if scheme == "alibi" else [*range(1, at)] if is_hop_by_hop(scheme) else []
    paths = {leg: whole[a : b + 1] for leg, (a, b) in enumerate(pairwise((0, *stops, at)))}
    if scheme != "unverified":
        route = replace(route, leg_ends=tuple([whole[stop] for stop in stops]))
    theirs = replace(ours, route=route, scheme=scheme, paths=paths)
    if ours.sabotage and ours.advertiser is None:
        taps = tuple(replace(tap, leg=bisect_left(stops, ends[tap.leg])) for tap in ours.taps)
        theirs.sabotage = replace(ours.sabotage, taps=taps)
        theirs.tap_links = tuple(whole[ends[tap.leg] - 1 :][:2] for tap in ours.taps)
    if ours.detour and ours.advertiser is None:
        leg, nodes = ours.detour.leg, ours.detour.nodes
        start = 0 if nodes[0] == route.src else ends[leg - 1]
        theirs.detour = _departure(whole, (*whole[:start], *nodes, *whole[ends[leg] + 1 :]), stops)
    return theirs


def _departure(whole: Path, walk: Path, stops: list[int]) -> LiveDetour | None:
    """Only the part that differs. The attacker lets every node stamp that it can."""
    if walk == whole:
        return None
    leaves = next(at for at, (a, b) in enumerate(zip(whole, walk, strict=False)) if a != b) - 1
    alike = 1
    while alike + leaves + 1 < min(len(whole), len(walk)) and whole[-alike - 1] == walk[-alike - 1]:
        alike += 1
    nodes = walk[leaves : len(walk) - alike + 1]
    first_leg, leg = bisect_left(stops, leaves + 1), bisect_left(stops, len(whole) - alike)
    came_from = None if leaves == 0 or leaves in stops else whole[leaves - 1]
    return LiveDetour(leg, nodes, None if first_leg == leg else first_leg, came_from)
