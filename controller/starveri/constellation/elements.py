"""Turns each kind of shell into SGP4 records, in the order of the satellites' ids."""

from datetime import datetime

from sgp4.api import Satrec

from starveri.scenario.model import CatalogueShell, Orbit, Shell, WalkerShell
from starveri.scenario.orbits.elements import revolutions_per_day, sgp4_record


def shell_records(shell: Shell, start: datetime) -> list[Satrec]:
    orbits = shell.orbits if isinstance(shell, CatalogueShell) else walker_orbits(shell, start)
    return [sgp4_record(orbit) for orbit in orbits]


def walker_orbits(shell: WalkerShell, epoch: datetime) -> list[Orbit]:
    spread_deg = 360 if shell.pattern == "delta" else 180
    return [
        Orbit(
            name=f"plane {plane} slot {slot}",
            epoch=epoch,
            revolutions_per_day=_revolutions_per_day(shell),
            eccentricity=0.0,
            inclination_deg=shell.inclination_deg,
            right_ascension_deg=spread_deg * plane / shell.planes,
            argument_of_perigee_deg=0.0,
            mean_anomaly_deg=360 * (slot + _slots_ahead(shell, plane)) / shell.satellites_per_plane,
            bstar=0.0,
        )
        for plane in range(shell.planes)
        for slot in range(shell.satellites_per_plane)
    ]


def _slots_ahead(shell: WalkerShell, plane: int) -> float:
    if shell.phasing == "alternating":
        return plane % 2 / 2
    return shell.phasing * plane / shell.planes


def _revolutions_per_day(shell: WalkerShell) -> float:
    if shell.revolutions_per_day is not None:
        return shell.revolutions_per_day
    if shell.altitude_km is None:
        raise ValueError("a Walker shell needs altitude_km or revolutions_per_day")
    return revolutions_per_day(shell.altitude_km)
