"""Takes snapshots of a scenario's network."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from starveri.constellation.ground.access import Visibility
from starveri.constellation.ground.handover import Handovers
from starveri.constellation.ground.relay_stations import RelayStations
from starveri.constellation.layout import lay_out
from starveri.constellation.links import LinkGeometry
from starveri.constellation.motion import Propagator
from starveri.constellation.risk.detector import RiskDetector
from starveri.constellation.risk.lingering import Lingering
from starveri.constellation.snapshot import LIGHT_KM_PER_MS, Snapshot
from starveri.errors import InputError
from starveri.scenario.model import MAX_FLIGHT_S, Outage, Place, Scenario

MAX_TIME_S = 100 * 365.25 * 86400


class Constellation:
    """Build it once. A snapshot depends only on its arguments, so any order of times will do."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.layout = lay_out(scenario.shells, scenario.relay_stations)
        self._propagator = Propagator(scenario)
        self._links = LinkGeometry(scenario, self.layout)
        self._detectors = [RiskDetector(area, scenario.ground) for area in scenario.risk_areas]
        self._lingering = [
            Lingering(detector, self._propagator, area.linger_s)
            for detector, area in zip(self._detectors, scenario.risk_areas, strict=True)
        ]
        self._own_places = self._last_places = Visibility(scenario.places, scenario.ground)
        self._handovers = None
        if scenario.ground.access not in ("nearest", "best") or scenario.ground.handover_outage_s:
            self._handovers = Handovers(scenario, self._propagator)
        self._stations = None
        if scenario.relay_stations:
            self._stations = RelayStations(scenario, [d.inside for d in self._detectors])

    def snapshot(
        self, time_s: float, places: Sequence[Place] | None = None, outage: Outage | None = None
    ) -> Snapshot:
        """The network at `time_s`. Given places or an outage replace the scenario's own.

        An attacker may pass packets on at the scenario's places all the same.
        """
        if not abs(time_s) <= MAX_TIME_S:
            raise InputError(f"the time is {time_s:g} s. Give one within 100 years of the start.")
        if outage is None:
            outage = self.scenario.outage_at(time_s)

        pieces = self._propagator.over(time_s, self.scenario.step_s + MAX_FLIGHT_S)
        now = next(pieces)
        links = self._links.measure(now)
        at_risk = [
            lingering.at_risk(time_s).union(detector.at_risk(now))
            for detector, lingering in zip(self._detectors, self._lingering, strict=True)
        ]
        travel_km = now.top_speed_km_per_s * now.span_s
        for later in pieces:
            links = links.followed_by(self._links.measure(later))
            for satellites, detector in zip(at_risk, self._detectors, strict=True):
                satellites.update(detector.at_risk(later))
            travel_km += later.top_speed_km_per_s * later.span_s

        length_km, least_km, possible = links.length_km, links.least_km, links.ever_in_sight
        drift = np.maximum(links.most_km - length_km, length_km - least_km) / length_km
        if np.count_nonzero(possible) < len(possible):
            step_ago = self._propagator.at(time_s - self.scenario.step_s)
            possible = possible | self._links.measure(step_ago).in_sight
            drift = drift[possible]

        working, link_up = None, links.in_sight
        if outage.satellites or outage.links:
            self._check(outage)
            working = np.ones(len(self.layout.shell), dtype=np.bool_)
            working[list(outage.satellites)] = False
            link_up = link_up & self._links.in_service(outage, working)
        ground = self.scenario.ground
        access = self._visibility(places).access(now, working, travel_km, len(self.layout.shell))
        if ground.bounces == "anywhere" and access.possible:
            from starveri.constellation.ground import bounces  # slow to import

            anywhere = bounces.with_bounces_anywhere(access.possible, now, ground, travel_km)
            access = replace(access, possible=anywhere)
        if self._handovers:
            access = replace(access, hold=partial(self._handovers.hold, time_s))
        snapshot = Snapshot(
            time_s=time_s,
            layout=self.layout,
            position_km=now.position_km.T,
            northbound=now.velocity_km_per_s[2] > 0,
            link_delay_ms=length_km / LIGHT_KM_PER_MS,
            link_up=link_up,
            link_possible=possible,
            link_drift_fraction=float(drift.max(initial=0.0)),
            access_drift_ms=travel_km / LIGHT_KM_PER_MS,
            risk_by_area=tuple(tuple(sorted(satellites)) for satellites in at_risk),
            access=access,
            link_least_delay_ms=least_km / LIGHT_KM_PER_MS,
        )
        if self._stations is None:
            return snapshot
        return self._stations.added_to(snapshot, now, travel_km, outage)

    def _visibility(self, places: Sequence[Place] | None) -> Visibility:
        if places is None:
            return self._own_places
        visibility = self._last_places
        if visibility.places != tuple(places):
            visibility = Visibility(tuple(places), self.scenario.ground, self.scenario.places)
            self._last_places = visibility
        return visibility

    def _check(self, outage: Outage) -> None:
        count = len(self.layout.shell)
        for satellite in outage.satellites.union(*outage.links):
            if not 0 <= satellite < count:
                raise InputError(
                    f"the outage names satellite {satellite}. Use an id from 0 to {count - 1}."
                )
