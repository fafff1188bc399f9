"""Seeded random scenarios, and grids with chosen risk satellites."""

import random
from dataclasses import replace

import numpy as np

from starveri.constellation.constellation import Constellation
from starveri.constellation.snapshot import Access
from starveri.scenario.model import (
    Circle,
    Flow,
    Ground,
    Outage,
    Place,
    RiskArea,
    Scenario,
    Verification,
    WalkerShell,
)


def random_shell(rng):
    planes = rng.randint(5, 16)
    return WalkerShell(
        planes,
        rng.randint(6, 14),
        inclination_deg=rng.uniform(45, 88),
        altitude_km=rng.uniform(1200, 2500),
        phasing=rng.choice([0, 1, rng.randrange(planes), "alternating"]),
        pattern=rng.choice(["delta", "delta", "star"]),
        line_of_sight=rng.random() < 0.4,
    )


def random_case(seed, **rules):
    """A scenario and a snapshot of it. In every third, delays are whole numbers and tie a lot."""
    rng = random.Random(seed)

    def somewhere():
        return rng.uniform(-50, 50), rng.uniform(-180, 180)

    places = [Place(f"place {n}", *somewhere()) for n in range(12)]
    verification = Verification(
        threshold=rng.choice(["sound", "sound", "sound", "paper"]),
        theta=rng.choice([1, 1, 1, 2, 2, 3]),
        max_relays=rng.choice([0, 1, 2, 2, 3, 4, 8, 8]),
        margin_ms=rng.choice([0, 10, 20, 20, 30, 45]),
        clock_error_ms=rng.choice([0, 0, 0.5]),
        ground_links="untimed" if seed % 5 == 0 else "timed",
    )
    scenario = Scenario(
        f"case {seed}",
        tuple(random_shell(rng) for _ in range(rng.choice([1, 1, 1, 2]))),
        step_s=rng.choice([0.1, 1, 20]),
        ground=Ground(min_elevation_deg=8, access=rng.choice(["nearest", "nearest", "best"])),
        risk_areas=tuple(
            RiskArea(f"area {n}", Circle(*somewhere(), rng.uniform(700, 1900)))
            for n in range(rng.randint(1, 3))
        ),
        verification=replace(verification, **rules),
        flows=tuple(Flow(rng.choice(places), rng.choice(places)) for _ in range(30)),
    )
    failed = rng.sample(range(scenario.satellite_count), rng.choice([0, 0, 3]))
    time_s = rng.uniform(0, 6000)
    snapshot = Constellation(scenario).snapshot(time_s, outage=Outage(frozenset(failed)))
    if seed % 2:  # specks of risk all over call for many relays
        specks = rng.sample(range(scenario.satellite_count), scenario.satellite_count // 12)
        snapshot = replace(snapshot, risk_by_area=tuple((speck,) for speck in specks))
    if seed % 3 == 0:
        snapshot = with_delays(snapshot, np.ceil(snapshot.link_delay_ms / 15) * 10)
        level_ms = np.full_like(snapshot.access.delay_ms, 5)
        level_access = replace(snapshot.access, delay_ms=level_ms, possible=None)
        snapshot = replace(snapshot, access=level_access)
    return scenario, snapshot


def with_delays(snapshot, link_delay_ms):
    """The same links with other delays, and no drift."""
    return replace(
        snapshot,
        link_delay_ms=link_delay_ms,
        link_least_delay_ms=link_delay_ms,
        link_drift_fraction=0.0,
        access_drift_ms=0.0,
    )


class FlatGrid:
    """20 planes of 20 satellites, every link 5 ms long. Satellites are named (plane, slot)."""

    SIDE = 20

    def __init__(self, *areas, southbound=(), phasing=0, pattern="delta", **rules):
        shell = WalkerShell(self.SIDE, self.SIDE, 53, 550, None, phasing, pattern, False)
        verification = Verification(**{"planner": "drsa", "margin_ms": 5} | rules)
        self.scenario = Scenario("flat", (shell,), verification=verification)
        snapshot = Constellation(self.scenario).snapshot(0)
        northbound = np.ones(shell.size, dtype=bool)
        northbound[[self.id(point) for point in southbound]] = False
        self.snapshot = replace(
            with_delays(snapshot, np.full_like(snapshot.link_delay_ms, 5)),
            northbound=northbound,
            risk_by_area=tuple(tuple(map(self.id, area)) for area in areas),
        )

    def id(self, point):
        return point[0] * self.SIDE + point[1]

    def points(self, satellites):
        return [divmod(satellite, self.SIDE) for satellite in satellites]

    def between(self, src, dst):
        """The arguments of `plan_flows` for one flow whose ends see only those satellites."""
        flow = Flow(Place("here", 0, 0), Place("there", 1, 1))
        satellites = np.array([self.id(src), self.id(dst)])
        access = Access({flow.src: 0, flow.dst: 1}, np.arange(3), satellites, np.full(2, 2.0))
        return replace(self.snapshot, access=access), [flow], self.scenario
