"""A table's or a chart's numbers as CSV."""

import math
from collections.abc import Iterable, Sequence

from starveri.evaluation.findings import Cell, Chart, Table
from starveri.simulation.rows import text_cell


def csv_text(part: Table | Chart, digits: int = 6) -> str:
    if isinstance(part, Table):
        return _lines([part.headings, *part.rows], digits)
    points = (
        (panel.title, series.label, x, y)
        for panel in part.panels
        for series in panel.series
        for x, y in zip(series.x, series.y, strict=True)
    )
    return _lines([("Panel", "Series", part.x_label, part.y_label), *points], digits)  # type: ignore[list-item]


def _lines(rows: Iterable[Sequence[Cell]], digits: int) -> str:
    return "".join(",".join(_cell(cell, digits) for cell in row) + "\n" for row in rows)


def _cell(value: Cell, digits: int) -> str:
    if isinstance(value, str):
        return text_cell(value)
    return "" if value is None or math.isnan(value) else f"{value:.{digits}g}"
