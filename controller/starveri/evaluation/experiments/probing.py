"""The paper's open question: what the probing period does to accuracy and overhead."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from starveri.evaluation.experiment import Experiment
from starveri.evaluation.experiments.changes import changed
from starveri.evaluation.findings import Cell, Chart, Findings, Panel, Series, Table
from starveri.evaluation.statistics import missed_percent, percent, percentile
from starveri.evaluation.store import Store
from starveri.evaluation.study import DRSA, OPTIMAL, Method, Study
from starveri.planning.paths.graph import Floats, Mask
from starveri.simulation.verdicts import ATTACKS, diverted_leg, is_late

PERIODS_S = (1, 2, 5, 10, 30, 60, 120)
_FIELDS = ("leg_ms", "leg_id", "threshold_ms", *(f"{attack}_ms" for attack in ATTACKS))
# A label, a method, and whether a changed path is probed at once, as our agents do.
_POLICIES = (
    ("Paper threshold, timer alone", DRSA, False),
    ("Paper threshold, timer and path changes", DRSA, True),
    ("Sound threshold, timer and path changes", OPTIMAL, True),
)


class Outcome(NamedTuple):
    probes_per_minute: float
    worst_error_ms: float
    rejected_percent: float
    hijack_percent: float
    return_percent: float


def probe(leg_ms: Floats, leg_id: Floats, period: int, on_change: bool) -> tuple[Floats, Mask]:
    """The delay that each leg's latest probe found, and the steps at which one is sent."""
    exists = ~np.isnan(leg_ms)
    is_new = np.concatenate([exists[:1], changed(leg_id) if on_change else ~exists[:-1]])
    step = np.arange(len(leg_ms)).reshape(-1, *[1] * (leg_ms.ndim - 1))
    # The timer starts again at each such probe.
    age = (step - np.maximum.accumulate(np.where(is_new, step, 0), axis=0)) % period
    probed_ms = np.take_along_axis(leg_ms, step - age, axis=0)
    return np.where(exists, probed_ms, np.nan), exists & (age == 0)


def _outcome(legs: Mapping[str, Floats], method: Method, period: int, on_change: bool) -> Outcome:
    leg_ms, threshold_ms = legs["leg_ms"], legs["threshold_ms"]
    probed_ms, sent = probe(leg_ms, legs["leg_id"], period, on_change)
    base_ms = probed_ms if method.threshold == "paper" else leg_ms
    planned = (~np.isnan(leg_ms[..., 0])).sum()
    missed = []
    for attack in ATTACKS:
        extra_ms = legs[f"{attack}_ms"]
        diverted = diverted_leg(attack, extra_ms, leg_ms, threshold_ms)
        late = is_late(leg_ms + np.where(diverted, extra_ms, 0), base_ms, threshold_ms)
        missed.append(missed_percent(diverted, late))
    return Outcome(
        float(60 * sent.sum() / planned),
        percentile(np.abs(probed_ms - leg_ms), 99),
        percent(is_late(leg_ms, base_ms, threshold_ms).any(axis=-1).sum(), planned),
        *missed,
    )


def _findings(study: Study, store: Store) -> Findings:
    charted = {
        "probes_per_minute": ("probing-cost", "Overhead", "Probes for one pair (a minute)"),
        "rejected_percent": ("probing-rejected", "False positives", "Honest packets rejected (%)"),
        "return_percent": (
            "probing-missed",
            "False negatives under hijack-and-return",
            "Hijacked packets accepted (%)",
        ),
    }
    rows: list[list[Cell]] = []
    panels: dict[str, list[Panel]] = {figure: [] for figure in charted}
    for case in study.cases:
        readings = store.readings(study.tracks(case))
        series: dict[str, list[Series]] = {figure: [] for figure in charted}
        for label, method, on_change in _POLICIES:
            legs = {field: readings.of(method.routing(), field) for field in _FIELDS}
            outcomes = [_outcome(legs, method, period, on_change) for period in PERIODS_S]
            for period, outcome in zip(PERIODS_S, outcomes, strict=True):
                if period in (1, 5, 30, 120):
                    rows.append([case.name, label, period, *outcome])
            for figure in charted:
                y = [getattr(outcome, figure) for outcome in outcomes]
                style = int(method is OPTIMAL), int(not on_change)
                series[figure].append(Series(label, PERIODS_S, y, *style))
        for figure in charted:
            panels[figure].append(Panel(case.name, series[figure]))
    headings = ["Case", "Probing", "Period, s", "Probes a minute"]
    headings += ["Probe's error, 99th percentile ms", "Honest, rejected %"]
    headings += [f"{attack}, accepted %" for attack in ATTACKS]
    note = "The paper leaves this open, and has no figure."
    return Findings(
        f"One pair in {study.tracked_every}, over {study.tracked_steps:,} consecutive steps, with"
        " theta = 1 and no jitter. The paper's limit is the latest probe plus the threshold, so a"
        " stale probe moves it; the sound limit uses no probe. With the timer alone, a plan's n-th"
        " leg keeps its last probe when its path changes. Each detour is taken to be as quick as"
        " its kind can be.",
        [
            *(
                Chart(name, title, "simulated", "Probing period (s)", y, panels[figure], PERIODS_S)
                for figure, (name, title, y) in charted.items()
            ),
            Table("probing", "The probing period", "simulated", headings, rows, note),
        ],
    )


EXPERIMENT = Experiment(
    "probing", "The probing period", _findings, lambda study: [*map(study.tracks, study.cases)]
)
