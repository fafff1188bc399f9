"""Which satellite a place holds at any time, and when it is busy changing to another.

A rule that keeps a satellite depends on the past. So each place's handovers are worked out from a
fixed moment on, in whole milliseconds, and no answer depends on what was asked before.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from starveri.constellation.earth import Floats, dot
from starveri.constellation.ground.access import least_elevation_rad, positions_and_verticals
from starveri.constellation.motion import Propagator
from starveri.constellation.snapshot import Hold
from starveri.scenario.model import Ground, Place, Scenario

# Places choose afresh this often, which bounds the work for a time far from the start.
PERIOD_MS = 6 * 3600 * 1000
_SETTING_STRIDES_MS = (10_000, 100, 1)
_SAMPLES = 100  # at each stride, so that they fill one stride of the size before
_LEAST_WAIT_MS = 100  # between two looks at an empty sky
_LONGEST_WAIT_S = 60.0
_KEPT_INSTANTS = 128


class _View:
    """The sky of one place."""

    def __init__(self, place: Place, ground: Ground) -> None:
        position_km, vertical = positions_and_verticals([place])
        self._position_km, self._vertical = position_km[:, 0], vertical[:, 0]
        self._least_sin = math.sin(least_elevation_rad(ground, place))
        self._max_range_km = ground.max_range_km or math.inf

    def look(self, position_km: Floats) -> tuple[Floats, Floats]:
        """Each point's range; and how far it must at least move to enter view, if positive."""
        line = (position_km.T - self._position_km).T
        range_km = np.sqrt(dot(line, line))
        below_km = (range_km * self._least_sin - dot(line, self._vertical)) / (1 + self._least_sin)
        return range_km, np.maximum(below_km, range_km - self._max_range_km)


class _History:
    """One place's satellites from the start of a period, each held until the next entry's start."""

    def __init__(self, start_ms: int) -> None:
        self.starts_ms = [start_ms]  # the last is where the history ends so far
        self.satellites: list[int | None] = []


class Handovers:
    """By the orbits and the scenario's scheduled failures alone."""

    def __init__(self, scenario: Scenario, propagator: Propagator) -> None:
        self._scenario, self._propagator = scenario, propagator
        self._motion_at = lru_cache(_KEPT_INSTANTS)(
            lambda ms: propagator.at(ms / 1000, _LONGEST_WAIT_S)
        )
        self._views: dict[Place, _View] = {}
        self._histories: dict[Place, dict[int, _History]] = {}
        # An outage begins with a step. A look back each second finds a place that has changed and
        # changed back.
        steps = round(scenario.ground.handover_outage_s / scenario.step_s, 9)
        self._whole_steps, stride = math.floor(steps), max(int(1 / scenario.step_s), 1)
        looks_back = {math.ceil(steps), *range(self._whole_steps, 0, -stride)}
        self._looks_back = sorted(looks_back | {0})  # in steps

    def hold(self, time_s: float, place: Place) -> Hold:
        satellite, step_s = self._satellite(place, time_s), self._scenario.step_s
        if satellite is None:
            return Hold(None, False)
        first_s = 0.0 if time_s >= 0 else -math.inf  # a scenario does not begin with an outage

        def had_another(steps_back: int) -> bool:
            earlier = self._satellite(place, max(time_s - steps_back * step_s, first_s))
            return earlier not in (satellite, None)

        for near, far in pairwise(self._looks_back):
            if had_another(far):
                steps_done = near + bisect_left(range(near + 1, far), True, key=had_another)
                left_s = round(self._scenario.ground.handover_outage_s - steps_done * step_s, 9)
                return Hold(satellite, steps_done < self._whole_steps, left_s)
        return Hold(satellite, False)

    def _satellite(self, place: Place, time_s: float) -> int | None:
        time_ms = _whole_ms(time_s)
        if self._scenario.ground.access == "nearest":
            return next(iter(self._in_view(place, time_ms).tolist()), None)
        period, histories = time_ms // PERIOD_MS, self._histories.get(place, {})
        if period not in histories:
            histories = {near: kept for near, kept in histories.items() if abs(near - period) == 1}
            histories[period] = _History(period * PERIOD_MS)
            self._histories[place] = histories
        history = histories[period]
        while history.starts_ms[-1] <= time_ms:
            satellite, until_ms = self._choose(place, history.starts_ms[-1])
            history.satellites.append(satellite)
            history.starts_ms.append(until_ms)
        return history.satellites[bisect_right(history.starts_ms, time_ms) - 1]

    def _choose(self, place: Place, now_ms: int) -> tuple[int | None, int]:
        """The satellite that a place takes when it has none, and when it must choose again."""
        candidates, failures = self._in_view(place, now_ms), self._scenario.failures
        if not len(candidates):
            away_km = float(self._look(place, now_ms)[1].min())
            wait_s = min(away_km / self._motion_at(now_ms).top_speed_km_per_s, _LONGEST_WAIT_S)
            rises_ms = now_ms + max(int(wait_s * 1000), _LEAST_WAIT_MS)
            return None, _first_after(now_ms, rises_ms, (f.until_s for f in failures))
        if self._scenario.ground.access == "keep-until-lost":
            candidates = candidates[:1]
        satellite, sets_ms = self._last_to_set(place, candidates, now_ms)
        fails_s = (failure.at_s for failure in failures if satellite in failure.outage.satellites)
        return satellite, _first_after(now_ms, sets_ms, fails_s)

    def _look(self, place: Place, time_ms: int) -> tuple[Floats, Floats]:
        range_km, away_km = self._view(place).look(self._motion_at(time_ms).position_km)
        away_km[list(self._scenario.outage_at(time_ms / 1000).satellites)] = math.inf
        return range_km, away_km

    def _in_view(self, place: Place, time_ms: int) -> NDArray[np.intp]:
        """The working satellites, nearest first."""
        range_km, away_km = self._look(place, time_ms)
        satellites = np.flatnonzero(away_km <= 0)
        return satellites[range_km[satellites].argsort()]

    def _last_to_set(
        self, place: Place, satellites: NDArray[np.intp], seen_ms: int
    ) -> tuple[int, int]:
        """Of some that are in view at that time, the first among equals; and when it is gone."""
        end_ms = (seen_ms // PERIOD_MS + 1) * PERIOD_MS  # some orbits never set
        for stride_ms in _SETTING_STRIDES_MS:
            samples = _SAMPLES
            while samples == _SAMPLES:
                times_ms = seen_ms + stride_ms * np.arange(1, _SAMPLES + 1)
                tracks_km = self._propagator.tracks_km(satellites, times_ms / 1000)
                in_view = (self._view(place).look(tracks_km)[1] <= 0) & (times_ms < end_ms)
                lasts = in_view.cumprod(axis=1).sum(axis=1)
                samples = int(lasts.max())
                satellites, seen_ms = satellites[lasts == samples], seen_ms + samples * stride_ms
        return satellites.item(0), seen_ms + 1

    def _view(self, place: Place) -> _View:
        if place not in self._views:
            self._views[place] = _View(place, self._scenario.ground)
        return self._views[place]


def _whole_ms(time_s: float) -> int:
    return math.ceil(round(time_s * 1000, 3))


def _first_after(now_ms: int, latest_ms: int, times_s: Iterable[float | None]) -> int:
    times_ms = (_whole_ms(time_s) for time_s in times_s if time_s is not None)
    return min([latest_ms, *(time_ms for time_ms in times_ms if time_ms > now_ms)])
