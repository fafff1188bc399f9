"""One instant as a figure for a paper."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator

from starveri.constellation.earth import Floats
from starveri.constellation.snapshot import Snapshot
from starveri.planning.plan import Plan
from starveri.report.charts import encoded
from starveri.report.map.arcs import WORLD, Window, arcs, line_through, window_around
from starveri.report.map.records import network_record
from starveri.report.map.world import area_rings
from starveri.scenario.atlas.countries import countries
from starveri.scenario.model import Scenario

_WIDTH_IN = 7.16  # both columns of an IEEE page
# Okabe and Ito's colours. Flows also differ in their dashes, for print in grey.
_RISK, _NLRP = "#d55e00", "#cc79a7"
_FLOW_STYLES = (
    ("#0072b2", "-"),
    ("#009e73", (0, (5, 1.2))),
    ("#000000", (0, (4, 1, 1, 1))),
    ("#e69f00", (0, (2, 1))),
    ("#56b4e9", (0, (8, 1.2))),
)
_MOST_NAMED_PLACES = 16
_STYLE: Any = {
    "font.size": 8,
    "axes.linewidth": 0.5,
    "text.parse_math": False,  # names are text, dollar signs included
    "text.usetex": False,
}
_RISK_MARK: Any = {"marker": "^", "ms": 6.5, "mfc": _RISK, "mec": "white", "mew": 0.5, "ls": ""}
_RELAY_MARK: Any = {"marker": "D", "ms": 5, "mfc": "white", "mew": 1.3, "ls": ""}
_STATION_MARK: Any = {"marker": "s", "ms": 3, "mfc": "white", "mec": "gray", "mew": 0.8, "ls": ""}
_AREA_PAINT: Any = {"facecolor": (_RISK, 0.25), "edgecolor": _RISK, "lw": 0.7}
_NLRP_LINE: Any = {"color": _NLRP, "lw": 1.4, "ls": (0, (1, 1))}


def map_picture(
    scenario: Scenario,
    snapshot: Snapshot,
    plans: Sequence[Plan],
    file_format: str = "png",
    whole_world: bool = False,
) -> bytes:
    """The bytes of a PNG, SVG or PDF file."""
    with matplotlib.rc_context(_STYLE):
        figure = map_figure(scenario, snapshot, plans, whole_world)
        return encoded(figure, file_format, dpi=250, bbox_inches="tight", pad_inches=0.03)


def map_figure(
    scenario: Scenario, snapshot: Snapshot, plans: Sequence[Plan], whole_world: bool = False
) -> Figure:
    """Its one axes are in degrees. Longitudes pass 180 where the view crosses that meridian."""
    satellites = np.column_stack([snapshot.lon_deg, snapshot.lat_deg])
    tracks = [_track(plan, satellites) for plan in plans]
    areas = [area_rings(area) for area in scenario.risk_areas]
    outlines = network_record(snapshot, scenario)["nlrps"]
    frames = [line_through(satellites[[*ring, ring[0]]]) for ring in outlines if ring]
    shown = [*tracks, *frames, *(ring for rings in areas for ring in rings)]
    window = WORLD if whole_world or not plans else window_around(np.vstack(shown))

    figure = Figure(figsize=(_WIDTH_IN, _WIDTH_IN))
    axes = figure.add_axes((0.06, 0, 0.93, 1))
    _draw_ground(axes, window, areas)
    _draw_constellation(axes, window, snapshot, satellites)
    for line in window.copies(frames):
        axes.plot(*line.T, **_NLRP_LINE)
    key = _draw_flows(axes, window, plans, tracks, satellites)
    axes.plot(*window.near(satellites[list(snapshot.risk_satellites)]).T, **_RISK_MARK, zorder=4)
    _draw_places(axes, window, plans)
    if any(plan.relays for plan in plans):
        key.append(Line2D([], [], mec="black", label="relay", **_RELAY_MARK))
    if scenario.relay_stations:
        stations = window.near(satellites[scenario.satellite_count :])
        axes.plot(*stations.T, **_STATION_MARK, zorder=2.5)
        key.append(Line2D([], [], label="relay station", **_STATION_MARK))
    if areas:
        at_risk = "risk satellite or station" if scenario.relay_stations else "risk satellite"
        key.append(Patch(label="risk area", **_AREA_PAINT))
        key.append(Line2D([], [], label=at_risk, **_RISK_MARK))
    if frames:
        key.append(Line2D([], [], label="NLRP", **_NLRP_LINE))
    if key:
        legend = axes.legend(
            key,
            ["" for _ in key],
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=2.2,
            ncols=min(len(key), 4),
            frameon=False,
            handlelength=2.6,
            columnspacing=1.4,
        )
        for text, handle in zip(legend.get_texts(), key, strict=True):
            text.set_text(str(handle.get_label()))  # a legend would drop a name such as "_lab"
    return figure


def _track(plan: Plan, satellites: Floats) -> Floats:
    src, dst = ([place.lon_deg, place.lat_deg] for place in (plan.flow.src, plan.flow.dst))
    points = np.vstack([src, satellites[list(plan.path)], dst])
    return line_through(points) if plan.ok else points


def _draw_ground(axes: Axes, window: Window, areas: list[list[Floats]]) -> None:
    outlines = shapely.simplify([country.outline() for country in countries()], window.width / 3000)
    # The largest first, so that no country hides one that it encloses.
    polygons = sorted(shapely.get_parts(outlines), key=lambda polygon: -polygon.area)
    land = window.copies([np.array(polygon.exterior.coords) for polygon in polygons])
    axes.add_collection(PolyCollection(land, facecolors="#ecebe6", edgecolors="#b9b7ae", lw=0.3))
    for rings in areas:
        paths = [Path(ring, closed=True) for ring in window.copies(rings)]
        axes.add_patch(PathPatch(Path.make_compound_path(*paths), **_AREA_PAINT))
    axes.set(xlim=(window.west, window.east), ylim=(window.south, window.north), aspect="equal")
    for axis, sides in ((axes.xaxis, "EW"), (axes.yaxis, "NS")):
        axis.set_major_locator(MaxNLocator(8 if sides == "EW" else 6, steps=[1, 1.5, 2, 3, 6, 10]))
        axis.set_major_formatter(FuncFormatter(lambda deg, _, sides=sides: _angle(deg, sides)))
    axes.tick_params(length=2, width=0.5, labelsize=7)


def _angle(degrees: float, sides: str) -> str:
    degrees = (degrees + 180) % 360 - 180
    return f"{abs(degrees):g}°{sides[int(degrees < 0)] if degrees % 180 else ''}"


def _draw_constellation(axes: Axes, window: Window, snapshot: Snapshot, satellites: Floats) -> None:
    a, b = snapshot.layout.link_ends[snapshot.link_up].T
    links = window.copies(list(arcs(satellites[a], satellites[b])))
    spacing = np.sqrt(360 * 120 / len(satellites)) / window.width  # as a share of the width
    alpha, dot_pt = np.clip(spacing * 7, 0.15, 0.5), np.clip(spacing * 35, 0.8, 2.8)
    axes.add_collection(LineCollection(links, colors="#7f96b2", lw=0.3, alpha=alpha))
    axes.plot(*window.near(satellites).T, "o", ms=dot_pt, mew=0, color="#7487a0")


def _draw_flows(
    axes: Axes, window: Window, plans: Sequence[Plan], tracks: list[Floats], satellites: Floats
) -> list[Line2D | Patch]:
    """Returns their entries for the legend. Too many to tell apart are drawn alike."""
    is_crowd = len(plans) > len(_FLOW_STYLES)
    styles = cycle(_FLOW_STYLES[:1] if is_crowd else _FLOW_STYLES)
    key: list[Line2D | Patch] = []
    for plan, track, (colour, dashes) in zip(plans, tracks, styles, strict=False):
        style: Any = {"color": colour, "ls": dashes, "lw": 0.5 if is_crowd else 1.5}
        name = f"{plan.flow.src.name} → {plan.flow.dst.name}"
        needs = f"\nneeds {plan.concessions}".replace(", ", ",\n") if plan.concessions else ""
        if plan.ok:
            for line in window.copies([track]):
                axes.plot(*line.T, **style, gid="path")
            hops, relays = (window.near(satellites[list(s)]) for s in (plan.path, plan.relays))
            axes.plot(*hops.T, "o", ms=1.5 if is_crowd else 3.2, mew=0, color=colour)
            size = {"ms": 2.5, "mew": 0.6} if is_crowd else {}
            axes.plot(*relays.T, mec=colour, zorder=3, **_RELAY_MARK | size)
        key.append(
            Line2D([], [], label=name + needs, **style)
            if plan.ok
            else Line2D([], [], label=f"{name}: no plan", ls="")
        )
    if is_crowd:
        planned = f"paths of {sum(plan.ok for plan in plans)} of {len(plans)} flows"
        return [Line2D([], [], label=planned, **style)]
    return key


def _draw_places(axes: Axes, window: Window, plans: Sequence[Plan]) -> None:
    places = list(dict.fromkeys(end for plan in plans for end in (plan.flow.src, plan.flow.dst)))
    points = window.near(np.array([[p.lon_deg, p.lat_deg] for p in places]).reshape(-1, 2))
    is_crowd = len(places) > _MOST_NAMED_PLACES
    axes.plot(
        *points.T, "s", ms=2 if is_crowd else 4.5, mfc="black", mec="white", mew=0.5, zorder=5
    )
    for place, point in zip(() if is_crowd else places, points, strict=False):
        # A name goes on the side away from the nearest other place.
        away = point - points[np.argsort(np.hypot(*(points - point).T))[1]]
        axes.annotate(
            place.name,
            tuple(point),
            xytext=(0, 5 if away[1] >= 0 else -5),
            textcoords="offset points",
            ha="center",
            va="bottom" if away[1] >= 0 else "top",
            weight="bold",
            path_effects=[withStroke(linewidth=2, foreground="white")],
            zorder=6,
        )
