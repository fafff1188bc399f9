"""All schemes side by side, live: their costs, and every attack on each."""

from functools import partial

from starveri.emulation.attacks.catalogue import ATTACKS
from starveri.evaluation import paper
from starveri.evaluation.baselines.headers import SCHEMES, wire_bytes
from starveri.evaluation.experiment import Experiment
from starveri.evaluation.findings import Chart, Findings, Panel, Row, Series, Table
from starveri.evaluation.live import comparing
from starveri.evaluation.live.trial import Trial
from starveri.evaluation.store import Store
from starveri.evaluation.study import DRSA, OPTIMAL, Study

_COLOURS = {"StarVeri": 0, "EPIC": 3, "OPT": 4, "ICING": 5}
_COLUMNS = {
    "Unverified": ("unverified", OPTIMAL),
    "Alibi": ("alibi", OPTIMAL),
    "EPIC": ("epic", OPTIMAL),
    "OPT": ("opt", OPTIMAL),
    "ICING": ("icing", OPTIMAL),
    "StarVeri, paper's limits": ("starveri", DRSA),
    "Ours": ("starveri", OPTIMAL),
}


def _cost_trials(study: Study) -> dict[tuple[int, str], Trial]:
    case = study.live_cases[0]
    return {
        (hops, label): Trial(
            f"cost: {case.name}; {label}; hops: {hops}",
            repr(case.scenario),
            partial(comparing.cost, case, label.lower(), hops),
        )
        for hops in study.live_load.compared_hops
        for label in SCHEMES
    }


def _attack_trials(study: Study) -> dict[str, Trial]:
    case, kinds = study.live_cases[0], study.live_load.attacks
    kinds = tuple(kind for kind in ATTACKS if kind != "advertise") if kinds is None else kinds
    return {
        label: Trial(
            f"every attack: {case.name}; {label}",
            repr((case.scenario, kinds, study.stations)),
            partial(comparing.outcomes, case, *column, study.stations, kinds),
        )
        for label, column in (_COLUMNS.items() if kinds else ())
    }


def _costs(study: Study, store: Store) -> Findings:
    findings = Findings(
        f"On {study.live_cases[0].name}, every scheme takes the same DRSA path, in"
        " Python and with the same HMAC. The time is the agents' for one packet of"
        f" {comparing.PAYLOAD_BYTES:,} bytes, summed over all nodes. For goodput the uplink has"
        f" {comparing.LINK_MBPS} Mbit/s, and one cubic connection sends packets with that payload"
        f" for {comparing.TCP_S} s."
    )
    found = {key: r for key, t in _cost_trials(study).items() if (r := store.record(t.identity))}
    rows: list[Row] = []
    for (hops, label), record in found.items():
        ours, theirs = found.get((hops, "StarVeri")), record["goodput_mbps"]
        is_compared = ours and theirs and label != "StarVeri"
        rows.append(
            {
                "Satellites": record["satellites"],
                "Relays": record["relays"],
                "Scheme": label,
                "Header, bytes": wire_bytes(label, record["satellites"], record["relays"]),
                "Time for a packet, µs": round(record["packet_us"]),
                "TCP goodput, kbit/s": 1000 * theirs,
                "StarVeri's gain, %": 100 * (ours["goodput_mbps"] / theirs - 1)
                if ours and is_compared
                else None,
                "The paper's gain, %": paper.GOODPUT_GAIN_PERCENT.get(label)
                if hops == 30
                else None,
            }
        )
    if rows:
        findings.parts.append(Table.of("schemes-cost", "What each scheme costs", "measured", rows))
        findings.parts += [
            _chart("schemes-goodput", "TCP goodput, kbit/s", rows),
            _chart("schemes-time", "Time for a packet, µs", rows),
        ]
    return findings


def _chart(name: str, heading: str, rows: list[Row]) -> Chart:
    series = []
    for label, colour in _COLOURS.items():
        x, y = (
            [float(r[key] or 0) for r in rows if r["Scheme"] == label]
            for key in ("Satellites", heading)
        )
        series.append(Series(label, x, y, colour))
    title = heading.partition(",")[0]
    return Chart(name, title, "measured", "Satellites on the path", heading, [Panel("", series)])


def _matrix(study: Study, store: Store) -> Findings:
    findings = Findings(
        f"On {study.live_cases[0].name}, one flow sends {comparing.PINGS} pings under each attack,"
        " and the destination's kernel counts those that arrive. For replay it counts the second"
        " copies. The hop-by-hop schemes and the unverified packets take our plan's path, and Alibi"
        " and DRSA their own. The attacker lets every node stamp that lies on its walk. advertise"
        " needs routing daemons, of which a whole shell would starve the host."
    )
    found = {key: r for key, t in _attack_trials(study).items() if (r := store.record(t.identity))}
    if found:
        first = next(iter(found.values()))
        rows: list[Row] = [
            {"Attack": kind} | {label: record["cells"][kind] for label, record in found.items()}
            for kind in first["cells"]
        ]
        title = f"Every scheme under every attack, from {first['flow']}"
        note = (
            "Where a scheme rejects honest packets, in the first row, its other rejections say"
            " nothing. The hop-by-hop schemes need no clock and no margin, so jitter costs them no"
            " packet and a place near risk no plan."
        )
        findings.parts.append(Table.of("attack-matrix", title, "measured", rows, note))
    return findings


COSTS = Experiment(
    "schemes", "The schemes' costs", _costs, trials=lambda study: [*_cost_trials(study).values()]
)
MATRIX = Experiment(
    "attacks",
    "Every scheme under every attack",
    _matrix,
    trials=lambda study: [*_attack_trials(study).values()],
)
