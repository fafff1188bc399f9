"""Draws docs/images/planning.png: both planners on one flow, and a detour under both thresholds.

python scripts/make_planning_picture.py
"""

from pathlib import Path

import numpy as np
import shapely
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from starveri.constellation.constellation import Constellation
from starveri.planning.detours import cheapest_detour
from starveri.planning.planner import plan_flows
from starveri.scenario.loading import load_scenario

SOURCE, TIME_S = "Lisbon", 108
BLUE, GREEN, RED, GREY = "#0072b2", "#009e73", "#d55e00", "#dddddd"


def planned(**rules):
    scenario = load_scenario("starlink-egypt", **rules)
    snapshot = Constellation(scenario).snapshot(TIME_S)
    flow = next(flow for flow in scenario.flows if flow.src.name == SOURCE)
    return scenario, snapshot, plan_flows(snapshot, [flow], scenario)[0]


def draw_map(axes, scenario, snapshot, drsa, optimal, detour):
    where = np.column_stack([snapshot.lon_deg, snapshot.lat_deg])
    links = where[snapshot.layout.link_ends[snapshot.link_up]]
    links = links[np.abs(links[:, 0, 0] - links[:, 1, 0]) < 180]
    axes.add_collection(LineCollection(links, colors=GREY, linewidths=0.4, zorder=0))
    for part in shapely.get_parts(scenario.risk_areas[0].shape):
        axes.fill(*part.exterior.xy, color=RED, alpha=0.2, linewidth=0)
    for plan, name, colour, width in ((drsa, "DRSA", BLUE, 5), (optimal, "optimal", GREEN, 2)):
        label = f"{name}: {plan.delay_ms:.1f} ms"
        axes.plot(*where[list(plan.path)].T, color=colour, linewidth=width, label=label)
        axes.plot(*where[list(plan.relays)].T, "D", color=colour, markeredgecolor="black", zorder=4)
    axes.plot(*where[list(detour.path)].T, "--", color=RED, label="detour on DRSA's plan")
    axes.plot([], [], "D", color="white", markeredgecolor="black", label="relay")
    axes.plot(*where[list(snapshot.risk_satellites)].T, "o", color=RED, label="risk satellite")
    for place in (drsa.flow.src, drsa.flow.dst):
        axes.plot(place.lon_deg, place.lat_deg, "k^")
        axes.annotate(
            place.name, (place.lon_deg, place.lat_deg), (7, -4), textcoords="offset points"
        )
    shown = where[list(drsa.path + optimal.path + detour.path)]
    (west, south), (east, north) = shown.min(axis=0) - 8, shown.max(axis=0) + 8
    axes.set(xlim=(west, east + 8), ylim=(south, north))
    axes.set(xlabel="Longitude (°)", ylabel="Latitude (°)")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def draw_limits(axes, paper, sound, detour):
    bars = {
        "sound threshold": (sound.segments[detour.segment].threshold_ms, BLUE),
        "the detour adds": (detour.extra_ms, RED),
        "paper threshold": (paper.segments[detour.segment].threshold_ms, BLUE),
    }
    heights_ms, colours = zip(*bars.values(), strict=True)
    axes.bar_label(axes.barh(list(bars), heights_ms, color=colours), fmt="%.2f", padding=3)
    axes.set(xlabel="Delay over the segment's own (ms)")
    axes.spines[["top", "right"]].set_visible(False)


def main():
    scenario, snapshot, sound = planned(planner="drsa")
    *_, paper = planned(planner="drsa", threshold="paper")
    *_, optimal = planned()
    detour = cheapest_detour(snapshot, sound)
    figure = Figure(figsize=(8, 5.4), layout="constrained")
    above, below = figure.subplots(2, height_ratios=(4.5, 1))
    draw_map(above, scenario, snapshot, sound, optimal, detour)
    draw_limits(below, paper, sound, detour)
    figure.savefig(Path(__file__).resolve().parents[1] / "docs/images/planning.png", dpi=100)


if __name__ == "__main__":
    main()
