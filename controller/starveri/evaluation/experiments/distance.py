"""Round trip against great-circle distance."""

from dataclasses import replace

import numpy as np

from starveri.constellation.snapshot import LIGHT_KM_PER_MS
from starveri.evaluation.experiment import Experiment, sampling
from starveri.evaluation.findings import Chart, Findings, Panel, Row, Series, Table
from starveri.evaluation.statistics import percent, percentile
from starveri.evaluation.store import Store
from starveri.evaluation.study import SHORTEST, Study
from starveri.evaluation.survey import Survey
from starveri.planning.alibi import FIBRE_SHARE_OF_C
from starveri.planning.geography import CITY_RULE, great_circle_km


def _surveys(study: Study) -> dict[str, Survey]:
    return {
        case.constellation: Survey(
            replace(case.scenario, flows=study.distance_flows, risk_areas=()),
            (SHORTEST,),
            study.coarse_steps[::2],
        )
        for case in study.cases
    }


def _findings(study: Study, store: Store) -> Findings:
    distance_km = np.array([great_circle_km(flow.src, flow.dst) for flow in study.distance_flows])
    light_ms = 2 * distance_km / LIGHT_KM_PER_MS
    span_km = [0.0, float(distance_km.max())]
    bounds = [
        Series(label, span_km, [0.0, light_ms.max() / share], 7, dash, "curve")
        for dash, (label, share) in enumerate([("At c", 1.0), ("At 2/3 c", FIBRE_SHARE_OF_C)])
    ]
    rows: list[Row] = []
    panels = []
    for constellation, survey in _surveys(study).items():
        rtt_ms = 2 * store.readings(survey).of(SHORTEST, "delay_ms")
        routed = ~np.isnan(rtt_ms)
        all_km = np.broadcast_to(distance_km, rtt_ms.shape)[routed]
        swing_ms = np.fmax.reduce(rtt_ms) - np.fmin.reduce(rtt_ms)
        too_quick = rtt_ms < light_ms / FIBRE_SHARE_OF_C
        rows.append(
            {
                "Constellation": constellation,
                "Pairs": len(distance_km),
                "R² of a straight line": float(np.corrcoef(all_km, rtt_ms[routed])[0, 1] ** 2),
                "Round trip over light's, median": percentile(rtt_ms / light_ms, 50),
                "Round trip over light's, 95th percentile": percentile(rtt_ms / light_ms, 95),
                "A pair's longest less its shortest, median ms": percentile(swing_ms, 50),
                "Quicker than 2/3 c allows, %": percent(too_quick.sum(), routed.sum()),
            }
        )
        cloud = Series("A pair, at t = 0", distance_km.tolist(), rtt_ms[0].tolist(), shape="cloud")
        panels.append(Panel(constellation, [cloud, *bounds]))
    note = "The paper gives no number: it finds that the relation is not linear."
    axes = "Great-circle distance (km)", "Round trip (ms)"
    return Findings(
        f"Every pair of {study.distance_cities} cities ({CITY_RULE}), by the shortest path between"
        f" their nearest satellites, at {sampling(2 * study.coarse_stride, study)}."
        " No risk area or planner takes part.",
        [
            Table.of("distance", "How well distance predicts delay", "simulated", rows, note),
            Chart("distance-rtt", "Round trip against distance", "simulated", *axes, panels),
        ],
    )


EXPERIMENT = Experiment(
    "distance", "Round trip against distance", _findings, lambda study: [*_surveys(study).values()]
)
