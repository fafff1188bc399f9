"""Which satellites a scenario's file may name as the two ends of a link."""

from collections.abc import Sequence

from starveri.scenario.model import CatalogueShell, Shell, WalkerShell


def neighbours(shells: Sequence[Shell], satellite: int) -> list[int]:
    """The satellites that the grid joins to this one, without laying the whole grid out."""
    first = 0
    for shell in shells:
        if (own := satellite - first) < shell.size:
            if isinstance(shell, CatalogueShell):
                others = {end for link in shell.links if own in link for end in link}
            else:
                others = _in_plus_grid(shell, own)
            return sorted(first + other for other in others - {own})
        first += shell.size
    return []


def _in_plus_grid(shell: WalkerShell, satellite: int) -> set[int]:
    plane, slot = divmod(satellite, shell.satellites_per_plane)
    seam_shift = 0 if shell.phasing == "alternating" else shell.phasing
    seats = [(plane, slot - 1), (plane, slot + 1)]
    for side in (-1, 1):
        if 0 <= plane + side < shell.planes:
            seats.append((plane + side, slot))
        elif shell.pattern == "delta" and shell.planes > 1:
            seats.append(((plane + side) % shell.planes, slot + side * seam_shift))
    return {p * shell.satellites_per_plane + s % shell.satellites_per_plane for p, s in seats}
