"""Delay inflation, and how many pairs get a relay."""

import numpy as np

from starveri.evaluation import paper
from starveri.evaluation.baselines.alibi_survey import FACTORS, alibi_routes
from starveri.evaluation.experiment import Experiment, sampling
from starveri.evaluation.findings import Cell, Chart, Findings, Panel, Row, Series, Table
from starveri.evaluation.statistics import (
    column_means,
    distribution,
    known,
    mean,
    percent,
    percentile,
)
from starveri.evaluation.store import Readings, Store
from starveri.evaluation.study import METHODS, SHORTEST, THETAS, Case, Study
from starveri.evaluation.survey import Survey
from starveri.planning.paths.graph import Floats
from starveri.simulation.step import Routing


def inflation_percent(readings: Readings, routing: Routing) -> tuple[Floats, Floats]:
    """At every pair and step; and only where the shortest path meets a risk satellite."""
    inflation = 100 * (readings.of(routing, "delay_ms") / readings.of(routing, "shortest_ms") - 1)
    return inflation, np.where(readings.of(SHORTEST, "meets_risk") == 1, inflation, np.nan)


def _alibi_inflation(study: Study, case: Case, store: Store, f: float) -> tuple[Floats, Floats]:
    routes = alibi_routes(study, case)
    readings = store.readings(routes.survey)
    delay_ms = routes.of_legs(readings, f, "delay_ms").sum(axis=-1)
    inflation = 100 * (delay_ms / routes.of_pairs(readings, f, "delay_ms") - 1)
    return inflation, np.where(routes.of_pairs(readings, f, "meets_risk") == 1, inflation, np.nan)


def _surveys(study: Study) -> list[Survey]:
    return [*study.all_plans(), *(alibi_routes(study, case).survey for case in study.cases)]


def _findings(study: Study, store: Store) -> Findings:
    rows: list[list[Cell]] = []
    relay_rows: list[list[Cell]] = []
    alibi_rows: list[Row] = []
    all_panels, meeting_panels = [], []
    pairs = len(study.cases[0].scenario.flows)
    for case in study.cases:
        of_all: list[Series] = []
        of_meeting: list[Series] = []
        stated = paper.INFLATION_PERCENT.get((case.constellation, case.area))
        for dash, theta in enumerate(THETAS):
            readings = store.readings(study.plans(case, theta))
            meets = readings.of(SHORTEST, "meets_risk")
            ours = [inflation_percent(readings, method.routing(theta)) for method in METHODS]
            row: list[Cell] = [case.name, theta, stated[dash] if stated else None]
            row += [mean(everywhere) for everywhere, _ in ours]
            rows.append([*row, 100 * mean(meets), *(mean(meeting) for _, meeting in ours)])
            row = [case.name, theta]
            for colour, (everywhere, meeting) in enumerate(ours):
                label = f"{METHODS[colour].label}, θ = {theta}"
                of_all.append(distribution(label, column_means(everywhere), colour, dash))
                of_meeting.append(distribution(label, meeting, colour, dash))
                row += [percent(known(everywhere).size, everywhere.size)]
                row += [known(column_means(everywhere)).size]
            relay_rows.append(row)
        for dash, f in enumerate(FACTORS):
            everywhere, meeting = _alibi_inflation(study, case, store, f)
            by_pair = column_means(everywhere)
            of_all.append(distribution(f"Alibi, f = {f:g}", by_pair, 2, dash))
            of_meeting.append(distribution(f"Alibi, f = {f:g}", meeting, 2, dash))
            alibi_rows.append(
                {
                    "Case": case.name,
                    "f": f,
                    "Paper's pairs with a relay": paper.ALIBI_PAIRS_WITH_A_RELAY.get(case.area),
                    f"Pairs with a relay, of {pairs}": len(by_pair),
                    "Mean inflation, %": mean(everywhere),
                    "Where the shortest path meets the area, %": mean(meeting),
                    "Paper's greatest, %": paper.ALIBI_MOST_INFLATION_PERCENT.get((case.area, f)),
                    "Greatest mean of a pair, %": percentile(by_pair, 100),
                }
            )
        all_panels.append(Panel(case.name, sorted(of_all, key=lambda s: s.colour)))
        meeting_panels.append(Panel(case.name, sorted(of_meeting, key=lambda s: s.colour)))

    headings = ["Case", "θ", "Paper, %", *(f"{m.label}, %" for m in METHODS)]
    headings += ["Shortest path meets the area, %"]
    headings += [f"Where it does: {m.label}, %" for m in METHODS]
    relay_headings = ["Case", "θ"]
    for method in METHODS:
        relay_headings += [f"{method.label}: steps with a plan, %", f"{method.label}: pairs"]
    alibi_note = (
        "A pair's relay is the station of its target region that lengthens the great circle least."
        " Inflation can be negative: a ground relay can move a packet between northbound and"
        " southbound satellites, which links join only far away."
    )
    return Findings(
        f"{pairs} pairs: theta = 1 at {sampling(study.stride, study)}; other thetas and Alibi at"
        f" {sampling(study.coarse_stride, study)}. Inflation is a plan's delay, ground to ground,"
        " over that of the shortest path, less one. Means are over the steps that have a plan.",
        [
            Table("inflation", "Mean delay inflation", "simulated", headings, rows),
            Table("inflation-plans", "Who gets a plan", "simulated", relay_headings, relay_rows),
            Table.of("inflation-alibi", "Alibi", "simulated", alibi_rows, alibi_note),
            Chart(
                "inflation-all",
                "Inflation of all pairs",
                "simulated",
                "A pair's mean delay inflation (%)",
                "Pairs, cumulative (%)",
                all_panels,
                x_ticks=(-10, 0, 10, 30, 100, 300),
            ),
            Chart(
                "inflation-meeting",
                "Inflation where the shortest path meets the area",
                "simulated",
                "Delay inflation (%)",
                "Such steps of all pairs, cumulative (%)",
                meeting_panels,
            ),
        ],
    )


EXPERIMENT = Experiment("inflation", "Delay inflation", _findings, _surveys)
