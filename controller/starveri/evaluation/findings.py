"""What an experiment hands to the report: tables and charts as plain values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from starveri.planning.paths.graph import Floats

# Where our figures come from: real packets, the model of the network, or a formula.
Kind = Literal["measured", "simulated", "computed"]
Cell = str | int | float | None  # None and NaN are "no figure"

_CURVE_POINTS = 401


@dataclass(frozen=True)
class Table:
    name: str  # of its file
    title: str
    kind: Kind
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""


@dataclass(frozen=True)
class Series:
    """Within a chart, one `colour` is one scheme and one `dash` is one variant of it."""

    label: str
    x: Sequence[float] | Sequence[str]
    y: Sequence[float]
    colour: int = 0
    dash: int = 0
    shape: Literal["curve", "marked", "cloud", "bars"] = "marked"


@dataclass(frozen=True)
class Panel:
    title: str
    series: Sequence[Series]


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    kind: Kind
    x_label: str
    y_label: str
    panels: Sequence[Panel]
    x_ticks: Sequence[float] = ()  # given these, the axis is logarithmic, apart from a zero
    log_y: bool = False
    note: str = ""


@dataclass
class Findings:
    method: str
    parts: list[Table | Chart] = field(default_factory=list)


def known(values: Floats) -> Floats:
    kept: Floats = values[~np.isnan(values)]
    return kept


def mean(values: Floats) -> float:
    values = known(values)
    return float(values.mean()) if values.size else np.nan


def percentile(values: Floats, percent: float) -> float:
    values = known(values)
    return float(np.percentile(values, percent)) if values.size else np.nan


def column_means(values: Floats) -> Floats:
    """Each flow's mean over the steps at which it has a figure."""
    return np.array([mean(column) for column in values.T])


def percent(count: float, total: float) -> float:
    return float(100 * count / total) if total else np.nan


def distribution(label: str, values: Floats, colour: int, dash: int = 0) -> Series:
    """The cumulative share in percent, at evenly spaced shares."""
    values = known(values)
    shares = np.linspace(0, 100, _CURVE_POINTS if values.size else 0)
    x = np.percentile(values, shares, method="inverted_cdf") if values.size else shares
    return Series(label, x.tolist(), shares.tolist(), colour, dash, "curve")
