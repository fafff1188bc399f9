"""One direction of a flow while its path stays the same, as the controller sees it."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

from starveri.emulation.attacks.sabotage import Reroute, Sabotage, Tap
from starveri.errors import InputError
from starveri.planning.legs import Node, legs_of
from starveri.planning.plan import Plan
from starveri.scenario.model import Links, Place
from starveri_agent.protocol.addresses import UPLINK
from starveri_agent.protocol.session import Route
from starveri_agent.protocol.timing import NO_LIMIT_US

# "epic" and "unverified" are the baselines: a MAC at every hop, and plain forwarding.
Scheme = Literal["starveri", "epic", "unverified"]
Nodes = tuple[int, ...]


class LiveLeg(NamedTuple):
    """A plan's leg at one step, by node numbers."""

    nodes: Nodes
    delay_ms: float
    threshold_ms: float | None
    mean_wait_ms: float  # what jitter and a delay trace add


def numbered(nodes: Iterable[Node], ground_nodes: Mapping[Place, int]) -> Nodes:
    try:
        return tuple([ground_nodes[n] if isinstance(n, Place) else n for n in nodes])
    except KeyError as error:
        raise InputError(f"the attack names {error.args[0].name}, which has no node.") from None


def live_legs(plan: Plan, ground_nodes: Mapping[Place, int], links: Links) -> tuple[LiveLeg, ...]:
    return tuple(
        LiveLeg(
            numbered(leg.nodes, ground_nodes),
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

    So the times add up to the whole way, and are numbered like segments and taps.
    """
    uplink_limit_ms, first_limit_ms, *later_limits_ms = limits_ms
    if len(legs_ms) < 2:
        return tuple(legs_ms), (uplink_limit_ms, *later_limits_ms)
    uplink_ms, first_ms, *later_ms = legs_ms
    limit_ms = None if first_limit_ms is None else uplink_ms + first_limit_ms
    return (uplink_ms + first_ms, *later_ms), (limit_ms, *later_limits_ms)


@dataclass(frozen=True)
class Terms:
    """What holds for a circuit's packets that are sent in one step. The uplink comes first."""

    plan: Plan
    legs: tuple[LiveLeg, ...]
    limits_us: tuple[int, ...]
    risk_satellites: frozenset[int]

    @cached_property
    def limits_ms(self) -> tuple[float | None, ...]:
        return tuple(None if limit == NO_LIMIT_US else limit / 1000 for limit in self.limits_us)

    @cached_property
    def mean_wait_ms(self) -> float:
        return sum(leg.mean_wait_ms for leg in self.legs)


class LiveDetour(NamedTuple):
    """The leg that an attack reroutes, and the nodes that its packets really take."""

    leg: int
    nodes: Nodes

    @classmethod
    def of(cls, reroute: Reroute, route: Route, ground_nodes: Mapping[Place, int]) -> "LiveDetour":
        leg, nodes = reroute.segment, numbered(reroute.path, ground_nodes)
        is_from_ground = leg == UPLINK or (leg == 0 and nodes[:1] != route.path[:1])
        if is_from_ground and nodes[:1] != (route.src,):
            nodes = (route.src, *nodes)
        return cls(leg, (*nodes, route.dst) if leg == len(route.stops) else nodes)


@dataclass(eq=False)
class Circuit:
    route: Route
    scheme: Scheme
    ways: dict[int, Nodes]  # by leg: the nodes that its label leads along
    sabotage: Sabotage | None
    detour: LiveDetour | None
    key: Hashable
    terms: dict[int, Terms] = field(default_factory=dict)  # by step
    undo: list[Callable[[], None]] = field(default_factory=list)

    @property
    def checkers(self) -> set[int]:
        return {*self.route.checkpoints, self.route.dst}

    @property
    def taps(self) -> tuple[Tap, ...]:
        return self.sabotage.taps if self.sabotage else ()

    @property
    def astray(self) -> list[Nodes]:
        """The walks of an attack: its detour, and those of its copies."""
        copies = [tap.copy_along for tap in self.taps if tap.copy_along]
        return [self.detour.nodes, *copies] if self.detour else copies

    @property
    def nodes(self) -> set[int]:
        return {self.route.src, *self.route.path, self.route.dst}.union(*self.astray)

    def terms_near(self, step: int) -> Terms:
        """A node's clock error can put a packet just outside the circuit's steps."""
        terms = self.terms  # another thread replaces it
        return terms.get(step) or terms[min(terms, key=lambda known: abs(known - step))]


def ways_of(plan: Plan, ground_nodes: Mapping[Place, int], scheme: Scheme) -> dict[int, Nodes]:
    if scheme == "epic":
        whole = numbered((plan.flow.src, *plan.path, plan.flow.dst), ground_nodes)
        return dict(enumerate(pairwise(whole)))
    return {leg.number: numbered(leg.nodes, ground_nodes) for leg in legs_of(plan)}
