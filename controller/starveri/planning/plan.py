"""What a planner decides for one flow in one step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from starveri.scenario.model import Flow

OK = "ok"


@dataclass(frozen=True)
class Segment:
    """The shortest path from one stamping satellite to the next, both included.

    A packet may take `threshold_ms` longer than `delay_ms`; with no risk satellite, any time.
    """

    path: tuple[int, ...]
    delay_ms: float
    threshold_ms: float | None

    def reversed(self) -> Segment:
        return Segment(self.path[::-1], self.delay_ms, self.threshold_ms)


@dataclass(frozen=True)
class GroundLink:
    """An end's link to its satellite. The threshold bounds a packet that goes up or down it."""

    delay_ms: float
    threshold_ms: float | None
    timed: bool = True  # if not, it is trusted as a tunnel between its two ends


@dataclass(frozen=True)
class Concessions:
    """The settings that a plan needs in place of the preferred ones. None is a preference kept."""

    max_relays: int | None = None
    access: str | None = None
    margin_ms: float | None = None

    def __bool__(self) -> bool:
        return bool(self.as_json())

    def __str__(self) -> str:
        """Such as "3 relays, another satellite, a margin of 4 ms"."""
        parts = [f"{self.max_relays} relays"] if self.max_relays else []
        parts += ["another satellite"] if self.access else []
        parts += [f"a margin of {self.margin_ms:g} ms"] if self.margin_ms else []
        return ", ".join(parts)

    def sentence(self) -> str:
        return f"No plan keeps the defaults. This one needs: {self}."

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}


NO_CONCESSIONS = Concessions()


@dataclass(frozen=True)
class Plan:
    """A flow's path, which replies take in reverse; or, unless `status` is "ok", why it has none.

    A plan has at least one segment: where both ends use one satellite, that satellite alone.
    """

    flow: Flow
    status: str
    reason: str | None = None
    segments: tuple[Segment, ...] = ()
    src_link: GroundLink | None = None
    dst_link: GroundLink | None = None
    shortest_delay_ms: float | None = None  # one way, ground to ground, ignoring all risk
    concessions: Concessions = NO_CONCESSIONS
    # From the plan's time on, how much longer the source and the destination have no link, while
    # they change satellite. It is less than a step, or there would be no plan.
    outages_s: tuple[float, float] = (0.0, 0.0)

    @property
    def ok(self) -> bool:
        return self.status == OK

    @property
    def path(self) -> tuple[int, ...]:
        if not self.segments:
            return ()
        path = self.segments[0].path
        for segment in self.segments[1:]:
            path += segment.path[1:]
        return path

    @property
    def relays(self) -> tuple[int, ...]:
        return tuple([segment.path[-1] for segment in self.segments[:-1]])

    @property
    def delay_ms(self) -> float | None:
        """One way, ground to ground."""
        if self.src_link is None or self.dst_link is None:
            return None
        in_space_ms = sum([segment.delay_ms for segment in self.segments])
        return self.src_link.delay_ms + in_space_ms + self.dst_link.delay_ms

    @property
    def inflation_percent(self) -> float | None:
        """How much longer the path is than the shortest."""
        delay_ms = self.delay_ms
        if delay_ms is None or not self.shortest_delay_ms:
            return None
        return max(100 * (delay_ms / self.shortest_delay_ms - 1), 0.0)

    def reversed(self) -> Plan:
        """The plan of the replies."""
        return Plan(
            Flow(self.flow.dst, self.flow.src),
            self.status,
            self.reason,
            tuple(segment.reversed() for segment in self.segments[::-1]),
            self.dst_link,
            self.src_link,
            self.shortest_delay_ms,
            self.concessions,
            self.outages_s[::-1],
        )
