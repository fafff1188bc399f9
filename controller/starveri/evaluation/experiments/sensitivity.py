"""Why figures differ from the paper's: DRSA again, with one unstated input changed at a time."""

from dataclasses import replace

from starveri.evaluation import paper
from starveri.evaluation.experiment import Experiment, sampling
from starveri.evaluation.experiments.inflation import inflation_percent
from starveri.evaluation.findings import Cell, Findings, Table
from starveri.evaluation.statistics import known, mean, percent
from starveri.evaluation.store import Store
from starveri.evaluation.study import DRSA, SHORTEST, THETAS, Case, Study, walker_shell
from starveri.evaluation.survey import DOWNLINK, Survey
from starveri.planning.geography import great_circle_km

_THINNING = 4
_ASSUMED = "As elsewhere in this report"
_LONG_KM = 10_000


def _variants(study: Study, case: Case) -> dict[str, Survey]:
    scenario, shell = case.scenario, walker_shell(case)
    phased = replace(shell, phasing=paper.STARRYNET_PHASING % shell.planes)
    wider = replace(scenario.risk_areas[0], reach="visible")
    scenarios = {
        _ASSUMED: scenario,
        f"StarryNet's phasing of {paper.STARRYNET_PHASING}": replace(scenario, shells=(phased,)),
        "Every satellite in view of the area is at risk": replace(scenario, risk_areas=(wider,)),
    }
    routings = (SHORTEST, *map(DRSA.routing, THETAS))
    steps = study.coarse_steps[::_THINNING]
    return {label: Survey(varied, routings, steps, "legs") for label, varied in scenarios.items()}


def _row(store: Store, survey: Survey, pairs: list[int]) -> list[Cell]:
    readings = store.readings(survey)
    inflations = [inflation_percent(readings, DRSA.routing(t))[0][:, pairs] for t in THETAS]
    relays = known(readings.of(DRSA.routing(), "relays")[:, pairs])
    return [
        *map(mean, inflations),
        percent((relays == 2).sum(), relays.size),
        mean(readings.of(DRSA.routing(), "threshold_ms")[:, pairs, :DOWNLINK]),
        100 * mean(readings.of(SHORTEST, "meets_risk")[:, pairs]),
    ]


def _findings(study: Study, store: Store) -> Findings:
    rows: list[list[Cell]] = []
    for case in study.cases:
        key, flows = (case.constellation, case.area), case.scenario.flows
        stated: list[Cell] = [*paper.INFLATION_PERCENT.get(key, (None,) * len(THETAS))]
        stated += [paper.TWO_RELAYS_PERCENT.get((*key, 1)), paper.MEAN_THRESHOLD_MS.get(key), None]
        rows.append([case.name, "The paper's figures", *stated])
        variants = _variants(study, case)
        for label, survey in variants.items():
            rows.append([case.name, label, *_row(store, survey, list(range(len(flows))))])
        long = [i for i, flow in enumerate(flows) if great_circle_km(flow.src, flow.dst) > _LONG_KM]
        label = f"Only the {len(long)} pairs over {_LONG_KM:,} km apart"
        rows.append([case.name, label, *_row(store, variants[_ASSUMED], long)])
    headings = ["Case", "Inputs", *(f"Inflation at θ = {theta}, %" for theta in THETAS)]
    headings += ["Time with 2 relays, %", "Mean threshold, ms", "Shortest path meets the area, %"]
    return Findings(
        "The paper does not list its pairs, its Walker phasing, or when a satellite counts as being"
        " over an area. Each row changes one of those, for DRSA and the paper's threshold at"
        f" {sampling(_THINNING * study.coarse_stride, study)}. The last three columns are for"
        " theta = 1. No other experiment uses these variants.",
        [Table("sensitivity", "DRSA under other inputs", "simulated", headings, rows)],
    )


EXPERIMENT = Experiment(
    "sensitivity",
    "Why figures differ",
    _findings,
    lambda study: [survey for case in study.cases for survey in _variants(study, case).values()],
)
