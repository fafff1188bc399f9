"""Sums up a survey's arrays, in which NaN is no figure."""

import numpy as np

from starveri.evaluation.findings import Series
from starveri.planning.paths.graph import Floats, Mask

_CURVE_POINTS = 401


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


def percent(count: float | np.integer, total: float | np.integer) -> float:
    return float(100 * count / total) if total else np.nan


def missed_percent(diverted: Mask, late: Mask) -> float:
    """Of the packets with a diverted leg, those with no late one. Legs lie along the last axis."""
    hijacked = diverted.any(axis=-1)
    return percent((hijacked & ~late.any(axis=-1)).sum(), hijacked.sum())


def distribution(label: str, values: Floats, colour: int, dash: int = 0) -> Series:
    """The cumulative share in percent, at evenly spaced shares."""
    values = known(values)
    shares = np.linspace(0, 100, _CURVE_POINTS if values.size else 0)
    x = np.percentile(values, shares, method="inverted_cdf") if values.size else shares
    return Series(label, x.tolist(), shares.tolist(), colour, dash, "curve")
