"""Detour thresholds."""

import numpy as np

from starveri.evaluation import paper
from starveri.evaluation.experiment import Experiment, sampling
from starveri.evaluation.findings import Cell, Chart, Findings, Panel, Table
from starveri.evaluation.statistics import distribution, mean
from starveri.evaluation.store import Store
from starveri.evaluation.study import METHODS, THETAS, Study
from starveri.evaluation.survey import DOWNLINK


def _findings(study: Study, store: Store) -> Findings:
    rows: list[list[Cell]] = []
    panels = []
    for case in study.cases:
        series = []
        for dash, theta in enumerate(THETAS):
            readings = store.readings(study.plans(case, theta))
            means_ms, tightest_ms = [], []
            for colour, method in enumerate(METHODS):
                threshold_ms = readings.of(method.routing(theta), "threshold_ms")[..., :DOWNLINK]
                means_ms.append(mean(threshold_ms))
                tightest_ms.append(mean(np.fmin.reduce(threshold_ms, axis=-1)))
                label = f"{method.label}, θ = {theta}"
                series.append(distribution(label, threshold_ms, colour, dash))
            stated = paper.MEAN_THRESHOLD_MS.get((case.constellation, case.area))
            slowed_ms = means_ms[0] / paper.STARRYNET_SHARE_OF_C
            rows.append([case.name, theta, stated, *means_ms, slowed_ms, *tightest_ms])
        panels.append(Panel(case.name, sorted(series, key=lambda s: s.colour)))
    headings = ["Case", "θ", "Paper, ms", *(f"{m.label}, ms" for m in METHODS)]
    headings += ["DRSA with StarryNet's delays, ms"]
    headings += [f"A plan's tightest: {m.label}, ms" for m in METHODS]
    note = 'The paper finds "tens to hundreds of milliseconds", and gives one mean, as "about".'
    axes = "Threshold (ms)", "Segments, cumulative (%)"
    return Findings(
        f"Every segment of every pair: theta = 1 at {sampling(study.stride, study)}, the others at"
        f" {sampling(study.coarse_stride, study)}. A threshold is how much longer than its shortest"
        " path a segment may take. Steps with no risk satellite have none, and are left out.",
        [
            Table("thresholds", "Mean detour threshold", "simulated", headings, rows, note),
            Chart("thresholds-segments", "Thresholds of all segments", "simulated", *axes, panels),
        ],
    )


EXPERIMENT = Experiment("thresholds", "Detour thresholds", _findings, Study.all_plans)
