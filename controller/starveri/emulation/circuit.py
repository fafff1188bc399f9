"""One direction of a flow while its path stays the same, as the controller sees it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Literal

from starveri.emulation.attacks.sabotage import Sabotage
from starveri.planning.plan import Plan
from starveri_agent.protocol.session import Route
from starveri_agent.protocol.timing import NO_LIMIT_US

# "epic" and "unverified" are the baselines: a MAC at every hop, and plain forwarding.
Scheme = Literal["starveri", "epic", "unverified"]
Nodes = tuple[int, ...]


@dataclass(frozen=True)
class Leg:
    """From one stamping node to the next, at one step."""

    parts: tuple[tuple[Nodes, float], ...]  # probed one by one: each one's nodes and delay in ms
    threshold_ms: float | None

    @property
    def nodes(self) -> Nodes:
        return self.parts[0][0][:1] + tuple(node for part, _ in self.parts for node in part[1:])

    @property
    def delay_ms(self) -> float:
        return sum(delay_ms for _, delay_ms in self.parts)


def legs_of(plan: Plan, src: int, dst: int) -> tuple[Leg, ...]:
    """The first leg begins on the ground, and the last one is the way down."""
    assert plan.src_link and plan.dst_link
    first, *later = plan.segments
    uplink = ((src, first.path[0]), plan.src_link.delay_ms)
    downlink = ((plan.segments[-1].path[-1], dst), plan.dst_link.delay_ms)
    return (
        Leg((uplink, (first.path, first.delay_ms)), first.threshold_ms),
        *(Leg(((segment.path, segment.delay_ms),), segment.threshold_ms) for segment in later),
        Leg((downlink,), plan.dst_link.threshold_ms),
    )


@dataclass(frozen=True)
class Terms:
    """What holds for a circuit's packets that are sent in one step."""

    plan: Plan
    legs: tuple[Leg, ...]
    limits_us: tuple[int, ...]
    risk_satellites: frozenset[int]

    @cached_property
    def limits_ms(self) -> tuple[float | None, ...]:
        return tuple(None if limit == NO_LIMIT_US else limit / 1000 for limit in self.limits_us)


@dataclass(eq=False)
class Circuit:
    route: Route
    scheme: Scheme
    ways: tuple[Nodes, ...]  # the nodes that each of the route's labels leads along
    sabotage: Sabotage | None
    key: Hashable
    terms: dict[int, Terms] = field(default_factory=dict)  # by step
    undo: list[Callable[[], None]] = field(default_factory=list)

    @property
    def checkers(self) -> set[int]:
        return {*self.route.stops, self.route.dst}

    @property
    def detour(self) -> tuple[int, Nodes] | None:
        """The leg that an attack reroutes, and the nodes that it really takes."""
        if self.sabotage is None or self.sabotage.reroute is None:
            return None
        leg, path = self.sabotage.reroute
        before = (self.route.src,) if leg == 0 else ()
        after = (self.route.dst,) if leg == len(self.ways) - 1 else ()
        return leg, (*before, *path, *after)

    @property
    def nodes(self) -> set[int]:
        detour = self.detour[1] if self.detour else ()
        return {self.route.src, *self.route.path, self.route.dst, *detour}

    def terms_near(self, step: int) -> Terms:
        """A node's clock error can put a packet just outside the circuit's steps."""
        terms = self.terms  # another thread replaces it
        return terms.get(step) or terms[min(terms, key=lambda known: abs(known - step))]


def ways_of(plan: Plan, src: int, dst: int, scheme: Scheme) -> tuple[Nodes, ...]:
    if scheme == "epic":
        return tuple(pairwise((src, *plan.path, dst)))
    return tuple(leg.nodes for leg in legs_of(plan, src, dst))
