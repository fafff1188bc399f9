"""Finds the shells in a catalogue, and the one that a scenario asks for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import median, median_low
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from starveri.errors import InputError
from starveri.scenario.model import Orbit
from starveri.scenario.orbits.elements import EARTH_RADIUS_KM, mean_altitude_km
from starveri.scenario.orbits.planes import Floats, Plane, find_planes, satellites_at

# A layer reaches four standard deviations from its centre. It never reaches less far than this,
# since satellites that close hold formation: 2 km of height is 2.4 degrees of drift a day.
SAME_ALTITUDE_KM = 2.0
SAME_INCLINATION_DEG = 0.1
# A crowd that would reach further is no layer, but satellites on the move.
WIDEST_SHARE_OF_RADIUS = 0.006
WIDEST_INCLINATION_DEG = 6.0
# Operators keep planes from colliding by flying each a step above another. Any two layers this
# near can be steps of one shell; a whole staircase can have higher ones.
STAGGER_KM = 6.0
HIGHEST_STEP_SHARE_OF_RADIUS = 0.004
STAGGERED_PLANES_APART_DEG = 2.0
# A group is a shell if it has this many members, or a tenth as many as the largest.
SHELL_SIZE = 20
SMALL_SHARE = 0.1
# Operators' round figures differ from the mean elements by up to this.
MATCH_INCLINATION_DEG = 1.0
MATCH_ALTITUDE_KM = 25.0
SHELLS_SHOWN = 20
_MOST_STEPS = 100
_FEWEST_FOR_A_SPREAD = 12


@dataclass(frozen=True)
class Group:
    layers: tuple[tuple[Orbit, ...], ...]  # each at one height
    reach_km: float = SAME_ALTITUDE_KM

    @classmethod
    def of(cls, orbits: Iterable[Orbit], reach_km: float = SAME_ALTITUDE_KM) -> Self:
        return cls((tuple(orbits),), reach_km)

    @cached_property
    def orbits(self) -> tuple[Orbit, ...]:
        return tuple(orbit for layer in self.layers for orbit in layer)

    @cached_property
    def inclination_deg(self) -> float:
        return round(median(orbit.inclination_deg for orbit in self.orbits), 2)

    @cached_property
    def altitude_km(self) -> int:
        return round(median(map(mean_altitude_km, self.orbits)))

    def at_their_height(self, plane: Plane) -> Plane:
        """Without those that are passing through another plane's height."""
        heights_km = [mean_altitude_km(satellite.orbit) for satellite in plane]
        usual_km, reach_km = median_low(heights_km), 1.25 * self.reach_km
        return [
            s for s, km in zip(plane, heights_km, strict=True) if abs(km - usual_km) <= reach_km
        ]


def find_shells(orbits: Sequence[Orbit]) -> list[Group]:
    """The crowds at one inclination, and at one altitude or in steps, largest first."""
    layers = _crowds(_layers(orbits))
    stacks = []
    for stack in _stacked(layers, has_high_steps=True):
        stacks += [stack] if _is_staircase(stack) else _stacked(stack, has_high_steps=False)
    shells = [
        Group(tuple(layer.orbits for layer in stack), max(layer.reach_km for layer in stack))
        for stack in stacks
    ]
    return sorted(_crowds(shells), key=lambda group: -len(group.orbits))


def _crowds(groups: list[Group]) -> list[Group]:
    largest = max(len(group.orbits) for group in groups)
    least = min(SHELL_SIZE, max(SMALL_SHARE * largest, min(largest, 2)))
    return [group for group in groups if len(group.orbits) >= least]


def _layers(orbits: Sequence[Orbit]) -> list[Group]:
    """Take the most crowded spot with all that is near it, and again with what is left."""
    least = np.array([SAME_INCLINATION_DEG, SAME_ALTITUDE_KM])
    points = np.array([(orbit.inclination_deg, mean_altitude_km(orbit)) for orbit in orbits])
    tree = KDTree(points / least)
    crowding = sum(
        tree.query_ball_point(tree.data, radius, p=np.inf, return_length=True)
        for radius in (0.25, 1, 4)
    )
    is_free = np.ones(len(orbits), dtype=np.bool_)
    reaches: dict[int, Floats] = {}
    layers = []
    for seed in np.argsort(-crowding, kind="stable"):
        if not is_free[seed]:
            continue
        # The first layer at an inclination shows how well its operator holds them all.
        degree = round(points[seed, 0])
        centre = points[seed]
        if (reach := reaches.get(degree)) is None:
            centre, reach = _spread(points[is_free], centre, least)
            reaches |= dict.fromkeys({degree - 1, degree, degree + 1} - reaches.keys(), reach)
        near = np.array(
            tree.query_ball_point(centre / least, max(reach / least), p=np.inf), np.intp
        )
        near = near[is_free[near] & (np.abs(points[near] - centre) <= reach).all(axis=1)]
        is_free[near] = False
        if len(near):
            layers.append(Group.of((orbits[i] for i in np.sort(near)), float(reach[1])))
    return layers


def _spread(points: Floats, seed: Floats, least: Floats) -> tuple[Floats, Floats]:
    """The centre of the crowd around a point, and its reach in inclination and altitude."""
    most = np.array([WIDEST_INCLINATION_DEG, WIDEST_SHARE_OF_RADIUS * (EARTH_RADIUS_KM + seed[1])])
    centre, reach = seed, least
    for _ in range(12):
        away = np.abs((points - centre) / reach).max(axis=1)
        fewest = min(_FEWEST_FOR_A_SPREAD, len(points)) - 1
        near = points[away <= max(2, np.partition(away, fewest)[fewest])]
        if len(near) < 3:
            break
        # A third of a normal crowd is within 0.43 deviations. The rest may be other layers.
        deviation = np.quantile(np.sort(np.abs(near - centre), axis=0)[1:], 1 / 3, axis=0) / 0.43
        is_loose = (4 * deviation > least) | (reach > least)
        middle = np.median(near, axis=0)
        deviation = np.where(is_loose, np.median(np.abs(near - middle), axis=0) / 0.67, 0)
        centre, reach = np.where(is_loose, middle, centre), np.maximum(reach, 4.5 * deviation)
    return (centre, reach) if (reach <= most).all() else (seed, least)


def _stacked(layers: list[Group], has_high_steps: bool) -> list[list[Group]]:
    """From the lowest up, each layer goes on a stack that it fits, or begins one."""
    stacks: list[list[Group]] = []
    within_reach: list[list[Group]] = []
    for layer in sorted(layers, key=lambda layer: layer.altitude_km):
        radius_km = EARTH_RADIUS_KM + layer.altitude_km
        step_km = HIGHEST_STEP_SHARE_OF_RADIUS * radius_km if has_high_steps else STAGGER_KM
        within_reach = [s for s in within_reach if layer.altitude_km - s[-1].altitude_km <= step_km]
        if stack := next((s for s in reversed(within_reach) if _fits_on(s, layer)), None):
            stack.append(layer)
        else:
            stacks.append([layer])
            within_reach.append(stacks[-1])
    return stacks


def _fits_on(stack: list[Group], layer: Group) -> bool:
    """Whether it has the stack's inclination, and planes of its own."""
    top = stack[-1]
    step_km = layer.altitude_km - top.altitude_km
    # To turn with the others, a higher plane leans a little differently.
    if abs(layer.inclination_deg - top.inclination_deg) > SAME_INCLINATION_DEG + (
        0.03 * step_km if step_km > STAGGER_KM else 0
    ):
        return False
    moment = median_low(orbit.epoch for orbit in layer.orbits)
    own, below = (
        np.sort([s.node_deg for g in groups for s in satellites_at(g.orbits, moment)])
        for groups in ([layer], stack[-_MOST_STEPS:])
    )
    return max(_share_beside(own, below), _share_beside(below, own)) < 0.25


def _share_beside(nodes_deg: Floats, others_deg: Floats) -> float:
    """The share in planes that the others fill too. A few just pass through on their way."""

    def count_near(among_deg: Floats) -> NDArray[np.intp]:
        around = np.concatenate((among_deg - 360, among_deg, among_deg + 360))
        first = np.searchsorted(around, nodes_deg - STAGGERED_PLANES_APART_DEG)
        return np.searchsorted(around, nodes_deg + STAGGERED_PLANES_APART_DEG) - first

    is_beside = count_near(others_deg) >= count_near(nodes_deg) / 4
    return float(is_beside.mean()) if len(nodes_deg) else 1.0


def _is_staircase(stack: list[Group]) -> bool:
    """Even steps that share the planes among them, and not shells or a parked batch by chance."""
    steps_km = np.diff([layer.altitude_km for layer in stack])
    if not len(steps_km) or steps_km.max() <= STAGGER_KM:
        return True
    largest = max(stack, key=lambda layer: len(layer.orbits)).orbits
    planes = find_planes(satellites_at(largest, largest[0].epoch))
    is_shared = len(largest) <= 0.6 * sum(len(layer.orbits) for layer in stack)
    is_even = steps_km.max() <= 3.5 * np.median(steps_km)
    return bool(is_shared and is_even and len(stack) >= min(len(planes), 4))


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
