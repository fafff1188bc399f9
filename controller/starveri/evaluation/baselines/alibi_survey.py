"""Alibi Routing over a case's network: each pair's relay, and what its two legs take."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from starveri.errors import InputError
from starveri.evaluation.store import Readings
from starveri.evaluation.study import SHORTEST, Case, Study, walker_shell
from starveri.evaluation.survey import Survey
from starveri.planning.alibi import Alibi, ForbiddenArea, RelayFinder
from starveri.planning.paths.graph import Floats
from starveri.scenario.model import Flow

FACTORS = (0.0, 0.5)


@dataclass(frozen=True, eq=False)
class AlibiRoutes:
    """The survey's flows are the case's own, then each leg from an end to a relay."""

    survey: Survey
    alibis: dict[float, dict[int, Alibi]]  # by f, then by the index of each pair that has one

    def through_km(self, f: float) -> Floats:
        """(pairs, 2)"""
        return np.array([alibi.through_km for alibi in self.alibis[f].values()]).reshape(-1, 2)

    def of_legs(self, readings: Readings, f: float, field: str) -> Floats:
        """(steps, pairs, 2), and a further axis where the field has one."""
        flows = self.survey.scenario.flows
        column = {flow: index for index, flow in enumerate(flows)}
        columns = [
            [column[Flow(end, alibi.relay)] for end in (flows[pair].src, flows[pair].dst)]
            for pair, alibi in self.alibis[f].items()
        ]
        return readings.of(SHORTEST, field)[:, np.array(columns, dtype=np.intp).reshape(-1, 2)]

    def of_pairs(self, readings: Readings, f: float, field: str) -> Floats:
        """(steps, pairs), for the shortest path with no relay."""
        return readings.of(SHORTEST, field)[:, list(self.alibis[f])]


@lru_cache(maxsize=8)
def alibi_routes(study: Study, case: Case) -> AlibiRoutes:
    reach_deg = walker_shell(case).inclination_deg
    stations = [station for station in study.stations if abs(station.lat_deg) <= reach_deg]
    if not stations:
        raise InputError(
            f"{study.stations_source}: no station lies under the orbits of {case.constellation}."
            f" Give some within {reach_deg:g} degrees of the equator."
        )
    flows = case.scenario.flows
    finder = RelayFinder(ForbiddenArea(case.scenario.risk_areas[0].shape), stations)
    alibis = {
        f: {pair: alibi for pair, flow in enumerate(flows) if (alibi := finder.choose(flow, f))}
        for f in FACTORS
    }
    legs = dict.fromkeys(
        Flow(end, alibi.relay)
        for by_pair in alibis.values()
        for pair, alibi in by_pair.items()
        for end in (flows[pair].src, flows[pair].dst)
    )
    scenario = replace(case.scenario, flows=flows + tuple(leg for leg in legs if leg not in flows))
    return AlibiRoutes(Survey(scenario, (SHORTEST,), study.coarse_steps, "detours"), alibis)
