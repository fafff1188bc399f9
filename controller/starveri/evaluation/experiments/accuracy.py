"""False positives and negatives of StarVeri, simulated and live, and of Alibi Routing."""

from functools import partial
from itertools import product

import numpy as np

from starveri.evaluation import paper
from starveri.evaluation.baselines.alibi_survey import alibi_routes
from starveri.evaluation.experiment import Experiment, sampling
from starveri.evaluation.experiments import accuracy_alibi
from starveri.evaluation.findings import Cell, Chart, Findings, Panel, Row, Series, Table
from starveri.evaluation.live.hijacking import hijack_live
from starveri.evaluation.live.trial import Trial
from starveri.evaluation.statistics import missed_percent, percent
from starveri.evaluation.store import Readings, Store
from starveri.evaluation.study import METHODS, Case, Method, Study
from starveri.evaluation.survey import Survey
from starveri.simulation.verdicts import ATTACKS, diverted_leg, is_late, queueing_ms, random_source

JITTERS_MS = (0.0, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)
HONEST = "honest"

Errors = dict[str, list[float]]  # percent at each jitter: for HONEST, and for each attack


def error_rates(readings: Readings, method: Method, random: np.random.Generator) -> Errors:
    """One packet for each pair and step, and one more under each attack."""
    of = partial(readings.of, method.routing())
    leg_ms, threshold_ms, links = of("leg_ms"), of("threshold_ms"), of("links")
    planned = ~np.isnan(of("delay_ms"))
    detours = {attack: (of(f"{attack}_ms"), of(f"{attack}_links")) for attack in ATTACKS}
    errors: Errors = {traffic: [] for traffic in (HONEST, *ATTACKS)}
    for jitter_ms in JITTERS_MS:
        base_ms = leg_ms
        if method.threshold == "paper":  # a probe goes there and back, and queues too
            base_ms = leg_ms + queueing_ms(random, 2 * links, jitter_ms) / 2
        honest_ms = leg_ms + queueing_ms(random, links, jitter_ms)
        rejected = is_late(honest_ms, base_ms, threshold_ms).any(axis=-1)
        errors[HONEST].append(percent(rejected.sum(), planned.sum()))
        for attack, (extra_ms, detour_links) in detours.items():
            diverted = diverted_leg(attack, extra_ms, leg_ms, threshold_ms)
            detour_ms = leg_ms + extra_ms + queueing_ms(random, detour_links, jitter_ms)
            late = is_late(np.where(diverted, detour_ms, honest_ms), base_ms, threshold_ms)
            errors[attack].append(missed_percent(diverted, late))
    return errors


def _surveys(study: Study) -> list[Survey]:
    return [s for c in study.cases for s in (study.attacks(c), alibi_routes(study, c).survey)]


def _trial(study: Study, case: Case, method: Method) -> Trial:
    load = study.live_load.attacked_flows, study.live_load.pings
    name = f"hijacks: {case.name}; {method.label}"
    return Trial(name, repr((load, case.scenario)), partial(hijack_live, case, method, *load))


def _live_table(study: Study, store: Store) -> list[Table]:
    rows: list[Row] = []
    for case, method in product(study.live_cases, METHODS):
        if record := store.record(_trial(study, case, method).identity):
            row: Row = {"Case": case.name, "Method": method.label}
            row["Honest, rejected"] = "{rejected} of {judged}".format_map(record[HONEST])
            rounds = [record[attack] for attack in ATTACKS]
            for attack, counts in zip(ATTACKS, rounds, strict=True):
                row[f"{attack}, paths missed"] = "{missed_paths} of {paths}".format_map(counts)
                row[f"{attack}, accepted"] = "{missed} of {entered_risk}".format_map(counts)
                row[f"{attack}, accepted in simulation"] = counts["predicted_missed"]
            agreed, total = (sum(r[key] for r in rounds) for key in ("agreed", "entered_risk"))
            rows.append(row | {"Verdicts on which both agree, %": percent(agreed, total)})
    note = (
        f"{study.live_load.attacked_flows} pairs send {study.live_load.pings} pings in each round."
        " One path's packets mostly share a fate, so paths, not packets, are the trials."
        " A packet counts as hijacked once it is seen on a risk satellite. The only jitter is the"
        " host's own. The simulated columns judge the same pairs at the same steps, with none."
        " Under the paper's threshold the cheapest hijack-and-return ties with the limit. The"
        " simulation counts a tie as caught; live, microseconds in the latest probe decide it."
    )
    title = "StarVeri's errors, live"
    return [Table.of("accuracy-live", title, "measured", rows, note)] if rows else []


def _findings(study: Study, store: Store) -> Findings:
    rows: list[list[Cell]] = []
    panels: dict[str, list[Panel]] = {traffic: [] for traffic in (HONEST, *ATTACKS)}
    for case in study.cases:
        readings = store.readings(study.attacks(case))
        errors = {
            method.label: error_rates(
                readings, method, random_source(study.seed, case.name, method)
            )
            for method in METHODS
        }
        for traffic in panels:
            for jitter_ms in (0.0, 1.0):
                ours = [errors[m.label][traffic][JITTERS_MS.index(jitter_ms)] for m in METHODS]
                error = "honest, rejected" if traffic == HONEST else f"{traffic}, accepted"
                theirs = None if jitter_ms else paper.STARVERI_ERROR_PERCENT
                rows.append([case.name, error, jitter_ms, theirs, *ours])
        alibi_errors = accuracy_alibi.error_rates(study, case, store, JITTERS_MS)
        for traffic, of_traffic in panels.items():
            series = [
                Series(method.label, JITTERS_MS, errors[method.label][traffic], colour)
                for colour, method in enumerate(METHODS)
            ]
            series += [
                Series(f"Alibi, f = 0, at {speed}", JITTERS_MS, rates[traffic], 2, dash)
                for dash, (speed, rates) in enumerate(alibi_errors.items())
            ]
            of_traffic.append(Panel(case.name, series))
    headings = ["Case", "Packets", "Jitter, ms a link", "Paper, %"]
    headings += [f"{method.label}, %" for method in METHODS]
    charts = [
        Chart(
            f"accuracy-{traffic}",
            "False positives" if traffic == HONEST else f"False negatives under {traffic}",
            "simulated",
            "Mean wait at each link (ms)",
            "Honest packets rejected (%)" if traffic == HONEST else "Hijacked packets accepted (%)",
            of_traffic,
            x_ticks=JITTERS_MS,
        )
        for traffic, of_traffic in panels.items()
    ]
    return Findings(
        f"Every pair at {sampling(study.coarse_stride, study)}, with theta = 1. A hijack takes the"
        " cheapest path through a risk satellite, by any link or place, and rejoins the path"
        " anywhere; hijack-and-return goes out and comes back the same way, which is the detour"
        " that the paper's threshold prices. Jitter is an exponential wait at every link, for"
        " packets and probes alike."
        " Alibi's hijacker diverts one direction of one leg.",
        [
            Table("accuracy", "StarVeri's errors", "simulated", headings, rows),
            *_live_table(study, store),
            *charts,
            *accuracy_alibi.unattacked(study, store),
        ],
    )


EXPERIMENT = Experiment(
    "accuracy",
    "False positives and false negatives",
    _findings,
    _surveys,
    lambda study: [_trial(study, case, method) for case in study.live_cases for method in METHODS],
)
