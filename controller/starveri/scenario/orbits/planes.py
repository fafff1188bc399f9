"""Sorts a shell's satellites into orbital planes."""

import math
from collections.abc import Iterable
from datetime import datetime
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from starveri.scenario.model import Orbit
from starveri.scenario.orbits.elements import decay_checks_s, julian_date, sgp4_record

# Starlink flies planes as little as 1 degree apart, and others that are 2 degrees wide.
PLANE_GAP_DEG = 0.6
WIDEST_PLANE_DEG = 4.0
# A run of less than half a usual plane joins a plane that is this near. Far from any, it is a
# plane itself if it has a quarter, and is otherwise left out.
STRAY_REACH_DEG = 2.0
# A spare this close behind a satellite, about 50 km, would share its place in the grid.
TWIN_DEG = 0.4


class Satellite(NamedTuple):
    """An orbit at the shell's common time: its ascending node, and how far past that it is."""

    orbit: Orbit
    node_deg: float
    phase_deg: float


Plane = list[Satellite]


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
    ring = sorted(satellites, key=lambda satellite: (satellite.node_deg, satellite.phase_deg))
    start = max(range(len(ring)), key=lambda i: (ring[i].node_deg - ring[i - 1].node_deg) % 360)
    runs = _split(ring[start:] + ring[:start])
    usual_size = median(len(run) for run in runs for _ in run)
    planes = {i: run for i, run in enumerate(runs) if len(run) >= usual_size / 2}
    nodes_deg = {i: plane_node_deg(plane) for i, plane in planes.items()}
    for i, run in enumerate(runs):
        if i in nodes_deg:
            continue
        node_deg = plane_node_deg(run)
        apart_deg, nearest = min((abs(_turn_deg(node_deg - n)), j) for j, n in nodes_deg.items())
        if apart_deg <= STRAY_REACH_DEG:
            planes[nearest] += run
        elif len(run) >= usual_size / 4:
            planes[i] = run
    return [planes[i] for i in sorted(planes)]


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


def _split(satellites: list[Satellite]) -> list[Plane]:
    """Cut a list in the order of the nodes at each clear gap and until no run is too wide."""
    runs, waiting = [], [satellites]
    while waiting:
        run = waiting.pop()
        gaps_deg = [(b.node_deg - a.node_deg) % 360 for a, b in pairwise(run)]
        cuts = [i for i, gap_deg in enumerate(gaps_deg, 1) if gap_deg > PLANE_GAP_DEG]
        if not cuts and sum(gaps_deg) > WIDEST_PLANE_DEG:
            cuts = [gaps_deg.index(max(gaps_deg)) + 1]
        if cuts:
            waiting += reversed([run[a:b] for a, b in pairwise([0, *cuts, len(run)])])
        else:
            runs.append(run)
    return runs


def _turn_deg(angle_deg: float) -> float:
    return (angle_deg + 180) % 360 - 180
