"""Sorts a shell's satellites into orbital planes."""

import math
from collections.abc import Iterable
from datetime import datetime
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from starveri.scenario.model import Orbit
from starveri.scenario.orbits.elements import decay_checks_s, julian_date, sgp4_record

# The gaps between nodes that are tried as the border of a plane, finest first: 0.15 to 21 degrees.
PLANE_GAPS_DEG = tuple(0.6 * 2 ** (n / 3) for n in range(-6, 16))
CLEAR_SCORE, LEAST_SCORE = 0.9, 0.7
GAP_WITHOUT_PLANES_DEG = 0.6
# In such gaps: the widest plane, and how far a stray can be from the plane that it joins.
WIDEST_PLANE, STRAY_REACH = 20 / 3, 10 / 3
WANDERING_DEG = 2.0  # a stray that is further off must be clearly nearer one plane than the next
# A spare this close behind a satellite, about 50 km, would share its place in the grid.
TWIN_DEG = 0.4


class Satellite(NamedTuple):
    """An orbit at the shell's common time: its ascending node, and how far past that it is."""

    orbit: Orbit
    node_deg: float
    phase_deg: float


Plane = list[Satellite]
Floats = NDArray[np.float64]
Ids = NDArray[np.intp]


def satellites_at(orbits: Iterable[Orbit], moment: datetime) -> list[Satellite]:
    """Of those that SGP4 can place. Nodes turn 5 degrees a day, so epochs must not be mixed."""
    day, fraction = julian_date(moment)
    satellites = []
    for orbit in orbits:
        record = sgp4_record(orbit)
        earlier_s = decay_checks_s((moment - orbit.epoch).total_seconds())
        if any(record.sgp4_tsince(time_s / 60)[0] for time_s in earlier_s):
            continue
        error, position, _ = record.sgp4(day, fraction)
        if error or not math.isfinite(sum(position)):
            continue
        node_deg, phase_deg = math.degrees(record.Om), math.degrees(record.om + record.mm)
        if math.sin(record.inclo) < 0.01:  # over the equator the node means nothing
            node_deg, phase_deg = 0.0, phase_deg + node_deg * math.cos(record.inclo)
        satellites.append(Satellite(orbit, node_deg % 360, phase_deg % 360))
    return satellites


def find_planes(satellites: list[Satellite]) -> list[Plane]:
    """Eastwards from the widest gap between nodes, without the strays that are near no plane."""
    if not satellites:
        return []
    ring = sorted(satellites, key=lambda satellite: (satellite.node_deg, satellite.phase_deg))
    start = max(range(len(ring)), key=lambda i: (ring[i].node_deg - ring[i - 1].node_deg) % 360)
    ring = ring[start:] + ring[:start]
    nodes_deg = (np.array([satellite.node_deg for satellite in ring]) - ring[0].node_deg) % 360
    return [[ring[i] for i in plane] for plane in _clearest(nodes_deg)]


def _clearest(nodes_deg: Floats) -> list[Ids]:
    """The finest grouping that is clear, or else the clearest."""
    tried = [_grouped(nodes_deg, gap_deg) for gap_deg in PLANE_GAPS_DEG]
    scores = [_clearness(nodes_deg, planes) for planes in tried]
    if max(scores) < LEAST_SCORE:
        return _grouped(nodes_deg, GAP_WITHOUT_PLANES_DEG)
    first = next(n for n, score in enumerate(scores) if score >= min(CLEAR_SCORE, max(scores)))
    # A wider gap that finds the same planes takes in more of their stragglers.
    mended = {n: _mended(nodes_deg, tried[n]) for n in range(first, len(tried))}
    alike = [n for n in mended if len(mended[n]) >= len(mended[first])]
    return mended[max(alike, key=lambda n: (sum(map(len, mended[n])), scores[n]))]


def _grouped(nodes_deg: Floats, gap_deg: float) -> list[Ids]:
    """A run of less than half a usual plane joins a plane that is near.

    Far from any, it is a plane itself if it has a quarter, and is otherwise left out.
    """
    runs = _split(nodes_deg, gap_deg)
    usual_size = _usual_size(runs)
    centres_deg = _centres_deg(nodes_deg, runs)
    large = np.flatnonzero([len(run) >= usual_size / 2 for run in runs])
    planes = {i: [runs[i]] for i in large.tolist()}
    for i, run in enumerate(runs):
        if i in planes:
            continue
        after = int(np.searchsorted(large, i))
        (apart_deg, nearest), (other_deg, _) = sorted(
            (abs(_turn_deg(centres_deg[i] - centres_deg[j])), j)
            for j in (large[after - 1], large[after % len(large)])
        )
        is_between = len(large) > 1 and apart_deg > max(other_deg / 3, WANDERING_DEG)
        if apart_deg <= STRAY_REACH * gap_deg and not is_between:
            planes[nearest].append(run)
        elif len(run) >= usual_size / 4:
            planes[i] = [run]
    return [np.sort(np.concatenate(planes[i])) for i in sorted(planes)]


def _split(nodes_deg: Floats, gap_deg: float) -> list[Ids]:
    """Cut at each such gap, and then at the widest until no run is too wide."""
    runs = []
    cuts = np.flatnonzero(np.diff(nodes_deg) > gap_deg) + 1
    waiting = np.split(np.arange(len(nodes_deg)), cuts)[::-1]
    while waiting:
        run = waiting.pop()
        if nodes_deg[run[-1]] - nodes_deg[run[0]] <= WIDEST_PLANE * gap_deg:
            runs.append(run)
        else:
            waiting += np.split(run, [np.diff(nodes_deg[run]).argmax() + 1])[::-1]
    return runs


def _clearness(nodes_deg: Floats, planes: list[Ids]) -> float:
    """The mean silhouette: 1 if each node is its plane's own, and 0 if it is as near the next.

    A satellite that is alone or left out counts as 0.
    """
    centres_deg, sizes = _centres_deg(nodes_deg, planes), np.array([*map(len, planes)])
    own = np.repeat(np.arange(len(planes)), sizes)
    members_deg = nodes_deg[np.concatenate(planes)]
    before, inside, after = (
        np.abs((members_deg - centres_deg[(own + side) % len(planes)] + 180) % 360 - 180)
        for side in (-1, 0, 1)
    )
    outside = np.minimum(before, after) if len(planes) > 1 else 180 - inside
    inside *= (sizes / np.maximum(sizes - 1, 1))[own]  # it has pulled the centre towards itself
    scores = 1 - inside / np.maximum(np.maximum(inside, outside), 1e-9)
    return float(scores[sizes[own] > 1].sum() / len(nodes_deg))


def _mended(nodes_deg: Floats, planes: list[Ids]) -> list[Ids]:
    """Joins the pieces of a plane that has spread more than most, and so are unusually close."""
    if len(planes) < 3:
        return planes
    apart_deg = np.diff(_centres_deg(nodes_deg, planes))
    usual_deg = np.median(apart_deg)
    # Where planes are not evenly spaced, two whole ones may be close.
    is_even = np.mean(np.abs(apart_deg - usual_deg) < usual_deg / 8) > 0.7
    close_deg, most = usual_deg / 3, math.inf if is_even else 1.35 * _usual_size(planes)
    mended = planes[:1]
    for plane, from_last_deg in zip(planes[1:], apart_deg, strict=True):
        if from_last_deg < close_deg and len(mended[-1]) + len(plane) <= most:
            plane = np.concatenate((mended.pop(), plane))
        mended.append(plane)
    return mended


def _usual_size(runs: list[Ids]) -> float:
    """Of the run that a satellite is typically in."""
    sizes = [*map(len, runs)]
    return float(np.median(np.repeat(sizes, sizes)))


def _centres_deg(nodes_deg: Floats, runs: list[Ids]) -> Floats:
    middles = np.array([(run[(len(run) - 1) // 2], run[len(run) // 2]) for run in runs])
    centres_deg: Floats = nodes_deg[middles].mean(axis=1)
    return centres_deg


def plane_node_deg(plane: Plane) -> float:
    reference_deg = plane[0].node_deg
    return reference_deg + median(_turn_deg(s.node_deg - reference_deg) for s in plane)


def in_flying_order(plane: Plane) -> Plane:
    """From the ascending node onwards, and of two twins only the first."""
    node_deg = plane_node_deg(plane)

    def progress_deg(satellite: Satellite) -> float:
        lean = math.cos(math.radians(satellite.orbit.inclination_deg))
        return (satellite.phase_deg + _turn_deg(satellite.node_deg - node_deg) * lean) % 360

    first, *others = sorted(plane, key=progress_deg)
    kept = [first]
    for satellite in others:
        if (
            progress_deg(kept[-1]) + TWIN_DEG
            <= progress_deg(satellite)
            <= progress_deg(first) + 360 - TWIN_DEG
        ):
            kept.append(satellite)
    return kept


def _turn_deg(angle_deg: float) -> float:
    return (angle_deg + 180) % 360 - 180
