"""The paper's Nearest Low-Risk Planes: a frame around the risk satellites of each direction."""

from dataclasses import dataclass
from itertools import combinations, pairwise

from starveri.constellation.snapshot import Snapshot
from starveri.planning.drsa.grid import Box, Grid, grid_of
from starveri.scenario.grid import is_grid
from starveri.scenario.model import Scenario


@dataclass(frozen=True)
class Nlrp:
    """Satellites on the frame's border are low-risk; those inside it are avoided.

    Two frames are equal when they have the same border, so a change shows as inequality.
    """

    areas: tuple[int, ...]  # indexes of the scenario's risk areas; several once aggregated
    shell: int
    northbound: bool  # the paper's NE-bound; otherwise SE-bound
    box: Box  # the border's planes and slots, unrolled: they may lie outside the shell's range
    grid: Grid

    @property
    def outline(self) -> tuple[int, ...]:
        """The satellites on the border, in order around it."""
        points = []
        corners = self.box.corners
        for (plane, slot), (to_plane, to_slot) in pairwise([*corners, corners[0]]):
            while (plane, slot) != (to_plane, to_slot):
                points.append((plane, slot))
                plane += (to_plane > plane) - (to_plane < plane)
                slot += (to_slot > slot) - (to_slot < slot)
        return tuple(s for s in map(self.grid.satellite, points) if s is not None)

    def holds(self, satellite: int) -> bool:
        """Whether a satellite is strictly inside the border."""
        plane, slot = self.grid.point(satellite)
        in_shell = 0 <= plane < self.grid.planes
        return in_shell and any(self.grid.copies(self.box, Box(plane, plane, slot, slot)))


def find_nlrps(snapshot: Snapshot, scenario: Scenario) -> tuple[Nlrp, ...]:
    """The frames of every Walker shell, theta hops outside the outermost risk satellites."""
    if scenario.relay_stations:  # paths leave the grid, so frames say nothing about them
        return ()
    groups: dict[tuple[int, bool], dict[tuple[int, ...], list[int]]] = {}
    for area, satellites in enumerate(snapshot.risk_by_area):
        for satellite in satellites:
            shell = snapshot.layout.shell.item(satellite)
            if is_grid(scenario.shells[shell]):
                by_area = groups.setdefault((shell, snapshot.northbound.item(satellite)), {})
                by_area.setdefault((area,), []).append(satellite)
    nlrps = []
    for (shell, northbound), by_area in sorted(groups.items()):
        grid = grid_of(snapshot.layout, shell)
        boxes = _aggregated_boxes(grid, by_area, max(scenario.verification.theta, 1))
        nlrps += [Nlrp(areas, shell, northbound, boxes[areas], grid) for areas in sorted(boxes)]
    return tuple(nlrps)


def _aggregated_boxes(
    grid: Grid, by_areas: dict[tuple[int, ...], list[int]], theta: int
) -> dict[tuple[int, ...], Box]:
    """Areas share one frame when the border of one would run inside the other's."""
    boxes = {areas: grid.smallest_box(members, theta) for areas, members in by_areas.items()}
    for a, b in combinations(boxes, 2):
        if any(grid.copies(boxes[a], boxes[b])):
            merged = {areas: members for areas, members in by_areas.items() if areas not in (a, b)}
            merged[tuple(sorted(a + b))] = by_areas[a] + by_areas[b]
            return _aggregated_boxes(grid, merged, theta)
    return boxes
