"""The rules that a scenario sets for ground access and for plans."""

from dataclasses import dataclass
from typing import Literal, cast

from starveri.scenario.formats.limits import MAX_RELAYS
from starveri.scenario.preferences import is_preferred, preferred, repr_with_preferences

AccessRule = Literal["nearest", "best", "longest-in-view", "keep-until-lost"]
_NEAREST = cast(AccessRule, preferred("nearest"))


@dataclass(frozen=True)
class Ground:
    """Which satellites a place can use. A range, when set, replaces the elevation rule."""

    min_elevation_deg: float = 25.0
    max_range_km: float | None = None
    access: AccessRule = _NEAREST
    # Where an attacker can take a packet from one satellite and hand it to another.
    bounces: Literal["places", "anywhere"] = "places"
    handover_outage_s: float = 0.0  # a place has no uplink for this long when its satellite changes

    __repr__ = repr_with_preferences


@dataclass(frozen=True)
class Verification:
    """The optimal planner may give up a preferred value, but never one that a user has set."""

    planner: Literal["optimal", "drsa"] = "optimal"
    threshold: Literal["sound", "paper"] = "sound"
    theta: int = 1
    max_relays: int = preferred(2)
    margin_ms: float = preferred(10.0)
    probe_period_s: float = 5.0
    clock_error_ms: float = 0.0  # each node's clock is off by at most this, either way
    false_reject_percent: float | None = None  # of honest packets, at most, for jitter
    ground_links: Literal["timed", "untimed"] = "timed"
    encrypt: bool = False
    least_margin_ms: float = preferred(1.0)  # setting it makes any `margin_ms` a preference

    __repr__ = repr_with_preferences

    @property
    def most_relays(self) -> int:
        """That any plan can have."""
        may_concede = self.planner == "optimal" and is_preferred(self.max_relays)
        return MAX_RELAYS if may_concede else self.max_relays

    @property
    def margins_ms(self) -> tuple[float, ...]:
        """Those that a plan can have, from the greatest to the least."""
        least_ms = self.least_margin_ms
        is_limit = is_preferred(least_ms) and not is_preferred(self.margin_ms)
        may_concede = self.planner == "optimal" and self.threshold == "sound" and not is_limit
        if not may_concede or least_ms >= self.margin_ms:
            return (self.margin_ms,)
        between_ms = (ms for ms in tenths_ms(self.margin_ms) if ms > least_ms)
        return (self.margin_ms, *between_ms, float(least_ms))


def tenths_ms(margin_ms: float) -> list[float]:
    """Nine tenths of a margin, eight tenths, and so on."""
    return [round(margin_ms * tenths / 10, 6) for tenths in range(9, 0, -1)]
