"""Alibi Routing's errors: when nobody attacks, as in the paper, and under our hijacks."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from starveri.evaluation import paper
from starveri.evaluation.baselines.alibi_survey import FACTORS, alibi_routes
from starveri.evaluation.findings import Chart, Panel, Row, Table
from starveri.evaluation.statistics import column_means, distribution, mean, percent
from starveri.evaluation.store import Store
from starveri.evaluation.study import Case, Study
from starveri.planning.alibi import FIBRE_SHARE_OF_C, has_alibi
from starveri.planning.paths.graph import Floats
from starveri.simulation.verdicts import ATTACKS, cheapest_leg, queueing_ms, random_source

SPEEDS = {"2/3 c": FIBRE_SHARE_OF_C, "c": 1.0}


def error_rates(
    study: Study, case: Case, store: Store, jitters_ms: Sequence[float]
) -> dict[str, dict[str, list[float]]]:
    """At f = 0: by assumed speed, then for "honest" and each attack, a percentage a jitter."""
    routes = alibi_routes(study, case)
    of = partial(routes.of_legs, store.readings(routes.survey), 0.0)
    random = random_source(study.seed, case.name, "alibi")
    leg_ms, links, through_km = of("delay_ms"), of("satellites") + 1, routes.through_km(0.0)
    routed = ~np.isnan(leg_ms).any(axis=-1)
    clean = (of("meets_risk") == 0).all(axis=-1)
    # For each kind of traffic: which packets count, and the delay and links that it adds to a leg.
    traffics = {"honest": (clean, np.zeros_like(leg_ms), np.zeros_like(leg_ms))}
    for attack in ATTACKS:
        extra_ms, more_links = of(f"{attack}_ms"), of(f"{attack}_links") - of("links")
        diverted = cheapest_leg(extra_ms.reshape(*routed.shape, 2 * extra_ms.shape[-1]))
        by_leg = diverted.reshape(extra_ms.shape)
        added_ms, added_links = (np.where(by_leg, a, 0).sum(-1) for a in (extra_ms, more_links))
        traffics[attack] = routed & diverted.any(axis=-1), added_ms, added_links
    rates: dict[str, dict[str, list[float]]] = {s: {t: [] for t in traffics} for s in SPEEDS}
    for jitter_ms, (traffic, (counted, added_ms, added_links)) in product(
        jitters_ms, traffics.items()
    ):
        rtt_ms = 2 * leg_ms + added_ms + queueing_ms(random, 2 * links + added_links, jitter_ms)
        for speed, share in SPEEDS.items():
            accepted = has_alibi(rtt_ms, through_km, 0.0, share).all(axis=-1)
            wrong = ~accepted if traffic == "honest" else accepted
            rates[speed][traffic].append(percent((wrong & counted).sum(), counted.sum()))
    return rates


def _wrong_steps(
    study: Study, case: Case, store: Store, f: float, share: float, link_share: float = 1.0
) -> tuple[Floats, Floats, Floats]:
    """100 where a step is a false positive, a false negative, and over the area; else 0."""
    routes = alibi_routes(study, case)
    of = partial(routes.of_legs, store.readings(routes.survey), f)
    rtt_ms = 2 * of("delay_ms") / link_share
    accepted = has_alibi(rtt_ms, routes.through_km(f), f, share).all(axis=-1)
    entered = (of("meets_risk") == 1).any(axis=-1)
    hundred = np.where(np.isnan(rtt_ms).any(axis=-1), np.nan, 100.0)
    return hundred * (~accepted & ~entered), hundred * (accepted & entered), hundred * entered


def unattacked(study: Study, store: Store) -> list[Table | Chart]:
    rows: list[Row] = []
    panels = []
    for case in study.cases:
        series = []
        for f, (dash, (speed, share)) in product(FACTORS, enumerate(SPEEDS.items())):
            positives, negatives, entered = _wrong_steps(study, case, store, f, share)
            slow = _wrong_steps(study, case, store, f, share, paper.STARRYNET_SHARE_OF_C)
            rows.append(
                {
                    "Case": case.name,
                    "f": f,
                    "Assumed top speed": speed,
                    "Paper's false positives, %": paper.ALIBI_FALSE_POSITIVE_PERCENT.get(case.area),
                    "False positives, %": mean(positives),
                    "Paper's false negatives, %": paper.ALIBI_FALSE_NEGATIVE_PERCENT.get(case.area),
                    "False negatives, %": mean(negatives),
                    "Path meets the area, %": mean(entered),
                    "False positives with StarryNet's delays, %": mean(slow[0]),
                    "False negatives with StarryNet's delays, %": mean(slow[1]),
                }
            )
            if f == 0:
                series += [
                    distribution(f"False positives, at {speed}", column_means(positives), 2, dash),
                    distribution(f"False negatives, at {speed}", column_means(negatives), 3, dash),
                ]
        panels.append(Panel(case.name, series))
    note = (
        "Shares of all steps, over the pairs that have a relay, as the paper defines them. A leg"
        " passes when (1 + f) times its round trip is less than a round trip through the area at"
        " the assumed speed. The original assumes 2/3 c, which is no bound in space. The paper"
        " names neither its f nor its speed. Its emulator, StarryNet, moves signals at"
        f" {paper.STARRYNET_SHARE_OF_C} c."
    )
    axes = "A pair's share of steps in error (%)", "Pairs, cumulative (%)"
    return [
        Table.of("accuracy-alibi", "Alibi's errors with no attack", "simulated", rows, note),
        Chart("accuracy-alibi-pairs", "Alibi's errors by pair, f = 0", "simulated", *axes, panels),
    ]
