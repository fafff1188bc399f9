"""What an attack is. Users can write their own from these parts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from starveri.aliases import with_released_names
from starveri.constellation.snapshot import Snapshot
from starveri.planning.plan import Plan
from starveri.scenario.model import Place
from starveri_agent.protocol.session import Route

with_released_names(Route)  # an edit is given one
Edit = Callable[[bytes, Route], Iterable[bytes]]


class NotApplicableError(Exception):
    """The attack cannot be done to this plan. The message says why."""


class Reroute(NamedTuple):
    """Another walk for a segment, between the same ends. See `planning.detours.Detour`.

    It may bounce at a place. Segment 0 may begin at any satellite that the source sees, and the
    downlink may end at any that the destination sees.
    """

    segment: int
    path: tuple[int | Place, ...]


@dataclass(frozen=True)
class Tap:
    """An attacker on the last link of a leg, who sends on what `edit` makes of each packet.

    Leg k ends where segment k does, and the leg after the last segment is the downlink.
    Leg -1 is the uplink.
    """

    leg: int
    edit: Edit = lambda packet, route: [packet]
    hold_ms: float = 0.0
    takes_probes: bool = False  # on the planned link, instead of the flow's packets
    copy_along: tuple[int, ...] = ()  # satellites from the leg's end, which a copy of each takes


@dataclass(frozen=True)
class Sabotage:
    reroute: Reroute | None = None
    taps: tuple[Tap, ...] = ()
    # A satellite on the reroute, whose routing daemon lies. The daemons then lead the packets to
    # it, and only the rest of the reroute is planted.
    advertiser: int | None = None


class Attack(Protocol):
    def __call__(self, snapshot: Snapshot, plan: Plan, /) -> Sabotage:
        """Asked each step for each direction of each flow; may raise `NotApplicableError`.

        Taps stay as they were first given while the plan, the reroute and their legs do.
        """
