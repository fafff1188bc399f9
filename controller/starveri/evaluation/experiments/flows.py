"""Round trip against the number of flows, live."""

import math

import numpy as np

from starveri.emulation.schemes import Scheme
from starveri.evaluation import paper
from starveri.evaluation.experiment import Comparison, Experiment
from starveri.evaluation.findings import Cell, Chart, Findings, Panel, Series, Table
from starveri.evaluation.live.timing import is_carried, time_under_load
from starveri.evaluation.live.trial import Record
from starveri.evaluation.statistics import mean, percent
from starveri.evaluation.store import Store
from starveri.evaluation.study import Study

_SCHEMES: dict[Scheme, str] = {"starveri": "StarVeri", "unverified": "No verification"}
_PAPERS_FLOWS = range(700, 1001)
_TRIALS = Comparison("many flows", _SCHEMES, time_under_load, lambda load: load.flow_counts)


def _figure(batch: Record, key: str) -> float:
    """None where no reply came, or where the path had changed and is no longer comparable."""
    return float(batch[key]) if batch[key] is not None and batch["same_path"] else math.nan


def _findings(study: Study, store: Store) -> Findings:
    findings = Findings(
        f"On {study.live_cases[0].name}, each flow is a ping process that sends once a second, and"
        " all share one path, with DRSA and the paper's threshold. The baseline forwards on that"
        " path with no agent. Only packets sent while every flow runs count, and round trips are"
        " of answered pings alone. One host emulates every link and node, so a round trip over"
        " the model's shows that host's load as well as the cost of verifying."
    )
    rows: list[list[Cell]] = []
    loaded_rows: list[list[Cell]] = []
    panels = []
    for relays, ours, base in _TRIALS.records(study, store):
        added_ms: dict[int, float] = {}
        for both in zip(ours["batches"], base["batches"], strict=True):
            row: list[Cell] = [relays, both[0]["flows"], _figure(both[0], "model_rtt_ms")]
            row += [_figure(batch, "median_rtt_ms") for batch in both]
            rows.append([*row, *(percent(batch["answered"], batch["sent"]) for batch in both)])
            if is_carried(*both):
                added_ms[both[0]["flows"]] = both[0]["mean_rtt_ms"] - both[1]["mean_rtt_ms"]
        if added_ms:
            as_stated = np.array([ms for flows, ms in added_ms.items() if flows in _PAPERS_FLOWS])
            row = [relays, paper.LOADED_VERIFICATION_MS[relays], mean(as_stated)]
            loaded_rows.append([*row, max(added_ms), added_ms[max(added_ms)]])
        series = [
            Series(
                label,
                study.live_load.flow_counts,
                [
                    _figure(b, "median_rtt_ms") / _figure(b, "model_rtt_ms")
                    for b in record["batches"]
                ],
                colour,
            )
            for label, record, colour in zip(_SCHEMES.values(), (ours, base), (0, 7), strict=True)
        ]
        panels.append(Panel(f"Relays: {relays}; satellites: {ours['satellites']}", series))
    if loaded_rows:
        title = "What verifying adds to the mean round trip"
        columns = ["Relays", "Paper, from 700 to 1,000 flows, ms", "Ours, likewise, ms"]
        columns += ["Most flows that this host carried", "Added there, ms"]
        note = (
            "A load is carried if 99 % of pings are answered and the baseline's median is within"
            " 5 ms of the model. Past that, a difference would measure the host."
        )
        findings.parts.append(Table("flows-added", title, "measured", columns, loaded_rows, note))
    if rows:
        headings = ["Relays", "Flows", "Model, ms"]
        headings += [f"{label}: median, ms" for label in _SCHEMES.values()]
        headings += [f"{label}: answered, %" for label in _SCHEMES.values()]
        note = "A dash is a batch with no reply, or one that began after the path had changed."
        axes = "Flows", "Median round trip over the model's (ratio)"
        findings.parts += [
            Table("flows", "Round trips", "measured", headings, rows, note),
            Chart("flows-rtt", "Round trip against flows", "measured", *axes, panels),
        ]
    return findings


EXPERIMENT = Experiment(
    "flows", "Round trip against the number of flows", _findings, trials=_TRIALS.trials
)
