"""One object of a catalogue, and the checks that hold in every format."""

import re
from datetime import datetime
from typing import NamedTuple

from starveri.errors import InputError
from starveri.scenario.formats.names import printable, quoted
from starveri.scenario.model import Orbit

AS_DOWNLOADED = "Use the file as it was downloaded."

# Each OMM keyword's least and greatest value, in the order of `Orbit`'s fields.
RANGES = {
    "MEAN_MOTION": (0.01, 20.0),
    "ECCENTRICITY": (0.0, 0.9999999),
    "INCLINATION": (0.0, 180.0),
    "RA_OF_ASC_NODE": (-360.0, 360.0),
    "ARG_OF_PERICENTER": (-360.0, 360.0),
    "MEAN_ANOMALY": (-360.0, 360.0),
    "BSTAR": (-100.0, 100.0),
}
# What a record may say of itself, and the values that SGP4 can use.
KINDS = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4"),
    "EPHEMERIS_TYPE": ("0", "0.0", "2"),
    "TIME_SYSTEM": ("UTC",),
    "REF_FRAME": ("TEME",),
}
DEBRIS = re.compile(r"\b(DEB|DEBRIS|R/B|ROCKET BODY)\b", re.IGNORECASE)


class Entry(NamedTuple):
    number: str  # in the catalogue; empty where the file gives none
    is_debris: bool
    orbit: Orbit


def check_kind(keyword: str, value: str, where: str) -> None:
    if value and value.upper() not in KINDS[keyword]:
        raise InputError(
            f"{where}: {keyword} is {quoted(value)}, which SGP4 would misread. "
            f"Use elements with {KINDS[keyword][0]}."
        )


def checked_orbit(name: str, epoch: datetime, values: list[float], where: str) -> Orbit:
    for (keyword, (least, greatest)), value in zip(RANGES.items(), values, strict=True):
        if not least <= value <= greatest:
            raise InputError(
                f"{where}: {keyword} is {value:g}, outside {least:g} to {greatest:g}. "
                f"{AS_DOWNLOADED}"
            )
    return Orbit(printable(name), epoch, *values)
