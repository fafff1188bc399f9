"""Draws an experiment's chart."""

import io
import math
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from starveri.evaluation.findings import Chart, Panel
from starveri.report.fonts import add_fallback_fonts

# Okabe and Ito's colours, which colour-blind readers tell apart. Markers repeat the distinction.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#000000")
_MARKERS = "os^Dv<>x"
_DASHES = ("-", "--", ":")
_HATCHES = ("", "///", "...")
_MARKS_ON_A_CURVE = 0.25  # apart, as a share of the panel's diagonal
_LEGEND_LETTERS, _HANDLE_LETTERS = 150, 10  # the widths of a figure, and of a legend's line
_TICK_LETTERS = 48  # that fit side by side under a panel


def draw(chart: Chart) -> Figure:
    columns = len(chart.panels) if len(chart.panels) <= 3 else 2
    rows = math.ceil(len(chart.panels) / columns)
    figure = Figure(figsize=(9.5 if columns > 1 else 7, 2.9 * rows + 1), layout="constrained")
    shares_y = not any(panel.y_label for panel in chart.panels)
    grid = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=shares_y)
    entries: dict[str, Artist] = {}
    for axes, panel in zip(grid.flat, chart.panels, strict=False):
        _draw_panel(axes, panel)
        _set_axes(axes, chart)
        if panel.y_label:
            _set_own_y_axis(axes, panel.y_label)
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=_legend_columns([*entries]),
        frameon=False,
        handlelength=3,
        fontsize=9,
        title=f"{chart.title} ({chart.kind})",
    )
    return figure


def _legend_columns(labels: list[str]) -> int:
    wanted = {4: 4, 6: 2}.get(len(labels), min(len(labels), 3))
    fitting = _LEGEND_LETTERS // (max(map(len, labels), default=0) + _HANDLE_LETTERS)
    return max(min(wanted, fitting), 1)


def encoded(figure: Figure, kind: str, **options: Any) -> bytes:
    """The same figure gives the same bytes: no date, and no random ids."""
    content = io.BytesIO()
    metadata = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    # Publishers refuse the default Type 3 fonts, but only TrueType can be embedded otherwise.
    font_type = 42 if add_fallback_fonts(figure) else 3
    with matplotlib.rc_context({"svg.hashsalt": "starveri", "pdf.fonttype": font_type}):
        figure.savefig(content, format=kind, metadata=metadata, **options)
    return content.getvalue()


def _draw_panel(axes: Axes, panel: Panel) -> None:
    axes.set_title(panel.title, fontsize=10)
    for index, series in enumerate(panel.series):
        colour, marker, label = _COLOURS[series.colour], _MARKERS[series.colour], series.label
        if series.shape == "bars":
            width, groups = 0.8 / len(panel.series), np.arange(len(series.x))
            axes.bar(
                groups - 0.4 + width * (index + 0.5),
                series.y,
                0.92 * width,
                label=label,
                facecolor="white" if series.dash else colour,
                edgecolor=colour,
                hatch=_HATCHES[series.dash],
            )
            names = [*map(str, series.x)]
            axes.set_xticks(groups, names)
            if panel.y_label and len(names) * max(map(len, names)) > _TICK_LETTERS:
                axes.set_xticks(groups, names, rotation=30, ha="right", fontsize=8)
        elif series.shape == "cloud":
            axes.plot(series.x, series.y, ".", color=colour, markersize=3, alpha=0.5, label=label)
        else:
            is_marked = series.shape == "marked"
            axes.plot(
                series.x,
                series.y,
                label=label,
                color=colour,
                linestyle=_DASHES[series.dash],
                marker=marker if is_marked or len(series.x) > 2 else "",
                markevery=1 if is_marked else (0.04 * index, _MARKS_ON_A_CURVE),
                # Hollow and of unlike sizes, so that lines which coincide all show.
                markersize=max(7.5 - index, 4) if is_marked else 4,
                markerfacecolor="none",
                linewidth=1.4,
            )


def _set_own_y_axis(axes: Axes, label: str) -> None:
    """From zero, so that a small difference looks small."""
    axes.set_ylabel(label, fontsize=9)
    axes.tick_params(labelleft=True)
    top = axes.dataLim.y1 if axes.dataLim.y1 > 0 else 1.0
    axes.set_ylim(-0.04 * top, 1.08 * top)


def _set_axes(axes: Axes, chart: Chart) -> None:
    if ticks := chart.x_ticks:
        if min(ticks) > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=min(t for t in ticks if t > 0), linscale=0.4)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    axes.set_xlabel(chart.x_label, fontsize=9)
    axes.set_ylabel(chart.y_label, fontsize=9)
    axes.label_outer()
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
