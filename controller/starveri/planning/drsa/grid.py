"""A Walker shell unrolled onto an endless sheet of planes and slots, where frames are boxes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from starveri.constellation.snapshot import Layout

Point = tuple[int, int]  # plane and slot on the sheet; either may lie outside the shell's range


class Box(NamedTuple):
    left: int
    right: int
    bottom: int
    top: int

    @classmethod
    def around(cls, points: Sequence[Point], border: int = 0) -> Box:
        planes, slots = zip(*points, strict=True)
        return cls(
            min(planes) - border, max(planes) + border, min(slots) - border, max(slots) + border
        )

    @property
    def corners(self) -> list[Point]:
        left, right, bottom, top = self
        return [(left, bottom), (right, bottom), (right, top), (left, top)]

    def enters(self, other: Box) -> bool:
        """Whether this box, with its border, reaches inside the other's border."""
        return (
            self.left < other.right
            and other.left < self.right
            and self.bottom < other.top
            and other.bottom < self.top
        )


@dataclass(frozen=True)
class Grid:
    first_satellite: int
    planes: int
    slots: int
    # Across the seam, slot `n` of the last plane joins slot `n + seam_shift` of plane 0.
    # None where no link crosses it, as in a star pattern.
    seam_shift: int | None

    def point(self, satellite: int) -> Point:
        return divmod(satellite - self.first_satellite, self.slots)

    def satellite(self, point: Point) -> int | None:
        """None beyond the edge of a shell that has no links across its seam."""
        laps, plane = divmod(point[0], self.planes)
        if laps and self.seam_shift is None:
            return None
        slot = (point[1] + laps * (self.seam_shift or 0)) % self.slots
        return self.first_satellite + plane * self.slots + slot

    def end_of(self, path: Sequence[int]) -> Point:
        """Where a path ends on the sheet, which tells the way round that it takes."""
        plane, slot = self.point(path[0])
        for here, there in pairwise(path):
            if self.point(here)[0] == self.point(there)[0]:
                slot += 1 if self.satellite((plane, slot + 1)) == there else -1
            else:
                plane += 1 if self.satellite((plane + 1, slot)) == there else -1
        return plane, slot

    def smallest_box(self, satellites: Sequence[int], border: int) -> Box:
        points = [self.point(satellite) for satellite in satellites]
        if self.seam_shift is not None:
            first_plane = _after_widest_gap([plane for plane, _ in points], self.planes)
            points = [
                (plane, slot)
                if plane >= first_plane
                else (plane + self.planes, slot - self.seam_shift)
                for plane, slot in points
            ]
        first_slot = _after_widest_gap([slot % self.slots for _, slot in points], self.slots)
        points = [(plane, first_slot + (slot - first_slot) % self.slots) for plane, slot in points]
        return Box.around(points, border)

    def copies(self, box: Box, within: Box) -> Iterator[Box]:
        """Each place where a box repeats on the sheet and `within` enters it."""
        laps: Sequence[int] = [0]
        if self.seam_shift is not None:
            laps = _shifts(box.left, box.right, within.left, within.right, self.planes)
        for lap in laps:
            left, right = box.left + lap * self.planes, box.right + lap * self.planes
            shift = lap * (self.seam_shift or 0)
            bottom, top = box.bottom - shift, box.top - shift
            for turn in _shifts(bottom, top, within.bottom, within.top, self.slots):
                copy = Box(left, right, bottom + turn * self.slots, top + turn * self.slots)
                if within.enters(copy):
                    yield copy


@lru_cache(maxsize=16)
def grid_of(layout: Layout, shell: int) -> Grid:
    """The grid of a Walker shell, with its seam read from the links."""
    members = np.flatnonzero(layout.shell == shell)
    planes = int(layout.plane[members].max()) + 1
    first, slots = int(members[0]), len(members) // planes
    low, high = layout.link_ends.T
    across = low[(high == first + (planes - 1) * slots) & (low < first + slots)]
    wraps = planes > 2 and len(across) > 0
    return Grid(first, planes, slots, int(across[0]) - first if wraps else None)


def _after_widest_gap(values: Sequence[int], period: int) -> int:
    ring = sorted(set(values))
    gaps = [(value - ring[index - 1]) % period for index, value in enumerate(ring)]
    return ring[gaps.index(max(gaps))]


def _shifts(low: int, high: int, within_low: int, within_high: int, period: int) -> range:
    """The multiples of a period that move an open interval onto a closed one."""
    return range((within_low - high) // period + 1, -((low - within_high) // period))
