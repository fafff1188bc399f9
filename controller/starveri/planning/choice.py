"""What a planner may answer."""

from dataclasses import dataclass

from starveri.aliases import with_released_names

# Why a flow has no plan. docs/planning.md gives each one's meaning and fix.
NO_SATELLITE_IN_VIEW = "no-satellite-in-view"
HANDOVER = "handover"
DIFFERENT_SHELLS = "different-shells"
NO_ROUTE = "no-route"
END_AT_RISK = "end-at-risk"
END_INSIDE_NLRP = "end-inside-nlrp"
NO_SAFE_ROUTE = "no-safe-route"
TOO_CLOSE_TO_RISK = "too-close-to-risk"
TOO_LITTLE_MARGIN = "too-little-margin"
TOO_MANY_RELAYS = "too-many-relays"
NEEDS_GRID = "needs-grid"
INVALID_CHOICE = "invalid-choice"


@with_released_names
@dataclass(frozen=True)
class Choice:
    """The satellites that stamp a flow's packets. Shortest paths join them."""

    src_satellite: int
    relays: tuple[int, ...]
    dst_satellite: int

    @property
    def checkpoints(self) -> tuple[int, ...]:
        return (self.src_satellite, *self.relays, self.dst_satellite)


@dataclass(frozen=True)
class Refusal:
    status: str  # a short kebab-case name
    reason: str  # a sentence for the user
