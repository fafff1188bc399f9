"""One direction of a flow while its path stays the same, as the controller sees it."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from starveri.emulation.attacks.sabotage import Reroute, Sabotage, Tap
from starveri.emulation.host.interface import Pair, pair
from starveri.emulation.scheduling.nodes import Nodes, Path
from starveri.emulation.schemes import Scheme
from starveri.planning.legs import legs_of
from starveri.planning.plan import Plan
from starveri.scenario.model import Links
from starveri_agent.protocol.addresses import UPLINK, node_address
from starveri_agent.protocol.session import Route
from starveri_agent.protocol.timing import NO_LIMIT_US


class LiveLeg(NamedTuple):
    """A plan's leg at one step, by node numbers."""

    nodes: Path
    delay_ms: float
    threshold_ms: float | None
    mean_wait_ms: float  # what jitter and a delay trace add


def live_legs(plan: Plan, nodes: Nodes, links: Links) -> tuple[LiveLeg, ...]:
    return tuple(
        LiveLeg(
            nodes.numbered(leg.nodes),
            leg.delay_ms,
            leg.threshold_ms,
            leg.mean_wait_ms(links) if links.have_waits else 0.0,
        )
        for leg in legs_of(plan)
    )


def from_the_ground(
    legs_ms: Sequence[float], limits_ms: Sequence[float | None]
) -> tuple[tuple[float, ...], tuple[float | None, ...]]:
    """Legs as results list them: the uplink's time counts into leg 0, and into its limit.

    So the times add up to the whole path, and are numbered like segments and taps.
    """
    uplink_limit_ms, first_limit_ms, *later_limits_ms = limits_ms
    if len(legs_ms) < 2:
        return tuple(legs_ms), (uplink_limit_ms, *later_limits_ms)
    uplink_ms, first_ms, *later_ms = legs_ms
    limit_ms = None if first_limit_ms is None else uplink_ms + first_limit_ms
    return (uplink_ms + first_ms, *later_ms), (limit_ms, *later_limits_ms)


@dataclass(frozen=True)
class StepLimits:
    """What holds for a session's packets that are sent in one step. The uplink comes first."""

    plan: Plan
    legs: tuple[LiveLeg, ...]
    limits_us: tuple[int, ...]
    risk_satellites: frozenset[int]
    is_thin: bool = False  # whether the plan has less margin than a busy host needs

    @cached_property
    def limits_ms(self) -> tuple[float | None, ...]:
        return tuple(None if limit == NO_LIMIT_US else limit / 1000 for limit in self.limits_us)

    @cached_property
    def mean_wait_ms(self) -> float:
        return sum(leg.mean_wait_ms for leg in self.legs)


class LiveDetour(NamedTuple):
    """The leg that an attack reroutes, and the nodes that its packets really take."""

    leg: int
    nodes: Path
    first_leg: int | None = None  # whose label packets have at the start, if not this one's
    came_from: int | None = None  # if the first node only forwards them

    @classmethod
    def of(cls, reroute: Reroute, route: Route, numbers: Nodes) -> "LiveDetour":
        leg, nodes = reroute.segment, numbers.numbered(reroute.path)
        is_from_ground = leg == UPLINK or (leg == 0 and nodes[:1] != route.path[:1])
        if is_from_ground and nodes[:1] != (route.src,):
            nodes = (route.src, *nodes)
        first_leg = UPLINK if leg == 0 and nodes[:1] == (route.src,) else None
        return cls(leg, (*nodes, route.dst) if leg == len(route.leg_ends) else nodes, first_leg)


@dataclass(eq=False)
class Session:
    route: Route
    scheme: Scheme
    paths: dict[int, Path]  # the nodes that each label leads along, by its leg
    sabotage: Sabotage | None
    detour: LiveDetour | None
    key: Hashable
    limits: dict[int, StepLimits] = field(default_factory=dict)  # by step
    tap_links: tuple[Path, ...] = ()  # under a baseline, where a tap need not be at a leg's end
    has_chosen_hops: bool = False  # a user's next hops may lead its packets astray

    @property
    def members(self) -> set[int]:
        """The nodes that hold its keys."""
        return {self.route.src, *self.route.checkpoints, self.route.dst}

    @property
    def taps(self) -> tuple[Tap, ...]:
        return self.sabotage.taps if self.sabotage else ()

    @property
    def first_attacked_leg(self) -> float:
        """Up to that leg its packets are honest. It is infinite if nobody attacks it."""
        if not self.sabotage:
            return math.inf
        legs = [tap.leg for tap in self.taps]
        if detour := self.detour:
            legs.append(detour.leg if detour.first_leg is None else detour.first_leg)
        # A tap on leg 0 may be on the uplink, which results count into that leg.
        first = min(legs, default=UPLINK)
        return first if first > 0 else UPLINK

    @property
    def advertiser(self) -> int | None:
        return self.sabotage.advertiser if self.sabotage else None

    def address(self, leg: int) -> bytes:
        """The destination that its packets have there."""
        return (
            node_address(self.route.dst) if self.scheme == "unverified" else self.route.label(leg)
        )

    @property
    def false_address(self) -> bytes:
        """What an advertiser announces."""
        assert self.detour
        return self.address(self.detour.leg)

    @property
    def attack_paths(self) -> list[Path]:
        """That of its detour, and those of its copies."""
        copies = [tap.copy_along for tap in self.taps if tap.copy_along]
        return [self.detour.nodes, *copies] if self.detour else copies

    @property
    def nodes(self) -> set[int]:
        return {self.route.src, *self.route.path, self.route.dst}.union(*self.attack_paths)

    @property
    def links(self) -> set[Pair]:
        paths = [*self.paths.values(), *self.attack_paths]
        return {pair(*hop) for path in paths for hop in pairwise(path)}

    def limits_near(self, step: int) -> StepLimits:
        """A node's clock error can put a packet just outside the session's steps."""
        limits = self.limits  # another thread replaces it
        return limits.get(step) or limits[min(limits, key=lambda known: abs(known - step))]
