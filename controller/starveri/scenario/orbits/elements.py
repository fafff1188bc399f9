"""An `Orbit` in the terms of SGP4, with its constants."""

import math
from datetime import UTC, datetime, timedelta

from sgp4.api import WGS72, Satrec
from sgp4.earth_gravity import wgs72

from starveri.scenario.model import Orbit

EARTH_RADIUS_KM: float = wgs72.radiusearthkm
SGP4_DAY_ZERO = datetime(1949, 12, 31, tzinfo=UTC)
SGP4_DAY_ZERO_JULIAN = 2433281.5


def sgp4_record(orbit: Orbit) -> Satrec:
    record = Satrec()
    record.sgp4init(
        WGS72,
        "i",
        0,
        (orbit.epoch - SGP4_DAY_ZERO) / timedelta(days=1),
        orbit.bstar,
        0.0,  # SGP4 ignores the mean motion's two derivatives
        0.0,
        orbit.eccentricity,
        math.radians(orbit.argument_of_perigee_deg),
        math.radians(orbit.inclination_deg),
        math.radians(orbit.mean_anomaly_deg % 360),
        orbit.revolutions_per_day * math.tau / 1440,
        math.radians(orbit.right_ascension_deg),
    )
    return record


def mean_altitude_km(orbit: Orbit) -> float:
    """By Kepler's third law, over the equator's radius: the inverse of `revolutions_per_day`."""
    rad_per_s = orbit.revolutions_per_day * math.tau / 86400
    return math.cbrt(wgs72.mu / rad_per_s**2) - EARTH_RADIUS_KM


def revolutions_per_day(altitude_km: float) -> float:
    return math.sqrt(wgs72.mu / (EARTH_RADIUS_KM + altitude_km) ** 3) * 86400 / math.tau


def decay_checks_s(until_s: float) -> list[float]:
    """Times on the way to `until_s`, at one of which SGP4 fails if the orbit decays on the way.

    Long after a decay SGP4 stops failing, and answers with nonsense. Its drag is a polynomial of
    degree 4, so the failures last until well past 1.5 times the decay's age.
    """
    times_s, time_s = [], 21600.0
    while time_s < abs(until_s):
        times_s.append(math.copysign(time_s, until_s))
        time_s *= 1.5
    return times_s


def julian_date(moment: datetime) -> tuple[float, float]:
    """The UTC Julian date of the midnight before, and the fraction of a day since then."""
    days, rest = divmod(moment - SGP4_DAY_ZERO, timedelta(days=1))
    return SGP4_DAY_ZERO_JULIAN + days, rest / timedelta(days=1)
