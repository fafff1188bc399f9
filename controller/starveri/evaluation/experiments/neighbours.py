"""How often cities right beside the area have a plan, and how long its path is."""

from dataclasses import replace

import numpy as np

from starveri.evaluation.experiment import Experiment, sampling
from starveri.evaluation.experiments.inflation import inflation_percent
from starveri.evaluation.findings import Chart, Findings, Panel, Row, Series, Table
from starveri.evaluation.skies import skies
from starveri.evaluation.statistics import column_means, distribution, known, mean, percent
from starveri.evaluation.store import Readings, Store
from starveri.evaluation.study import DRSA, METHODS, SHORTEST, Method, Study
from starveri.evaluation.survey import Survey
from starveri.evaluation.workloads import NEIGHBOUR_RULE, neighbour_flows
from starveri.scenario.grid import is_grid
from starveri.scenario.model import Scenario

_DEFAULT, _BEST = "default", "best"


def _methods(scenario: Scenario) -> list[Method]:
    return [m for m in METHODS if m != DRSA or all(map(is_grid, scenario.shells))]


def _surveys(study: Study) -> dict[tuple[str, str, str], Survey]:
    """By constellation, area and access rule. With "best", DRSA too may use any satellite."""
    surveys = {}
    for case in study.cases:
        if case.constellation != study.cases[0].constellation:
            continue
        flows = neighbour_flows(case.scenario.risk_areas[0].shape)
        for sky, scenario in skies(study, case).items():
            usual = replace(scenario, flows=flows[:: 17 if study.size == "smoke" else 1])
            best = replace(
                usual, ground=replace(usual.ground, access="best", handover_outage_s=0.0)
            )
            routings = (SHORTEST, *(method.routing() for method in _methods(usual)))
            surveys[sky, case.area, _DEFAULT] = Survey(usual, routings, study.coarse_steps)
            if sky == case.constellation:
                surveys[sky, case.area, _BEST] = Survey(best, routings, study.coarse_steps)
    return surveys


def _figures(readings: Readings, method: Method, methods: list[Method]) -> Row:
    routing = method.routing()
    delay_ms, conceded = readings.of(routing, "delay_ms"), readings.of(routing, "conceded")
    in_all = np.isfinite([readings.of(m.routing(), "delay_ms") for m in methods]).all(axis=0)
    return {
        "Has a plan, %": percent(known(delay_ms).size, delay_ms.size),
        "With nothing given up, %": percent((conceded == 0).sum(), conceded.size),
        "With a margin under 3 ms, %": percent(
            (readings.of(routing, "conceded_margin_ms") < 3).sum(), conceded.size
        ),
        "Mean inflation, %": mean(inflation_percent(readings, routing)[0]),
        "Mean delay where both have a plan, ms": mean(delay_ms[in_all]),
    }


def _findings(study: Study, store: Store) -> Findings:
    rows: list[Row] = []
    curves: dict[str, list[Series]] = {}
    for (sky, area, access), survey in _surveys(study).items():
        readings, methods = store.readings(survey), _methods(survey.scenario)
        for method in methods:
            names: Row = {"Constellation": sky, "Area": area, "Access": access}
            rows.append(names | {"Method": method.label} | _figures(readings, method, methods))
            shares = column_means(100.0 * np.isfinite(readings.of(method.routing(), "delay_ms")))
            label, colour = f"{method.label}; {access} access", METHODS.index(method)
            curves.setdefault(f"{sky}; {area}", []).append(
                distribution(label, shares, colour, int(access == _BEST))
            )
    axes = "A pair's steps with a plan (%)", "Pairs, cumulative (%)"
    panels = [Panel(title, series) for title, series in curves.items()]
    return Findings(
        f"{NEIGHBOUR_RULE} They are planned at theta = 1, at"
        f" {sampling(study.coarse_stride, study)}."
        " By default our planner takes another satellite where the nearest gives no plan, and DRSA"
        ' does not. With access = "best" both may. Inflation is over the plans that exist, against'
        " the shortest path by the satellites that the plan could use.",
        [
            Table.of("neighbours", "Cities beside the area", "simulated", rows),
            Chart(
                "neighbours-pairs", "Steps with a plan, for each pair", "simulated", *axes, panels
            ),
        ],
    )


EXPERIMENT = Experiment(
    "neighbours", "Cities beside the area", _findings, lambda study: [*_surveys(study).values()]
)
