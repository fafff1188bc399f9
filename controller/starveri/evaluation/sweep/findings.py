"""A sweep's table and its chart."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean
from typing import Any

from starveri.evaluation.findings import Cell, Chart, Panel, Row, Series, Table
from starveri.evaluation.sweep.combinations import Combination
from starveri.evaluation.sweep.variations import Value, Variation
from starveri.scenario.formats.names import printable
from starveri.simulation.summary import FlowSummary

Flows = Sequence[Sequence[FlowSummary]]  # of each combination

_PANELS = {
    "availability_percent": "Time with a plan and a link, %",
    "mean_delay_ms": "Propagation delay, ms",
    "mean_inflation_percent": "Delay over the shortest path's, %",
    "mean_relays": "Relays",
    "missed_detour_steps": "Steps with a missed detour",
    "honest_rejected_percent": "Honest packets rejected, %",
}
_LOSS_PANELS = {
    "lost_percent": "Honest packets lost, %",
    "mean_loss_burst_packets": "Packets in a burst of loss",
}
_COLOURS, _DASHES = 8, 3  # that a chart has
_LONGEST_LABEL = 24
_LOGARITHMIC_FROM = 50  # the ratio of the greatest value to the least that is above 0


def sweep_table(
    variations: Sequence[Variation], combinations: Sequence[Combination], flows: Flows
) -> Table:
    statuses = sorted({status for own in flows for flow in own for status in flow.refused_steps})
    rows: list[Row] = []
    for combination, own in zip(combinations, flows, strict=True):
        settings: Row = {
            variation.key: value.parsed if value.is_number else value.text
            for variation, value in zip(variations, combination.values, strict=True)
        }
        for index, flow in enumerate(own):
            row: Row = {**settings, "flow": index, "src": flow.src, "dst": flow.dst}
            row["steps"] = combination.steps
            row |= {name: cell for name, cell in asdict(flow).items() if not isinstance(cell, dict)}
            for status in statuses:
                row[f"{status.replace('-', '_')}_steps"] = flow.refused_steps.get(status, 0)
            rows.append(row)
    return Table.of("sweep", "Sweep", "simulated", rows)


def sweep_chart(
    variations: Sequence[Variation], combinations: Sequence[Combination], flows: Flows
) -> Chart:
    """The first key runs along the x axis. Each combination of the others is a line."""
    along = variations[0]
    others = {i: other for i, other in enumerate(variations) if i and len(other.values) > 1}
    is_numeric = all(value.is_number for value in along.values)
    order = [*range(len(along.values))]
    if is_numeric:
        order.sort(key=lambda index: along.values[index].parsed)
    x: list[Any] = [
        along.values[i].parsed if is_numeric else _short(along.values[i].text) for i in order
    ]
    lines = len(combinations) // len(along.values)
    shown = min(lines, _COLOURS * _DASHES)
    # Where the last of several other keys has few values, they are the dashes of one colour.
    dashes = len(others[max(others)].values) if len(others) > 1 else 1
    is_grouped = dashes <= _DASHES and lines <= _COLOURS * dashes

    def series(column: str, line: int) -> Series:
        y = [_mean([getattr(flow, column) for flow in flows[i * lines + line]]) for i in order]
        colour, dash = divmod(line, dashes) if is_grouped else divmod(line, _COLOURS)[::-1]
        label = _label([*others.values()], [combinations[line].values[i] for i in others])
        return Series(label, x, y, colour, dash, "marked" if is_numeric else "bars")

    has_losses = any(flow.lost_percent for own in flows for flow in own)
    panels = [
        Panel("", [series(column, line) for line in range(shown)], y_label)
        for column, y_label in (_PANELS | _LOSS_PANELS if has_losses else _PANELS).items()
    ]
    title = f"{_short(combinations[0].scenario.name, 60)}: means over the flows"
    note = ""
    if shown < lines:
        title += f", first {shown} of {lines:,} lines"
        note = f"the chart has room for {shown} of the {lines:,} lines. The table has them all."
    ticks = x if is_numeric and _is_logarithmic(x) else ()
    return Chart("sweep", title, "simulated", along.key, "", panels, ticks, note)


def _mean(cells: Sequence[Cell]) -> float:
    numbers = [cell for cell in cells if isinstance(cell, int | float)]
    return fmean(numbers) if numbers else math.nan


def _is_logarithmic(x: Sequence[float]) -> bool:
    above_zero = [value for value in x if value > 0]
    is_wide = len(above_zero) > 1 and above_zero[-1] >= _LOGARITHMIC_FROM * above_zero[0]
    return is_wide and x[0] >= 0 and len(x) <= 10  # each value is a tick


def _label(variations: Sequence[Variation], values: Sequence[Value]) -> str:
    names = [variation.key.rpartition(".")[2] for variation in variations]
    if len(set(names)) < len(names):
        names = [variation.key for variation in variations]
    return ", ".join(f"{n} = {_short(v.text)}" for n, v in zip(names, values, strict=True))


def _short(text: str, longest: int = _LONGEST_LABEL) -> str:
    """Both ends are kept, as files and tables often differ only at one. `$` would begin maths."""
    if len(text) > longest:
        text = f"{text[: longest // 2 - 1]}\u2026{text[-longest // 2 :]}"
    return printable(text).replace("$", r"\$")
