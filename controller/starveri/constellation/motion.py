"""Where the satellites are at an instant, and how far they can stray from a straight line."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sgp4.api import SGP4_ERRORS, SatrecArray
from sgp4.earth_gravity import wgs72
from skyfield.api import load
from skyfield.sgp4lib import theta_GMST1982

from starveri.constellation.earth import Floats, dot, pick
from starveri.constellation.elements import shell_records
from starveri.errors import InputError
from starveri.scenario.model import Scenario
from starveri.scenario.orbits.elements import decay_checks_s, julian_date

DAY_S = 86400.0
NOT_A_NUMBER = -1  # beside SGP4's own error codes
SPIN_RAD_PER_S = 7.2921158553e-5
# A longer horizon is cut into pieces. Within 10 s an orbit leaves its tangent by about 0.5 km.
MAX_SPAN_S = 10.0
# The Earth's bulge adds up to 0.4 % to gravity and 0.7 % to its gradient.
GRAVITY_MARGIN = 1.05
# SGP4's velocity is not quite the derivative of its position: some cm/s, more under heavy drag.
VELOCITY_ERROR_KM_PER_S = 0.005


@dataclass(frozen=True, eq=False)
class Motion:
    """The satellites at one instant, in the Earth's axes, with bounds for the next `span_s`."""

    span_s: float
    position_km: Floats  # (3, satellites)
    velocity_km_per_s: Floats  # against the stars
    radius_km: Floats
    lowest_km: float  # the least and the greatest radius
    highest_km: float
    top_speed_km_per_s: float  # of any satellite over the Earth, throughout the span
    stray_km: float  # no satellite gets further than this from its straight course
    gravity_gradient_per_s2: float  # two satellites' accelerations differ by this times their gap

    def course(self, satellites: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """Some satellites' positions, and their velocities over the turning Earth."""
        position = pick(self.position_km, satellites)
        velocity = pick(self.velocity_km_per_s, satellites)
        velocity[0] += SPIN_RAD_PER_S * position[1]
        velocity[1] -= SPIN_RAD_PER_S * position[0]
        return position, velocity


class Propagator:
    def __init__(self, scenario: Scenario) -> None:
        self._name = scenario.name
        self._records = [
            record for shell in scenario.shells for record in shell_records(shell, scenario.start)
        ]
        self._orbits = SatrecArray(self._records)
        self._checked_s: set[float] = set()
        self._day, self._day_fraction = julian_date(scenario.start)
        # Asking skyfield at each step would cost a tenth of a snapshot, and the Earth's spin
        # keeps to this line within a metre a day.
        start = load.timescale().from_datetime(scenario.start)
        self._start_angle_rad = float(theta_GMST1982(start.whole, start.ut1_fraction)[0])

    def over(self, time_s: float, horizon_s: float) -> Iterator[Motion]:
        """Pieces that cover the horizon, the first at `time_s`."""
        count = math.ceil(horizon_s / MAX_SPAN_S)
        span_s = horizon_s / count
        return (self.at(time_s + piece * span_s, span_s) for piece in range(count))

    def at(self, time_s: float, span_s: float = 0.0) -> Motion:
        for earlier_s in decay_checks_s(time_s):
            if earlier_s not in self._checked_s:
                self._propagate(earlier_s)
                self._checked_s.add(earlier_s)
        position, velocity = self._propagate(time_s)
        radius = np.sqrt(dot(position, position))
        lowest, highest = float(radius.min()), float(radius.max())
        if not math.isfinite(highest):
            raise self._failure(time_s, np.where(np.isfinite(radius), 0, NOT_A_NUMBER))
        speed = math.sqrt(dot(velocity, velocity).max()) + SPIN_RAD_PER_S * highest

        gravity = GRAVITY_MARGIN * wgs72.mu / lowest**2
        coriolis, centrifugal = 2 * SPIN_RAD_PER_S * speed, SPIN_RAD_PER_S**2 * highest
        acceleration = gravity + GRAVITY_MARGIN * (coriolis + centrifugal)
        return Motion(
            span_s,
            position,
            velocity,
            radius,
            lowest,
            highest,
            top_speed_km_per_s=speed + acceleration * span_s + VELOCITY_ERROR_KM_PER_S,
            stray_km=acceleration * span_s**2 / 2 + VELOCITY_ERROR_KM_PER_S * span_s,
            gravity_gradient_per_s2=2 * gravity / lowest,
        )

    def tracks_km(self, satellites: NDArray[np.intp], times_s: Floats) -> Floats:
        """A few satellites at many times: (3, satellites, times), and NaN where SGP4 fails."""
        _, position, _ = SatrecArray([self._records[s] for s in satellites.tolist()]).sgp4(
            np.full(len(times_s), self._day), self._day_fraction + times_s / DAY_S
        )
        x, y, z = position.transpose(2, 0, 1)
        angle = self._start_angle_rad + SPIN_RAD_PER_S * times_s
        cos, sin = np.cos(angle), np.sin(angle)
        return np.array([cos * x + sin * y, cos * y - sin * x, z])

    def _propagate(self, time_s: float) -> tuple[Floats, Floats]:
        codes, position, velocity = self._orbits.sgp4(
            np.array([self._day]), np.array([self._day_fraction + time_s / DAY_S])
        )
        if np.count_nonzero(codes):
            raise self._failure(time_s, codes[:, 0])
        angle = self._start_angle_rad + SPIN_RAD_PER_S * time_s
        cos, sin = math.cos(angle), math.sin(angle)
        to_earth = np.array([[cos, sin, 0.0], [-sin, cos, 0.0], [0.0, 0.0, 1.0]])
        return to_earth @ position[:, 0].T, to_earth @ velocity[:, 0].T

    def _failure(self, time_s: float, codes: NDArray[np.integer]) -> InputError:
        first, *others = np.flatnonzero(codes).tolist()
        cause = SGP4_ERRORS.get(int(codes[first]), "the position is not a number")
        which = f"satellite {first}" + (f" and {len(others)} more" if others else "")
        return InputError(
            f"{self._name}: SGP4 cannot place {which} at {time_s:g} s: {cause}. "
            "Use a time nearer to the elements' epoch, or a higher orbit."
        )
