"""A table's or a chart's numbers as CSV."""

import math
from collections.abc import Iterable, Sequence

from starveri.evaluation.findings import Cell, Chart, Table
from starveri.simulation.rows import text_cell


def csv_text(part: Table | Chart) -> str:
    if isinstance(part, Table):
        return _lines([part.headings, *part.rows])
    points = (
        (panel.title, series.label, x, y)
        for panel in part.panels
        for series in panel.series
        for x, y in zip(series.x, series.y, strict=True)
    )
    return _lines([("Panel", "Series", part.x_label, part.y_label), *points])  # type: ignore[list-item]


def _lines(rows: Iterable[Sequence[Cell]]) -> str:
    return "".join(",".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: Cell) -> str:
    if isinstance(value, str):
        return text_cell(value)
    return "" if value is None or math.isnan(value) else f"{value:.6g}"
