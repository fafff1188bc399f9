"""DRSA's geometry: the corners that lead from one point of the grid to another past the NLRPs."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

from starveri.planning.drsa.grid import Box, Grid, Point

Corners = tuple[Point, ...]


class Frames:
    """The NLRPs of one shell, as obstacles."""

    def __init__(self, grid: Grid, boxes: Sequence[Box]) -> None:
        self.grid = grid
        self._boxes = boxes

    def overlaps(self, src: Point, dst: Point) -> bool:
        """Whether the frame of a flow's two satellites meets an NLRP."""
        return bool(self._entered_by(src, dst))

    def along_the_frame(self, src: Point, dst: Point) -> list[Corners]:
        """The frame's clear corners, each as the only relay; no relay if it is a straight line."""
        straight = src[0] == dst[0] or src[1] == dst[1]
        options: list[Corners] = [()] if straight else [((src[0], dst[1]),), ((dst[0], src[1]),)]
        return [corners for corners in options if self._is_clear(src, corners, dst)]

    def around_the_nlrps(self, src: Point, dst: Point) -> list[Corners]:
        """Clear pairs of relays where an NLRP's border crosses the two ends' planes or rows."""
        boxes = self._entered_by(src, dst)
        if boxes:
            # The enlarged frame may run into further NLRPs, whose borders then count too.
            enlarged = Box.around([src, dst, *(c for box in boxes for c in box.corners)])
            boxes = self._entered_by(enlarged.corners[0], enlarged.corners[2])
        options: list[Corners] = []
        for box in boxes:
            if src[0] != dst[0]:
                options += [((src[0], slot), (dst[0], slot)) for slot in (box.bottom, box.top)]
            if src[1] != dst[1]:
                options += [((plane, src[1]), (plane, dst[1])) for plane in (box.left, box.right)]
        return [
            corners
            for corners in dict.fromkeys(options)
            if src not in corners and dst not in corners and self._is_clear(src, corners, dst)
        ]

    def through_waypoints(self, src: Point, dst: Point) -> Iterator[Corners]:
        """Paths with a waypoint midway between each two NLRPs, each leg planned as a flow."""
        centres = sorted(
            (
                ((b.left + b.right) // 2, (b.bottom + b.top) // 2)
                for b in self._entered_by(src, dst)
            ),
            key=lambda centre: _hops(src, centre),
        )
        midpoints = [((a[0] + b[0]) // 2, (a[1] + b[1]) // 2) for a, b in pairwise(centres)]
        waypoints = [point for point in midpoints if not self._entered_by(point, point)]
        if not waypoints:
            return
        legs = [
            [(*corners, b) for corners in self.along_the_frame(a, b) or self.around_the_nlrps(a, b)]
            for a, b in pairwise(dict.fromkeys([src, *waypoints, dst]))
        ]
        for parts in product(*(leg[:2] for leg in legs)):
            yield tuple(point for part in parts for point in part)[:-1]

    def _entered_by(self, a: Point, b: Point) -> list[Box]:
        frame = Box(min(a[0], b[0]), max(a[0], b[0]), min(a[1], b[1]), max(a[1], b[1]))
        return [copy for box in self._boxes for copy in self.grid.copies(box, frame)]

    def _is_clear(self, src: Point, corners: Corners, dst: Point) -> bool:
        return all(self.grid.satellite(corner) is not None for corner in corners) and not any(
            self._entered_by(a, b) for a, b in pairwise((src, *corners, dst))
        )


def _hops(a: Point, b: Point) -> int:
    return abs(a[0] - b[0]) + abs(a[1] - b[1])
