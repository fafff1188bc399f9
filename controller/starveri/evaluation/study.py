"""What a reproduction covers: its cases, its pairs, and how densely it samples time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Literal

from starveri.errors import InputError
from starveri.evaluation.survey import Survey
from starveri.planning.geography import CITY_RULE, spread_cities
from starveri.scenario.areas.risk_areas import country_area
from starveri.scenario.loading import load_scenario, shipped_topologies
from starveri.scenario.model import Flow, Place, Scenario, Verification, WalkerShell
from starveri.simulation.step import Routing

Size = Literal["full", "quick", "smoke"]

THETAS = (1, 2, 3)
_QUICK_ATTACKS = "hijack", "hijack-and-return", "splice-payload", "replay"
DEFAULT_STATION_COUNT = 165
SHORTEST = Routing("shortest", None)


@dataclass(frozen=True)
class Method:
    label: str
    planner: Literal["drsa", "optimal"]
    threshold: Literal["paper", "sound"]

    def rules(self, theta: int = 1) -> Verification:
        return Verification(self.planner, self.threshold, theta)

    def routing(self, theta: int = 1) -> Routing:
        return Routing(f"{self.planner}-{theta}", self.rules(theta))


DRSA = Method("DRSA, paper threshold", "drsa", "paper")
OPTIMAL = Method("Optimal, sound threshold", "optimal", "sound")
METHODS = (DRSA, OPTIMAL)


@dataclass(frozen=True, eq=False)
class Case:
    constellation: str
    area: str
    scenario: Scenario

    @property
    def name(self) -> str:
        return f"{self.constellation}, {self.area}"


@dataclass(frozen=True)
class LiveLoad:
    """How much the live experiments send."""

    attacked_flows: int
    pings: int  # of each flow, in each measurement
    flow_counts: tuple[int, ...]
    relay_counts: tuple[int, ...] = (0, 1, 2)
    compared_hops: tuple[int, ...] = (10, 20, 30)  # where all schemes carry TCP
    attacks: tuple[str, ...] | None = None  # those that every scheme meets; None is all


@dataclass(frozen=True, eq=False)
class Study:
    """The defaults are those of the full size."""

    size: Size
    cases: tuple[Case, ...]
    live_cases: tuple[Case, ...]  # all are attacked; the first is also timed
    stations: tuple[Place, ...]
    stations_source: str
    seed: int
    live_load: LiveLoad = LiveLoad(10, pings=20, flow_counts=(1, 100, 400, 700, 1000))
    steps: int = 6000
    stride: int = 5  # every pair, at theta = 1
    coarse_stride: int = 30  # every pair, at other thetas, under attack, and under Alibi
    tracked_every: int = 10  # every n-th pair is followed through consecutive steps,
    tracked_steps: int = 6000  # for this many
    distance_cities: int = 64
    constellations: tuple[Scenario, ...] = ()  # the user's, whose shells carry the workloads too

    @property
    def coarse_steps(self) -> range:
        return range(0, self.steps, self.coarse_stride)

    def plans(self, case: Case, theta: int) -> Survey:
        """Every pair under both methods, and by its shortest path."""
        if theta == 1:
            routings = (SHORTEST, *(method.routing() for method in METHODS))
            return Survey(case.scenario, routings, range(0, self.steps, self.stride), "legs")
        routings = (SHORTEST, *(method.routing(t) for t in THETAS[1:] for method in METHODS))
        return Survey(case.scenario, routings, self.coarse_steps, "legs")

    def all_plans(self) -> list[Survey]:
        """Two for each case: thetas above 1 share a survey."""
        return [self.plans(case, theta) for case in self.cases for theta in (1, 2)]

    def attacks(self, case: Case) -> Survey:
        routings = tuple(method.routing() for method in METHODS)
        return Survey(case.scenario, routings, self.coarse_steps, "detours")

    def tracks(self, case: Case) -> Survey:
        """A change shows only between consecutive steps, so these skip pairs and no steps."""
        scenario = replace(case.scenario, flows=case.scenario.flows[:: self.tracked_every])
        routings = tuple(method.routing() for method in METHODS)
        return Survey(scenario, routings, range(self.tracked_steps), "detour-bounds")

    @cached_property
    def distance_flows(self) -> tuple[Flow, ...]:
        return tuple(Flow(*pair) for pair in combinations(spread_cities(self.distance_cities), 2))


def make_study(
    size: Size = "full",
    *,
    seed: int = 0,
    stations: Sequence[Place] | None = None,
    stations_source: str = "a list",
    stride: int | None = None,
    coarse_stride: int | None = None,
    tracked_every: int | None = None,
    constellations: Sequence[Scenario] = (),
) -> Study:
    """One of the three sizes. What is given replaces the size's own setting."""
    given = {"stride": stride, "coarse_stride": coarse_stride, "tracked_every": tracked_every}
    changes = {name: value for name, value in given.items() if value is not None}
    for name, value in changes.items():
        if value < 1:
            raise InputError(f"{name} is {value}. Make it 1 or more.")
    if seed < 0:
        raise InputError(f"the seed is {seed}. Make it 0 or more.")
    if stations is None:
        stations, stations_source = spread_cities(DEFAULT_STATION_COUNT), CITY_RULE
    cases = _cases({"Starlink": "starlink-egypt", "Kuiper": "kuiper-egypt"}, "Egypt", "North Korea")
    study = Study(size, cases, cases, tuple(stations), stations_source, seed)
    if size != "full":
        small = (_small_case(),)
        study = replace(study, live_cases=small, stride=200, coarse_stride=600)
        study = replace(study, tracked_every=16, tracked_steps=240)
        study = replace(
            study,
            live_load=LiveLoad(
                6, pings=10, flow_counts=(1, 100), compared_hops=(5,), attacks=_QUICK_ATTACKS
            ),
        )
        if size == "smoke":
            study = replace(study, cases=small, steps=300, stride=50, coarse_stride=100)
            study = replace(study, tracked_every=8, tracked_steps=60, distance_cities=8)
            study = replace(
                study,
                live_load=LiveLoad(4, 5, (5,), relay_counts=(1,), compared_hops=(), attacks=()),
            )
    study = replace(study, constellations=tuple(constellations))
    return replace(study, **changes)  # type: ignore[arg-type]


def _shipped(name: str) -> Scenario:
    """By its path, so that a file of that name in the working folder cannot stand in."""
    return load_scenario(shipped_topologies()[name])


def _cases(shells_from: dict[str, str], *areas: str) -> tuple[Case, ...]:
    workload = _shipped("paper-workload")
    return tuple(
        Case(name, area, replace(workload, shells=shells, risk_areas=(country_area(area),)))
        for name, shells in ((name, _shipped(file).shells) for name, file in shells_from.items())
        for area in areas
    )


def _small_case() -> Case:
    """The demo's 80 satellites, among which one crosses Egypt for the first 300 s."""
    flows = _shipped("paper-workload").flows[::4]
    demo = _shipped("demo")
    scenario = replace(demo, flows=demo.flows + flows, verification=Verification())
    return Case("Small shell", "Egypt", scenario)


def walker_shell(case: Case) -> WalkerShell:
    (shell,) = case.scenario.shells
    assert isinstance(shell, WalkerShell)
    return shell
