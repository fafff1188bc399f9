"""Finds the shells in a catalogue, and the one that a scenario asks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import median, median_low

import numpy as np
from scipy.spatial import KDTree

from starveri.errors import InputError
from starveri.scenario.model import Orbit
from starveri.scenario.orbits.elements import mean_altitude_km
from starveri.scenario.orbits.planes import satellites_at

# Satellites that hold formation share a period: 2 km of height is 2.4 degrees of drift a day.
SAME_ALTITUDE_KM = 2.0
SAME_INCLINATION_DEG = 0.1
# OneWeb keeps its planes from colliding by flying each 4 km above the last.
STAGGER_KM = 6.0
STAGGERED_PLANES_APART_DEG = 2.0
# A group is a shell if it has this many members, or a tenth as many as the largest.
SHELL_SIZE = 20
SMALL_SHARE = 0.1
# Operators' round figures differ from the mean elements by up to this.
MATCH_INCLINATION_DEG = 1.0
MATCH_ALTITUDE_KM = 25.0
SHELLS_SHOWN = 20


@dataclass(frozen=True)
class Group:
    orbits: tuple[Orbit, ...]

    @cached_property
    def inclination_deg(self) -> float:
        return round(median(orbit.inclination_deg for orbit in self.orbits), 2)

    @cached_property
    def altitude_km(self) -> int:
        return round(median(map(mean_altitude_km, self.orbits)))


def find_shells(orbits: Sequence[Orbit]) -> list[Group]:
    """The crowds at one inclination and altitude, largest first."""
    shells: list[list[Group]] = []
    for layer in _layers(orbits):
        stacks = [shell for shell in shells if _is_staggered(layer, shell)]
        shells = [shell for shell in shells if not any(shell is stack for stack in stacks)]
        shells.append([layer, *(member for stack in stacks for member in stack)])
    groups = [Group(tuple(orbit for layer in shell for orbit in layer.orbits)) for shell in shells]
    return sorted(groups, key=lambda group: -len(group.orbits))


def _layers(orbits: Sequence[Orbit]) -> list[Group]:
    """Take the most crowded spot with all that is near it, and again with what is left."""
    points = np.array([(orbit.inclination_deg, mean_altitude_km(orbit)) for orbit in orbits])
    points /= (SAME_INCLINATION_DEG, SAME_ALTITUDE_KM)
    tree = KDTree(points)
    crowding = tree.query_ball_point(points, 0.25, p=np.inf, return_length=True)
    taken = np.zeros(len(orbits), dtype=np.bool_)
    layers = []
    for seed in np.argsort(-crowding, kind="stable"):
        if not taken[seed]:
            near = np.array(tree.query_ball_point(points[seed], 1, p=np.inf, return_sorted=True))
            layers.append(near[~taken[near]])
            taken[near] = True
    least = min(SHELL_SIZE, SMALL_SHARE * max(map(len, layers)))
    return [Group(tuple(orbits[i] for i in layer)) for layer in layers if len(layer) >= least]


def _is_staggered(layer: Group, shell: list[Group]) -> bool:
    """Whether a layer is just above or below the shell, and in planes of its own."""
    if not any(
        abs(layer.inclination_deg - other.inclination_deg) <= SAME_INCLINATION_DEG
        and abs(layer.altitude_km - other.altitude_km) <= STAGGER_KM
        for other in shell
    ):
        return False
    moment = median_low(orbit.epoch for orbit in layer.orbits)
    taken_deg = np.array([s.node_deg for g in shell for s in satellites_at(g.orbits, moment)])
    return all(
        (np.abs((taken_deg - s.node_deg + 180) % 360 - 180) > STAGGERED_PLANES_APART_DEG).all()
        for s in satellites_at(layer.orbits, moment)
    )


def select_shell(
    shells: list[Group], path: Path, inclination_deg: float | None, altitude_km: float | None
) -> Group:
    def mismatch(shell: Group) -> tuple[float, float]:
        return (
            0.0 if inclination_deg is None else abs(shell.inclination_deg - inclination_deg),
            0.0 if altitude_km is None else abs(shell.altitude_km - altitude_km),
        )

    wanted = " and ".join(
        f"{key} = {value:g}"
        for key, value in (("inclination_deg", inclination_deg), ("altitude_km", altitude_km))
        if value is not None
    )
    matches = [
        shell
        for shell in shells
        if mismatch(shell)[0] <= MATCH_INCLINATION_DEG and mismatch(shell)[1] <= MATCH_ALTITUDE_KM
    ]
    if not matches:
        raise InputError(f"{path}: no shell is near {wanted}. {_offer(shells)}")
    # A round figure means the shell itself, not a batch that is parked near it.
    large = [
        shell for shell in matches if len(shell.orbits) >= SMALL_SHARE * len(matches[0].orbits)
    ]
    if inclination_deg is not None and altitude_km is not None:
        exact = [shell for shell in matches if mismatch(shell) == (0, 0)]
        return min(
            exact or large,
            key=lambda s: mismatch(s)[0] / SAME_INCLINATION_DEG + mismatch(s)[1] / STAGGER_KM,
        )
    if len(large if wanted else matches) == 1:
        return matches[0]
    which = f"shells are near {wanted}" if wanted else "shells are in this file"
    raise InputError(f"{path}: {len(matches)} {which}. {_offer(matches)}")


def _offer(shells: list[Group]) -> str:
    lines = [
        f"  inclination_deg = {shell.inclination_deg:g}, altitude_km = {shell.altitude_km}"
        f"  ({len(shell.orbits):,} objects)"
        for shell in shells[:SHELLS_SHOWN]
    ]
    if len(shells) > SHELLS_SHOWN:
        lines.append(f"  and {len(shells) - SHELLS_SHOWN:,} smaller ones")
    return "\n".join(["Choose one of these:", *lines])
