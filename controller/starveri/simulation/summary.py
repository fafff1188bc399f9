"""Each flow's figures over a simulation, kept as running sums so that memory stays flat."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from starveri.adversary.search import Walk
from starveri.planning.plan import NO_CONCESSIONS, OK, Concessions, Plan
from starveri.scenario.model import Flow
from starveri.simulation.honest_packets import Losses, Waits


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
    losses: Losses
    concessions: Concessions = NO_CONCESSIONS
    outage_s: float = 0.0  # at the step's start, in which one end or both have no link

    @classmethod
    def of(cls, plan: Plan, missed: Walk | None, waits: Waits, losses: Losses) -> Outcome:
        return cls(
            plan.status,
            plan.path,
            plan.relays,
            plan.delay_ms,
            plan.inflation_percent,
            [segment.threshold_ms for segment in plan.segments],
            missed is not None,
            waits,
            losses,
            plan.concessions,
            max(plan.outages_s),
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
    mean_wait_ms: float | None = None  # what jitter, traces and rates add, one way
    honest_rejected_percent: float | None = None  # for that reason
    conceded_steps: int = 0  # whose plan gave up any preference
    concessions: dict[str, int] = field(default_factory=dict)  # those steps, by each setting
    least_margin_ms: float | None = None  # of the plans that gave up margin
    outage_s: float = 0.0  # what handovers take out of the steps with a plan
    lost_percent: float | None = None  # of honest packets, on the links and in those outages
    mean_loss_burst_packets: float | None = None  # from end to end, without the outages


@dataclass
class _Statistics:
    """The least, mean and greatest of the values that are not None."""

    count: int = 0
    total: float = 0.0
    least: float | None = None
    most: float | None = None

    def add(self, value: float | None) -> None:
        if value is not None:
            self.count += 1
            self.total += value
            if self.least is None or value < self.least:
                self.least = value
            if self.most is None or value > self.most:
                self.most = value

    def extend(self, later: _Statistics) -> None:
        self.count += later.count
        self.total += later.total
        ends = [end for end in (self.least, self.most, later.least, later.most) if end is not None]
        self.least, self.most = min(ends, default=None), max(ends, default=None)

    @property
    def mean(self) -> float | None:
        return self.total / self.count if self.count else None


_PathAndRelays = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass
class FlowTally:
    """Over consecutive steps. A sweep keeps these in files, and joins them."""

    refusals: dict[str, int] = field(default_factory=dict)
    relay_counts: dict[int, int] = field(default_factory=dict)
    delay_ms: _Statistics = field(default_factory=_Statistics)
    inflation_percent: _Statistics = field(default_factory=_Statistics)
    threshold_ms: _Statistics = field(default_factory=_Statistics)
    wait_ms: _Statistics = field(default_factory=_Statistics)
    rejected_percent: _Statistics = field(default_factory=_Statistics)
    first_plan: _PathAndRelays | None = None
    last_plan: _PathAndRelays | None = None
    path_changes: int = 0
    relay_changes: int = 0
    missed_steps: int = 0
    conceded_steps: int = 0
    concessions: dict[str, int] = field(default_factory=dict)
    margin_ms: _Statistics = field(default_factory=_Statistics)
    outage_s: float = 0.0
    lost_percent: _Statistics = field(default_factory=_Statistics)
    lost_packets: int = 0
    loss_bursts: int = 0

    def add(self, outcome: Outcome) -> None:
        if outcome.status != OK:
            self.refusals[outcome.status] = self.refusals.get(outcome.status, 0) + 1
            return
        relays = len(outcome.relays)
        self.relay_counts[relays] = self.relay_counts.get(relays, 0) + 1
        self.delay_ms.add(outcome.delay_ms)
        self.inflation_percent.add(outcome.inflation_percent)
        for threshold_ms in outcome.thresholds_ms:
            self.threshold_ms.add(threshold_ms)
        self.wait_ms.add(outcome.waits.mean_ms)
        self.rejected_percent.add(outcome.waits.rejected_percent)
        self.missed_steps += outcome.detour_missed
        self.outage_s += outcome.outage_s
        self.lost_percent.add(outcome.losses.lost_percent)
        self.lost_packets += outcome.losses.packets
        self.loss_bursts += outcome.losses.bursts
        if settings := outcome.concessions.as_json():
            self.conceded_steps += 1
            self.margin_ms.add(outcome.concessions.margin_ms)
            for setting in settings:
                self.concessions[setting] = self.concessions.get(setting, 0) + 1
        self._change_to((outcome.path, outcome.relays))

    def extend(self, later: FlowTally) -> None:
        """By the steps that follow."""
        self.refusals = dict(Counter(self.refusals) + Counter(later.refusals))
        self.relay_counts = dict(Counter(self.relay_counts) + Counter(later.relay_counts))
        for name, value in vars(self).items():
            if isinstance(value, _Statistics):
                value.extend(getattr(later, name))
        self.missed_steps += later.missed_steps
        self.outage_s += later.outage_s
        self.lost_packets += later.lost_packets
        self.loss_bursts += later.loss_bursts
        self.conceded_steps += later.conceded_steps
        self.concessions = dict(Counter(self.concessions) + Counter(later.concessions))
        if later.first_plan is not None:
            self._change_to(later.first_plan)
            self.last_plan = later.last_plan
            self.path_changes += later.path_changes
            self.relay_changes += later.relay_changes

    def _change_to(self, plan: _PathAndRelays) -> None:
        if self.last_plan is None:
            self.first_plan = plan
        else:
            self.path_changes += plan[0] != self.last_plan[0]
            self.relay_changes += plan[1] != self.last_plan[1]
        self.last_plan = plan

    def summary(self, flow: Flow, step_s: float) -> FlowSummary:
        planned = sum(self.relay_counts.values())
        relays = sum(count * steps for count, steps in self.relay_counts.items())
        steps, bursts = planned + sum(self.refusals.values()), self.loss_bursts
        return FlowSummary(
            src=flow.src.name,
            dst=flow.dst.name,
            planned_steps=planned,
            availability_percent=100 * (planned - self.outage_s / step_s) / steps,
            refused_steps=dict(Counter(self.refusals).most_common()),
            mean_delay_ms=self.delay_ms.mean,
            mean_inflation_percent=self.inflation_percent.mean,
            max_inflation_percent=self.inflation_percent.most,
            mean_relays=relays / planned if planned else None,
            relay_counts=dict(sorted(self.relay_counts.items())),
            min_threshold_ms=self.threshold_ms.least,
            mean_threshold_ms=self.threshold_ms.mean,
            max_threshold_ms=self.threshold_ms.most,
            path_changes=self.path_changes,
            relay_changes=self.relay_changes,
            mean_path_duration_s=planned * step_s / (self.path_changes + 1) if planned else None,
            missed_detour_steps=self.missed_steps,
            mean_wait_ms=self.wait_ms.mean,
            honest_rejected_percent=self.rejected_percent.mean,
            conceded_steps=self.conceded_steps,
            concessions=dict(sorted(self.concessions.items())),
            least_margin_ms=self.margin_ms.least,
            outage_s=round(self.outage_s, 9),
            lost_percent=self.lost_percent.mean,
            mean_loss_burst_packets=self.lost_packets / bursts if bursts else None,
        )
