"""The +Grid: which satellites a link joins."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeGuard

from starveri.scenario.model import Shell, WalkerShell


def is_grid(shell: Shell) -> TypeGuard[WalkerShell]:
    """Any other shell lists its links."""
    return shell.links is None


def plus_grid(shell: WalkerShell, satellite: Any) -> Iterator[tuple[Any, Any]]:
    """Ahead, behind, east and west: the neighbour's id in the shell, and whether a link joins it.

    It takes one id, so that checking a file needs no numpy, or an array of them.
    """
    slots = shell.satellites_per_plane
    plane, slot = divmod(satellite, slots)
    # Across a star's seam the planes fly in opposite directions, so no link could hold.
    wraps = shell.pattern == "delta" and shell.planes > 1
    # Once round all the planes, the phasing has added up to F whole slots.
    shift = 0 if shell.phasing == "alternating" else shell.phasing
    for east, ahead in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        laps, to_plane = divmod(plane + east, shell.planes)
        other = to_plane * slots + (slot + ahead + laps * shift) % slots
        yield other, ((laps == 0) | wraps) & (other != satellite)


def neighbours(shells: Sequence[Shell], satellite: int) -> list[int]:
    """The satellites that links join to this one, without laying the whole grid out."""
    first = 0
    for shell in shells:
        if (own := satellite - first) < shell.size:
            if is_grid(shell):
                others = {other for other, is_linked in plus_grid(shell, own) if is_linked}
            else:
                others = {end for link in shell.links or () if own in link for end in link} - {own}
            return sorted(first + other for other in others)
        first += shell.size
    return []
