"""The paper's Dynamic Relay Selection Algorithm. docs/planning.md lists where we fill its gaps."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from starveri.planning import choice
from starveri.planning.choice import Choice, Refusal
from starveri.planning.drsa.frames import Corners, Frames
from starveri.planning.drsa.grid import Grid, grid_of
from starveri.planning.drsa.nlrp import Nlrp, find_nlrps
from starveri.planning.step import Step
from starveri.scenario.grid import is_grid
from starveri.scenario.model import CatalogueShell, Flow, Place


class DrsaPlanner:
    def __init__(self) -> None:
        self._step: Step | None = None
        self._nlrps: tuple[Nlrp, ...] = ()

    def choose(self, step: Step, flow: Flow) -> Choice | Refusal:
        if step.scenario.relay_stations:
            return _needs_grid("Paths may pass through relay stations")
        if step is not self._step:
            self._step, self._nlrps = step, find_nlrps(step.snapshot, step.scenario)
        ends = self._access_satellites(step, flow)
        if isinstance(ends, Refusal):
            return ends
        shell = step.snapshot.layout.shell.item(ends[0])
        boxes = [nlrp.box for nlrp in self._nlrps if nlrp.shell == shell]
        if not boxes:
            return Choice(ends[0], (), ends[1])
        step.routes.prepare(ends)  # these two searches reach every corner, for all their flows
        frames = Frames(grid_of(step.snapshot.layout, shell), boxes)
        first_objection, short_of_margin = None, []
        for candidate in _candidates(step, frames, *ends):
            checked = step.check(flow, candidate)
            if not isinstance(checked, Refusal):
                return candidate
            first_objection = first_objection or checked
            if checked.status == choice.TOO_LITTLE_MARGIN:
                short_of_margin.append(candidate)
        for candidate in short_of_margin:
            cut = _with_tight_segments_cut(step, candidate)
            if not isinstance(step.check(flow, cut), Refusal):
                return cut
        reason = f"The NLRPs leave DRSA no way from {flow.src.name} to {flow.dst.name}."
        return first_objection or Refusal(choice.NO_SAFE_ROUTE, reason)

    def _access_satellites(self, step: Step, flow: Flow) -> tuple[int, int] | Refusal:
        """Of the satellites that DRSA can start from, the pair with the least delay."""
        ups, downs = self._usable_uplinks(step, flow.src), self._usable_uplinks(step, flow.dst)
        if isinstance(ups, Refusal):
            return ups
        if isinstance(downs, Refusal):
            return downs
        shortest = step.access(flow).shortest
        if shortest and shortest.src_satellite in ups and shortest.dst_satellite in downs:
            return shortest.src_satellite, shortest.dst_satellite
        step.routes.prepare(ups)
        delay_ms, first, last = min(
            (ups[a] + step.routes.delay_ms(a, b) + downs[b], a, b) for a in ups for b in downs
        )
        if delay_ms == float("inf"):
            reason = "No working links join the two ends' satellites outside the NLRP."
            return Refusal(choice.NO_SAFE_ROUTE, reason)
        return first, last

    def _usable_uplinks(self, step: Step, place: Place) -> dict[int, float] | Refusal:
        shells, shell_of = step.scenario.shells, step.snapshot.layout.shell
        on_grid = {
            satellite: delay_ms
            for satellite, delay_ms in step.uplinks(place).items()
            if is_grid(shells[shell_of[satellite]])
        }
        if not on_grid:
            if isinstance(shells[shell_of[next(iter(step.uplinks(place)))]], CatalogueShell):
                return _needs_grid(f"{place.name} uses a catalogue shell")
            return _needs_grid(f'{place.name} uses a shell whose links are not "grid"')
        outside = {
            satellite: delay_ms
            for satellite, delay_ms in on_grid.items()
            if not any(nlrp.holds(satellite) for nlrp in self._nlrps)
        }
        if not outside:
            reason = f"The satellite of {place.name} is inside the NLRP, where DRSA cannot start."
            return Refusal(choice.END_INSIDE_NLRP, reason)
        safe = step.safe_uplinks(place)
        return {s: ms for s, ms in outside.items() if s in safe} or outside


def _needs_grid(cause: str) -> Refusal:
    reason = f'{cause}, and DRSA needs a Walker grid. Use planner = "optimal".'
    return Refusal(choice.NEEDS_GRID, reason)


def _candidates(step: Step, frames: Frames, first: int, last: int) -> Iterator[Choice]:
    """The relays of the paper's case, best first; then those of the cases after it."""
    src, dst = frames.grid.point(first), frames.grid.end_of(step.routes.path(first, last))

    def choices(options: Iterable[Corners]) -> list[Choice]:
        return [Choice(first, _relays(frames.grid, corners), last) for corners in options]

    def delay_ms(candidate: Choice) -> float:
        return sum(step.routes.delay_ms(a, b) for a, b in pairwise(candidate.checkpoints))

    def nearness_to_risk(candidate: Choice) -> float:
        return -float(step.risk.over_possible_links.nearest_ms[list(candidate.relays)].sum())

    corners = choices(frames.along_the_frame(src, dst))
    yield from sorted(corners, key=delay_ms if frames.overlaps(src, dst) else nearness_to_risk)
    yield from sorted(choices(frames.around_the_nlrps(src, dst)), key=delay_ms)
    yield from sorted(choices(frames.through_waypoints(src, dst)), key=delay_ms)


def _with_tight_segments_cut(step: Step, candidate: Choice) -> Choice:
    """The same path, with one more relay on each segment that has too little slack without."""
    checkpoints = [candidate.src_satellite]
    for a, b in pairwise(candidate.checkpoints):
        relay = None if step.segment(a, b) else step.relay_on_path(a, b)
        checkpoints += [b] if relay is None else [relay, b]
    return Choice(checkpoints[0], tuple(checkpoints[1:-1]), checkpoints[-1])


def _relays(grid: Grid, corners: Corners) -> tuple[int, ...]:
    return tuple(satellite for satellite in map(grid.satellite, corners) if satellite is not None)
