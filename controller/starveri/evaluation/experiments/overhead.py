"""Header length and goodput."""

from starveri.evaluation import paper
from starveri.evaluation.baselines.headers import (
    SCHEMES,
    field_bytes,
    gain_percent,
    goodput_percent,
    wire_bytes,
)
from starveri.evaluation.experiment import Experiment
from starveri.evaluation.findings import Cell, Chart, Findings, Panel, Series, Table
from starveri.evaluation.store import Store
from starveri.evaluation.study import Study

_PAYLOADS_BYTES = (64, 128, 256, 512, 768, 1024)
_COLOURS = {"StarVeri": 0, "EPIC": 3, "OPT": 4, "ICING": 5}


def _lengths() -> Table:
    rows: list[list[Cell]] = [
        ["StarVeri", "any", n, field_bytes("StarVeri", 0, n), wire_bytes("StarVeri", 0, n)]
        for n in (0, 1, 2)
    ]
    rows += [
        [scheme, hops, None, field_bytes(scheme, hops), wire_bytes(scheme, hops)]
        for scheme in SCHEMES[1:]
        for hops in (10, 20, 30)
    ]
    headings = ("Scheme", "Hops", "Relays", "By the paper's formula, bytes", "On our wire, bytes")
    return Table("overhead-bytes", "Header length", "computed", headings, rows)


def _gains() -> Table:
    rows: list[list[Cell]] = []
    for scheme, stated in paper.GOODPUT_GAIN_PERCENT.items():
        by_formula = gain_percent(1024, field_bytes("StarVeri", 30), field_bytes(scheme, 30))
        ours, theirs = (wire_bytes(s, 30) for s in ("StarVeri", scheme))
        rows.append([scheme, stated, by_formula, gain_percent(1024, ours, theirs)])
    headings = ("Over", "Paper, %", "By the paper's formulas, %", "With our wire's bytes, %")
    title = "StarVeri's gain in goodput at 30 hops, 1,024 bytes and 2 relays"
    note = "On our wire ICING has one entry more than there are hops, for the destination."
    return Table("overhead-gain", title, "computed", headings, rows, note)


def _goodput(hops: int) -> Panel:
    series = []
    for scheme in SCHEMES:
        lengths = {
            scheme: field_bytes(scheme, hops),
            f"{scheme}, our wire": wire_bytes(scheme, hops),
        }
        for dash, (label, added) in enumerate(lengths.items()):
            ratios = [goodput_percent(payload, added) for payload in _PAYLOADS_BYTES]
            series.append(Series(label, _PAYLOADS_BYTES, ratios, _COLOURS[scheme], dash))
    return Panel(f"{hops} hops", series)


def _findings(study: Study, store: Store) -> Findings:
    axes = "Payload (bytes)", "Goodput ratio (%)"
    panels = [_goodput(hops) for hops in (20, 30)]
    return Findings(
        "Goodput is the payload's share of a packet with a 40-byte IPv6 header. Our wire's bytes"
        " are those of the layouts that the agents send: the fields, the hop-by-hop header around"
        " them, and padding to 8 bytes. Steering rides in the destination address and adds none."
        " The planner and the threshold change no byte.",
        [
            _lengths(),
            _gains(),
            Chart("overhead-goodput", "Goodput with 2 relays", "computed", *axes, panels),
        ],
    )


EXPERIMENT = Experiment("overhead", "Header length and goodput", _findings)
