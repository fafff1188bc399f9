"""Each flow's figures over a simulation, kept as running sums so that memory stays flat."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from starveri.adversary.search import Walk
from starveri.planning.plan import OK, Plan
from starveri.scenario.model import Flow
from starveri.simulation.honest_packets import Waits


class Outcome(NamedTuple):
    """What the summary needs to know of one flow in one step."""

    status: str
    path: tuple[int, ...]
    relays: tuple[int, ...]
    delay_ms: float | None
    inflation_percent: float | None
    thresholds_ms: list[float | None]
    detour_missed: bool
    waits: Waits

    @classmethod
    def of(cls, plan: Plan, missed: Walk | None, waits: Waits) -> Outcome:
        return cls(
            plan.status,
            plan.path,
            plan.relays,
            plan.delay_ms,
            plan.inflation_percent,
            [segment.threshold_ms for segment in plan.segments],
            missed is not None,
            waits,
        )


@dataclass(frozen=True)
class FlowSummary:
    """Means are over the steps with a plan, and None if there was none."""

    src: str
    dst: str
    planned_steps: int
    availability_percent: float
    refused_steps: dict[str, int]  # by status
    mean_delay_ms: float | None
    mean_inflation_percent: float | None
    max_inflation_percent: float | None
    mean_relays: float | None
    relay_counts: dict[int, int]  # steps, by the number of relays
    min_threshold_ms: float | None  # over the segments that have a limit
    mean_threshold_ms: float | None
    max_threshold_ms: float | None
    path_changes: int  # plans whose path is not that of the plan before
    relay_changes: int
    mean_path_duration_s: float | None
    missed_detour_steps: int
    mean_wait_ms: float | None = None  # what jitter and a delay trace add, one way
    honest_rejected_percent: float | None = None  # for that reason


class _Statistics:
    """The least, mean and greatest of the values that are not None."""

    def __init__(self) -> None:
        self._count, self._sum = 0, 0.0
        self.least: float | None = None
        self.most: float | None = None

    def add(self, value: float | None) -> None:
        if value is not None:
            self._count += 1
            self._sum += value
            if self.least is None or value < self.least:
                self.least = value
            if self.most is None or value > self.most:
                self.most = value

    @property
    def mean(self) -> float | None:
        return self._sum / self._count if self._count else None


class FlowTally:
    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._refusals: Counter[str] = Counter()
        self._relay_counts: Counter[int] = Counter()
        self._delay_ms, self._inflation_percent = _Statistics(), _Statistics()
        self._threshold_ms = _Statistics()
        self._wait_ms, self._rejected_percent = _Statistics(), _Statistics()
        self._last_planned: Outcome | None = None
        self._path_changes = self._relay_changes = self._missed_steps = 0

    def add(self, outcome: Outcome) -> None:
        if outcome.status != OK:
            self._refusals[outcome.status] += 1
            return
        self._relay_counts[len(outcome.relays)] += 1
        self._delay_ms.add(outcome.delay_ms)
        self._inflation_percent.add(outcome.inflation_percent)
        for threshold_ms in outcome.thresholds_ms:
            self._threshold_ms.add(threshold_ms)
        self._wait_ms.add(outcome.waits.mean_ms)
        self._rejected_percent.add(outcome.waits.rejected_percent)
        self._missed_steps += outcome.detour_missed
        if self._last_planned is not None:
            self._path_changes += outcome.path != self._last_planned.path
            self._relay_changes += outcome.relays != self._last_planned.relays
        self._last_planned = outcome

    def summary(self, step_s: float) -> FlowSummary:
        planned = self._relay_counts.total()
        relays = sum(count * steps for count, steps in self._relay_counts.items())
        return FlowSummary(
            src=self._flow.src.name,
            dst=self._flow.dst.name,
            planned_steps=planned,
            availability_percent=100 * planned / (planned + self._refusals.total()),
            refused_steps=dict(self._refusals.most_common()),
            mean_delay_ms=self._delay_ms.mean,
            mean_inflation_percent=self._inflation_percent.mean,
            max_inflation_percent=self._inflation_percent.most,
            mean_relays=relays / planned if planned else None,
            relay_counts=dict(sorted(self._relay_counts.items())),
            min_threshold_ms=self._threshold_ms.least,
            mean_threshold_ms=self._threshold_ms.mean,
            max_threshold_ms=self._threshold_ms.most,
            path_changes=self._path_changes,
            relay_changes=self._relay_changes,
            mean_path_duration_s=planned * step_s / (self._path_changes + 1) if planned else None,
            missed_detour_steps=self._missed_steps,
            mean_wait_ms=self._wait_ms.mean,
            honest_rejected_percent=self._rejected_percent.mean,
        )
