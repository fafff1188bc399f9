"""How often risk satellites, the NLRP and paths change, and how many relays plans need."""

import numpy as np

from starveri.evaluation import paper
from starveri.evaluation.experiment import Experiment, sampling
from starveri.evaluation.findings import Cell, Chart, Findings, Panel, Series, Table
from starveri.evaluation.statistics import column_means, distribution, mean
from starveri.evaluation.store import Store
from starveri.evaluation.study import METHODS, THETAS, Study
from starveri.evaluation.survey import Survey
from starveri.planning.paths.graph import Floats, Mask

_OF_NETWORK = {
    "Risk satellites": "risk_id",
    "NLRP": "nlrp_id",
    "NLRP, left and right": "nlrp_planes_id",
    "NLRP, top and bottom": "nlrp_slots_id",
}
_PERIODS = 6  # the paper counts changes in each 1,000 s of 6,000


def changed(ids: Floats) -> Mask:
    """Whether each step but the first differs from the one before. Having no plan is one state."""
    states = np.nan_to_num(ids, nan=-1.0)
    differs: Mask = states[1:] != states[:-1]
    return differs


def run_lengths(ids: Floats) -> Floats:
    """For how many steps each column keeps each of its values; the first and last are cut short."""
    columns = changed(ids.reshape(len(ids), -1)).T
    edges = [[0, *(column.nonzero()[0] + 1), len(ids)] for column in columns]
    return np.concatenate([np.diff(column) for column in edges]).astype(np.float64)


def _intervals(study: Study, store: Store) -> list[Table | Chart]:
    network_rows: list[list[Cell]] = []
    path_rows: list[list[Cell]] = []
    panels = []
    for case in study.cases:
        readings, key = store.readings(study.tracks(case)), (case.constellation, case.area)
        ids = {label: readings.network(field) for label, field in _OF_NETWORK.items()}
        risk_count = readings.network("risk_count")
        row: list[Cell] = [case.name, mean(risk_count), 100 * float((risk_count == 0).mean())]
        row += [mean(run_lengths(values)) for values in ids.values()]
        network_rows.append([*row, paper.NLRP_SLOTS_INTERVAL_S.get(key)])

        paths = [run_lengths(readings.of(method.routing(), "path_id")) for method in METHODS]
        row = [case.name, paper.PATH_INTERVAL_S.get(key), *map(mean, paths)]
        row += [paper.LONGEST_PATH_INTERVAL_S.get(key), *(int(path.max()) for path in paths)]
        row += [mean(run_lengths(readings.of(m.routing(), "relays_id"))) for m in METHODS]
        path_rows.append(row)

        period_s = study.tracked_steps // _PERIODS
        ends = [f"{period_s * (period + 1):,}" for period in range(_PERIODS)]
        series = []
        for colour, (label, values) in enumerate(ids.items(), 2):
            counts = [float(part.sum()) for part in np.array_split(changed(values), _PERIODS)]
            series.append(Series(label, ends, counts, colour, shape="bars"))
        panels.append(Panel(case.name, series))
    network_headings = ["Case", "Risk satellites, mean", "Steps with none, %"]
    network_headings += [*(f"{label}, s" for label in _OF_NETWORK), "Paper's top and bottom, s"]
    path_headings = ["Case", "Paper, s", *(f"{m.label}, s" for m in METHODS)]
    path_headings += ["Paper's longest, s", *(f"Longest: {m.label}, s" for m in METHODS)]
    path_headings += [f"Relays: {m.label}, s" for m in METHODS]
    titles = "Mean time between changes of risk", "Mean time between changes of path"
    axes = "End of the period (s)", "Changes in the period (count)"
    return [
        Table("changes-risk", titles[0], "simulated", network_headings, network_rows),
        Chart("changes-periods", "Changes of risk and of the NLRP", "simulated", *axes, panels),
        Table("changes-paths", titles[1], "simulated", path_headings, path_rows),
    ]


def _relay_shares(study: Study, store: Store) -> list[Table | Chart]:
    rows: list[list[Cell]] = []
    panels = []
    for case in study.cases:
        series = []
        for theta in THETAS:
            readings = store.readings(study.plans(case, theta))
            stated = paper.TWO_RELAYS_PERCENT.get((case.constellation, case.area, theta))
            row: list[Cell] = [case.name, theta, stated]
            for colour, method in enumerate(METHODS):
                relays = readings.of(method.routing(theta), "relays")
                for count in (0, 1, 2):
                    shares = np.where(
                        np.isnan(relays), np.nan, 100.0 * (np.minimum(relays, 2) == count)
                    )
                    row.append(mean(shares))
                    if theta == 1:
                        label = f"{method.label}, relays: {count}"
                        series.append(distribution(label, column_means(shares), colour, count))
            rows.append(row)
        panels.append(Panel(case.name, series))
    headings = ["Case", "θ", "Paper: 2, %"]
    headings += [f"{method.label}: {count}, %" for method in METHODS for count in (0, 1, 2)]
    title = "Share of time with 0, 1, and 2 or more relays"
    axes = "A pair's share of time (%)", "Pairs, cumulative (%)"
    return [
        Table("changes-relays", title, "simulated", headings, rows),
        Chart("changes-relays-pairs", f"{title}, θ = 1", "simulated", *axes, panels),
    ]


def _surveys(study: Study) -> list[Survey]:
    return [*map(study.tracks, study.cases), *study.all_plans()]


def _findings(study: Study, store: Store) -> Findings:
    tracked = len(study.tracks(study.cases[0]).scenario.flows)
    return Findings(
        f"Changes are counted over {study.tracked_steps:,} consecutive steps, with theta = 1,"
        f" for {tracked} pairs: one in {study.tracked_every} of the list. Relays are counted for"
        f" every pair: theta = 1 at {sampling(study.stride, study)}, the others at"
        f" {sampling(study.coarse_stride, study)}. With no risk satellite a plan has no relay.",
        [*_intervals(study, store), *_relay_shares(study, store)],
    )


EXPERIMENT = Experiment("changes", "Changes and relays", _findings, _surveys)
