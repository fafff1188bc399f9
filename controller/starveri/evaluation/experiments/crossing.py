"""What avoiding the area costs pairs that lie across it, and what jitter adds to that."""

from dataclasses import replace
from itertools import product

import numpy as np

from starveri.evaluation.experiment import Experiment, sampling
from starveri.evaluation.experiments.inflation import inflation_percent
from starveri.evaluation.findings import Chart, Findings, Panel, Row, Series, Table
from starveri.evaluation.skies import skies
from starveri.evaluation.statistics import (
    column_means,
    distribution,
    known,
    mean,
    percent,
    percentile,
)
from starveri.evaluation.store import Store
from starveri.evaluation.study import DRSA, METHODS, OPTIMAL, SHORTEST, Study
from starveri.evaluation.survey import Survey
from starveri.evaluation.workloads import CROSSING_RULE, crossing_flows
from starveri.planning.paths.graph import Floats
from starveri.scenario.grid import is_grid
from starveri.scenario.model import LinkQuality, Links, Scenario
from starveri.simulation.step import Routing

_JITTERS_MS = 0.0, 0.25, 0.5, 1.0, 2.0
_RATES_PERCENT, _RELAYS = (1.0, 0.1, 0.01), (2, 4)
_PAIR_STRIDE, _THINNING = 4, 10


def _crossing(study: Study) -> Scenario:
    scenario = study.cases[0].scenario
    flows = crossing_flows(scenario.risk_areas[0].shape)
    return replace(scenario, flows=flows[:: 16 if study.size == "smoke" else 1])


def _workloads(study: Study) -> dict[tuple[str, str], Survey]:
    """By constellation and workload."""
    case = study.cases[0]
    pairs = {"The paper's regions": case.scenario.flows, "Crossing": _crossing(study).flows}
    routings = (SHORTEST, *(method.routing() for method in METHODS))
    return {
        (sky, name): Survey(replace(scenario, flows=flows), routings, study.coarse_steps)
        for (sky, scenario), (name, flows) in product(skies(study, case).items(), pairs.items())
    }


def _spread(means: Floats) -> str:
    ends = percentile(means, 5), percentile(means, 95)
    return "" if np.isnan(ends[0]) else "{:.1f} to {:.1f}".format(*ends)


def _crossing_findings(study: Study, store: Store) -> Findings:
    rows: list[Row] = []
    curves: dict[str, list[Series]] = {}
    for (sky, workload), survey in _workloads(study).items():
        readings = store.readings(survey)
        for colour, method in enumerate(METHODS):
            # It would count only the steps in which nothing is at risk.
            if method == DRSA and not all(map(is_grid, survey.scenario.shells)):
                continue
            everywhere, meeting = inflation_percent(readings, method.routing())
            rows.append(
                {
                    "Constellation": sky,
                    "Pairs": workload,
                    "Method": method.label,
                    "Shortest path meets the area, %": 100
                    * mean(readings.of(SHORTEST, "meets_risk")),
                    "Has a plan, %": percent(known(everywhere).size, everywhere.size),
                    "Mean inflation, %": mean(everywhere),
                    "Over pairs, 5th to 95th percentile": _spread(column_means(everywhere)),
                    "Over times, likewise": _spread(column_means(everywhere.T)),
                    "Where it meets the area: has a plan, %": percent(
                        known(meeting).size, (readings.of(SHORTEST, "meets_risk") == 1).sum()
                    ),
                    "Where it meets the area: inflation, %": mean(meeting),
                }
            )
            label, dash = f"{method.label}; {workload.lower()}", int(workload != "Crossing")
            curves.setdefault(sky, []).append(
                distribution(label, column_means(everywhere), colour, dash)
            )
    axes = "A pair's mean delay inflation (%)", "Pairs, cumulative (%)"
    panels = [Panel(sky, series) for sky, series in curves.items()]
    return Findings(
        f"{CROSSING_RULE} Both workloads avoid {study.cases[0].area} at theta = 1, at"
        f" {sampling(study.coarse_stride, study)}. Inflation is over the plans that exist."
        " DRSA needs a regular grid, so it has no row for real orbits.",
        [
            Table.of("crossing", "Two workloads", "simulated", rows),
            Chart("crossing-pairs", "Inflation of each pair", "simulated", *axes, panels),
        ],
    )


def _routings() -> dict[tuple[int, float], Routing]:
    return {
        (relays, rate): Routing(
            f"{relays}-{rate}",
            replace(OPTIMAL.rules(), max_relays=relays, false_reject_percent=rate),
        )
        for relays, rate in product(_RELAYS, _RATES_PERCENT)
    }


def _jittered(study: Study) -> dict[float, Survey]:
    crossing, surveys = _crossing(study), {}
    for jitter_ms in _JITTERS_MS:
        quality = LinkQuality(jitter_ms=jitter_ms)
        links = Links(satellite=quality, ground=quality)
        scenario = replace(crossing, flows=crossing.flows[::_PAIR_STRIDE], links=links)
        surveys[jitter_ms] = Survey(
            scenario, (*_routings().values(),), study.coarse_steps[::_THINNING]
        )
    return surveys


def _cost_findings(study: Study, store: Store) -> Findings:
    readings = [store.readings(survey) for survey in _jittered(study).values()]
    delays: dict[int, list[Series]] = {relays: [] for relays in _RELAYS}
    plans: dict[int, list[Series]] = {relays: [] for relays in _RELAYS}
    for (relays, rate), routing in _routings().items():
        added = [
            each.of(routing, "delay_ms") - each.of(routing, "shortest_ms") for each in readings
        ]
        label, colour = f"{rate:g} % falsely rejected", _RATES_PERCENT.index(rate)
        delays[relays].append(Series(label, _JITTERS_MS, [*map(mean, added)], colour))
        shares = [percent(known(ms).size, ms.size) for ms in added]
        plans[relays].append(Series(label, _JITTERS_MS, shares, colour))
    charts = (
        ("cost-delay", "What verification costs", "Delay added one way (ms)", delays),
        ("cost-plans", "Who still gets a plan", "Pairs and steps with a plan (%)", plans),
    )
    findings = Findings(
        f"One in {_PAIR_STRIDE} of the crossing pairs on {study.cases[0].name}, at"
        f" {sampling(_THINNING * study.coarse_stride, study)}, with our planner and"
        " false_reject_percent. The delay is the plan's over the shortest path's, without the"
        " jitter itself. It is a mean over the plans that exist, so read both charts together."
    )
    for name, title, y_label, by_relays in charts:
        panels = [Panel(f"At most {relays} relays", series) for relays, series in by_relays.items()]
        findings.parts.append(
            Chart(name, title, "simulated", "Mean jitter on each link (ms)", y_label, panels)
        )
    return findings


CROSSING = Experiment(
    "crossing",
    "Pairs that cross the area",
    _crossing_findings,
    lambda study: [*_workloads(study).values()],
)
COST = Experiment(
    "cost", "What verification costs", _cost_findings, lambda study: [*_jittered(study).values()]
)
