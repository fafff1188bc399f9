"""Gathers a results file's steps and pings, and thins them as it goes so that they stay few."""

import math
from collections.abc import Callable

from starveri.report.map.world import Record

MAX_STEPS = 3000
MAX_FLOW_STEPS = 40_000
MAX_PINGS = 30_000
_FIRST_PING_GAP_S = 0.001


class Recording:
    """Keeps every `stride`th step, the last, and each at which an attack begins or ends."""

    def __init__(self, from_s: float = -math.inf, until_s: float = math.inf) -> None:
        self.from_s, self.until_s = from_s, until_s
        self.facts: Record = {}
        self.step_count = 0  # within the span, kept or not
        self.stride = 1
        self.ping_gap_s = 0.0  # a flow keeps one ping of each verdict in this time
        self._steps: list[tuple[int, Record]] = []  # each with its number, or 0 if it must stay
        self._last: Callable[[], Record] | None = None
        self._attack: str | None = None
        self._pings: dict[object, Record] = {}

    def add_step(self, at_s: float, attack: str | None, build: Callable[[], Record]) -> None:
        if not self.from_s <= at_s <= self.until_s:
            return
        number = self.step_count if attack == self._attack else 0
        self.step_count += 1
        self._attack, self._last = attack, build
        if number % self.stride == 0:
            self._steps.append((number, step := build()))
            self._last = None
            self.thin(min(MAX_STEPS, MAX_FLOW_STEPS // max(len(step["flows"]), 1)))

    def thin(self, most_steps: int) -> None:
        while len(self._steps) > most_steps and self.stride < self.step_count:
            self.stride *= 2
            if self._steps[-1][0] % self.stride and self._last is None:
                self._last = self._steps[-1][1].copy
            self._steps = [kept for kept in self._steps if kept[0] % self.stride == 0]

    def add_ping(self, ping: Record) -> None:
        if self.from_s <= ping["at_s"] <= self.until_s:
            self._pings.setdefault(self._ping_key(ping), ping)
        if len(self._pings) > MAX_PINGS:
            self.ping_gap_s = 2 * self.ping_gap_s or _FIRST_PING_GAP_S
            self._pings = {self._ping_key(kept): kept for kept in self._pings.values()}

    def steps(self) -> list[Record]:
        return [step for _, step in self._steps] + ([self._last()] if self._last else [])

    def pings(self) -> list[Record]:
        return sorted(self._pings.values(), key=lambda ping: ping["at_s"])

    def _ping_key(self, ping: Record) -> object:
        if not self.ping_gap_s:
            return len(self._pings)
        return ping["src"], ping["dst"], ping["verdict"], ping["at_s"] // self.ping_gap_s
