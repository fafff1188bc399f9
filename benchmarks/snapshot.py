"""Times a snapshot of Starlink's first shell against the bare SGP4 array call.

python -m benchmarks.snapshot
"""

import argparse
import sys
import time
from dataclasses import replace

import numpy as np
from sgp4.api import SatrecArray

from starveri.constellation.constellation import Constellation
from starveri.constellation.elements import shell_records
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import Place
from starveri.scenario.orbits.elements import julian_date

TARGET_RATIO = 2.5
STATIONS = 165
TIMES_S = np.linspace(0, 6000, 40).tolist()


def random_stations():
    """Spread evenly over latitudes that the shell serves, from a fixed seed."""
    random = np.random.default_rng(0)
    return tuple(
        Place(f"station {n}", random.uniform(-55, 55), random.uniform(-180, 180))
        for n in range(STATIONS)
    )


def mean_of_best_ms(works, rounds):
    """Each instant counts with its best round. Works take turns by the round, not by the call,
    so that the baseline keeps its warm caches."""
    best = np.full((len(works), len(TIMES_S)), np.inf)
    for _ in range(rounds):
        for row, work in enumerate(works):
            for column, time_s in enumerate(TIMES_S):
                began = time.perf_counter()
                work(time_s)
                best[row, column] = min(best[row, column], time.perf_counter() - began)
    return best.mean(axis=1) * 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=30)
    rounds = parser.parse_args().rounds

    egypt = replace(load_scenario("starlink-egypt"), flows=(), stations=random_stations())
    orbits = SatrecArray(shell_records(egypt.shells[0], egypt.start))
    day, fraction = julian_date(egypt.start)
    snapshots = {
        "no risk area": Constellation(replace(egypt, risk_areas=())).snapshot,
        "Egypt": Constellation(egypt).snapshot,
    }

    def bare(time_s):
        orbits.sgp4(np.array([day]), np.array([fraction + time_s / 86400]))

    bare_ms, *snapshot_ms = mean_of_best_ms([bare, *snapshots.values()], rounds)
    print(f"{'bare SGP4 array call':40}{bare_ms:5.2f} ms")
    for name, took_ms in zip(snapshots, snapshot_ms, strict=True):
        label = f"snapshot, {STATIONS} stations, {name}"
        print(f"{label:40}{took_ms:5.2f} ms  {took_ms / bare_ms:.2f} times")
    met = max(snapshot_ms) <= TARGET_RATIO * bare_ms
    print(f"target of {TARGET_RATIO} times: {'met' if met else 'missed'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
