"""Verification delay against EPIC, live."""

from starveri.emulation.schemes import Scheme
from starveri.evaluation import paper
from starveri.evaluation.experiment import Comparison, Experiment
from starveri.evaluation.findings import Cell, Chart, Findings, Panel, Series, Table
from starveri.evaluation.live.timing import time_verification
from starveri.evaluation.store import Store
from starveri.evaluation.study import Study

_SCHEMES: dict[Scheme, str] = {"starveri": "StarVeri", "epic": "EPIC"}
_TRIALS = Comparison("verification delay", _SCHEMES, time_verification, lambda load: load.pings)


def _findings(study: Study, store: Store) -> Findings:
    findings = Findings(
        f"On {study.live_cases[0].name}, pings cross the DRSA path with that many relays that is"
        " nearest in length to the paper's. EPIC takes the same path, with a MAC checked on every"
        " satellite. The delay is the time that the agents spend on one packet, one way, summed"
        " over the source, the satellites and the destination. It depends on the number of relays,"
        " and not on the planner or the threshold."
    )
    rows: list[list[Cell]] = []
    paths = []
    bars: dict[tuple[str, int, int], list[float]] = {}
    for relays, ours, epic in _TRIALS.records(study, store):
        stated = [paper.VERIFICATION_US[scheme][relays] for scheme in _SCHEMES]
        measured = [round(record["verification_us"]) for record in (ours, epic)]
        row: list[Cell] = [relays, paper.TIMED_PATH_HOPS[relays], ours["satellites"]]
        row += [stated[0], measured[0], stated[1], measured[1]]
        row += [100 * (1 - starveri / other) for starveri, other in (stated, measured)]
        row += [round(record["on_satellites_us"]) for record in (ours, epic)]
        rows.append([*row, ours["rtt_ms"], epic["rtt_ms"]])
        paths.append(str(relays))
        for index, (name, colour) in enumerate(zip(_SCHEMES.values(), (0, 3), strict=True)):
            bars.setdefault((name, colour, 0), []).append(measured[index])
            bars.setdefault((f"{name}, in the paper", colour, 1), []).append(stated[index])
    if not rows:
        return findings
    headings = (
        "Relays",
        "Paper's hops",
        "Our satellites",
        "Paper's StarVeri, µs",
        "StarVeri, µs",
        "Paper's EPIC, µs",
        "EPIC, µs",
        "Paper's saving, %",
        "Saving, %",
        "StarVeri on satellites alone, µs",
        "EPIC on satellites alone, µs",
        "StarVeri's round trip, ms",
        "EPIC's round trip, ms",
    )
    series = [Series(label, paths, us, c, dash, "bars") for (label, c, dash), us in bars.items()]
    title, axes = "Verification delay", ("Relays", "Delay for one packet (µs)")
    findings.parts += [
        Table("verification", title, "measured", headings, rows),
        Chart("verification-delay", title, "measured", *axes, [Panel("", series)]),
    ]
    return findings


EXPERIMENT = Experiment(
    "verification", "Verification delay against EPIC", _findings, trials=_TRIALS.trials
)
