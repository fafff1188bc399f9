"""Times the optimal planner against brute force, and measures how it grows.

python -m benchmarks.planning [speed] [hard] [scale] [floor] [memory]
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import cache
from itertools import permutations, product
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from starveri.constellation.constellation import Constellation
from starveri.planning.geography import spread_cities
from starveri.planning.planner import plan_flows
from starveri.scenario.areas.risk_areas import country_area
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import Flow, LinkQuality, Links

TARGET_GROWTH = 20
TARGET_OVER_FLOOR = 5
TARGET_PEAK_MB = 1000
FLAT_MEMORY_RATIO = 1.1
TIMES_S = np.linspace(0, 5500, 12).tolist()


def brute_force_delays_ms(snapshot, scenario):
    """All-pairs Dijkstra, then each source's best path to every satellite by two segments, kept.

    For nearest access and theta = 1.
    """
    size, margin_ms = scenario.satellite_count, scenario.verification.margin_ms
    ground, risk = snapshot.access.possible, list(snapshot.risk_satellites)
    ends = np.concatenate([snapshot.layout.link_ends[snapshot.link_up], ground.ends]).T
    link_ms = np.concatenate([snapshot.link_delay_ms[snapshot.link_up], ground.least_delay_ms])
    links = coo_array((link_ms, tuple(ends)), shape=(size + ground.place_count,) * 2).tocsr()
    delay_ms = dijkstra(links[:size, :size], directed=False)
    to_risk_ms = dijkstra(links, directed=False, indices=risk)
    via_ms = np.full_like(delay_ms, np.inf)
    for row_ms in to_risk_ms[:, :size]:
        np.minimum(via_ms, row_ms[:, None] + row_ms, out=via_ms)
    segment_ms = np.where(via_ms - delay_ms >= margin_ms, delay_ms, np.inf)

    @cache
    def uplink(place):
        (satellite, *_), (up_ms, *_) = snapshot.access.in_view(place)
        via_ms = to_risk_ms[:, satellite] + to_risk_ms[:, size + snapshot.access.rows[place]]
        return satellite, up_ms if via_ms.min(initial=np.inf) - up_ms >= margin_ms else np.inf

    @cache
    def two_segments_ms(first):
        return (segment_ms[first][:, None] + segment_ms).min(axis=0)

    access = ((uplink(flow.src), uplink(flow.dst)) for flow in scenario.flows)
    return [
        up_ms + (two_segments_ms(first) + segment_ms[last]).min() + down_ms
        for (first, up_ms), (last, down_ms) in access
    ]


def timed_ms(work, *arguments):
    began = time.process_time()
    result = work(*arguments)
    return (time.process_time() - began) * 1000, result


def plan_step(constellation, time_s):
    """On a fresh snapshot, so that nothing is left over from an earlier round."""
    scenario = constellation.scenario
    return timed_ms(plan_flows, constellation.snapshot(time_s), scenario.flows, scenario)


def step_ms(scenario, rounds, times_s=TIMES_S):
    constellation = Constellation(scenario)
    return np.mean([min(plan_step(constellation, t)[0] for _ in range(rounds)) for t in times_s])


def speed(workload, rounds):
    """Both sides get the same number of rounds, in turns, and must agree on every delay."""
    constellation = Constellation(workload)
    brute_ms, planner_ms = np.full((2, len(TIMES_S)), np.inf)
    for _ in range(rounds):
        for index, time_s in enumerate(TIMES_S):
            took_ms, best_ms = timed_ms(
                brute_force_delays_ms, constellation.snapshot(time_s), workload
            )
            brute_ms[index] = min(brute_ms[index], took_ms)
            plan_step(constellation, time_s + 1)  # as in a run, the step before warms the caches
            took_ms, plans = plan_step(constellation, time_s)
            planner_ms[index] = min(planner_ms[index], took_ms)
            delays_ms = [p.delay_ms if p.ok and not p.concessions else np.inf for p in plans]
            np.testing.assert_allclose(delays_ms, best_ms, rtol=0, atol=1e-6)
    speedup = brute_ms.mean() / planner_ms.mean()
    show("brute force, one step", f"{brute_ms.mean():.0f} ms")
    show(f"{len(workload.flows)} optimal plans", f"{planner_ms.mean():.1f} ms")
    show("speed-up", f"{speedup:.0f} times")
    return True


def hard(workload, rounds):
    """No targets: these show what the awkward settings cost."""

    def with_rules(**rules):
        return replace(workload, verification=replace(workload.verification, **rules))

    visible = tuple(replace(area, reach="visible") for area in workload.risk_areas)
    cases = {
        "20 of the flows": replace(workload, flows=workload.flows[::10]),
        "DRSA": with_rules(planner="drsa"),
        "theta = 3": with_rules(theta=3),
        "max_relays = 8": with_rules(max_relays=8),
        "margin_ms = 60": with_rules(margin_ms=60),
        "false_reject_percent = 0.1, 1 ms of jitter": replace(
            with_rules(false_reject_percent=0.1), links=Links(*[LinkQuality(jitter_ms=1)] * 2)
        ),
        'bounces = "anywhere"': replace(
            workload, ground=replace(workload.ground, bounces="anywhere")
        ),
        'reach = "visible"': replace(workload, risk_areas=visible),
        'access = "best"': replace(workload, ground=replace(workload.ground, access="best")),
    }
    for name, scenario in cases.items():
        show(name, f"{step_ms(scenario, rounds, TIMES_S[::2]):.1f} ms")
    return True


def scale(workload, rounds):
    larger_shell = replace(workload.shells[0], planes=220, satellites_per_plane=72)
    larger = replace(workload, shells=(larger_shell,))
    small_ms, large_ms = step_ms(workload, rounds), step_ms(larger, rounds)
    show(f"one step, {workload.satellite_count:,} satellites", f"{small_ms:.1f} ms")
    show(f"one step, {larger.satellite_count:,} satellites", f"{large_ms:.1f} ms")
    growth = large_ms / small_ms
    return verdict("growth", f"{growth:.1f} times", growth <= TARGET_GROWTH)


def bare_searches_ms(snapshot, places):
    """One call of scipy's Dijkstra, from each place's nearest satellite, on a finished matrix."""
    a, b = snapshot.layout.link_ends[snapshot.link_up].T
    link_ms = np.tile(snapshot.link_delay_ms[snapshot.link_up], 2)
    links = coo_array(
        (link_ms, (np.r_[a, b].astype(np.int32), np.r_[b, a].astype(np.int32)))
    ).tocsr()
    roots = [snapshot.access.in_view(place)[0][0] for place in places]
    return timed_ms(lambda: dijkstra(links, indices=roots, return_predecessors=True))[0]


def floor(workload, rounds):
    """Some of the places lie in the area or beside it, so their flows need concessions."""
    places = spread_cities(100)
    pairs = random.Random(0).sample([*permutations(places, 2)], 1000)
    workload = replace(workload, flows=tuple(Flow(*pair) for pair in pairs), stations=())
    met = True
    for area, planes, slots, times_s in (
        ("Egypt", 72, 22, TIMES_S),
        ("Egypt", 220, 72, TIMES_S[::2]),
        ("Egypt", 350, 120, TIMES_S[::2]),
        ("Russia", 72, 22, TIMES_S[::2]),
        ("Russia", 220, 72, TIMES_S[:1]),
    ):
        shell = replace(workload.shells[0], planes=planes, satellites_per_plane=slots)
        scenario = replace(workload, shells=(shell,), risk_areas=(country_area(area),))
        constellation = Constellation(scenario)
        bare_ms, planner_ms = np.full((2, len(times_s)), np.inf)
        for _, (index, time_s) in product(range(rounds), enumerate(times_s)):
            took_ms = bare_searches_ms(constellation.snapshot(time_s), places)
            bare_ms[index] = min(bare_ms[index], took_ms)
            planner_ms[index] = min(planner_ms[index], plan_step(constellation, time_s)[0])
        ratio = planner_ms.mean() / bare_ms.mean()
        label = f"1,000 flows, {shell.size:,} satellites, {area}"
        figure = f"{planner_ms.mean():,.0f} ms, {ratio:.1f} times {bare_ms.mean():.0f} ms"
        if area == "Egypt":
            met &= verdict(label, figure, ratio <= TARGET_OVER_FLOOR)
        else:
            show(label, figure)
    return met


def memory(workload, rounds):
    """The command itself in one process, writing its CSV."""
    peaks_mb = []
    for steps in (600, 6000):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "starveri", "simulate", workload.name, "--jobs", "1"]
            command += ["--steps", str(steps), "--output", str(Path(folder, "rows.csv"))]
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{' '.join(command)} failed")
        peaks_mb.append(usage.ru_maxrss / 1024)
        cpu_s = usage.ru_utime + usage.ru_stime
        show(f"simulate, {steps:,} steps", f"{peaks_mb[-1]:.0f} MB at peak, {cpu_s:.0f} s of CPU")
    ratio = peaks_mb[1] / peaks_mb[0]
    met = ratio <= FLAT_MEMORY_RATIO and peaks_mb[1] < TARGET_PEAK_MB
    return verdict("memory", f"{ratio:.2f} times", met)


def show(label, figure):
    print(f"{label:45}{figure}", flush=True)


def verdict(label, figure, met):
    show(label, f"{figure}: target {'met' if met else 'missed'}")
    return met


def main():
    # Memory goes first: a child's peak counts this process's size when it forks.
    parts = {part.__name__: part for part in (memory, speed, hard, scale, floor)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    workload = load_scenario("paper-workload")
    chosen = [part for name, part in parts.items() if name in (options.parts or parts)]
    met = [part(workload, options.rounds) for part in chosen]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
