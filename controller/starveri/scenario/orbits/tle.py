"""Two-line element sets, with or without names."""

import re
from collections.abc import Iterator
from datetime import UTC
from pathlib import Path

from sgp4.api import Satrec
from sgp4.conveniences import sat_epoch_datetime
from sgp4.io import compute_checksum

from starveri.errors import InputError
from starveri.scenario.formats.names import quoted, tidy
from starveri.scenario.orbits.entry import (
    AS_DOWNLOADED,
    DEBRIS,
    Entry,
    check_kind,
    checked_orbit,
)

# sgp4's fast parser takes any text, so the columns are checked first.
_ANGLE = r"(?:[ \d]{2}\d\.\d{4}|[ \d]\d\.\d{5}|\d\.\d{6})"  # Hypatia has one more decimal
_EXPONENT = r"[ +-][ \d]{5}[ +-]\d"
_TLE_COLUMNS = {
    "1": rf"1 [ \w]{{5}}. .{{8}} \d\d[ \d]{{2}}\d\.\d{{8}} [ +0-]\.\d{{8}} {_EXPONENT} {_EXPONENT} "
    r"[ \d] [ \d]{4}\d?",
    "2": rf"2 [ \w]{{5}} {_ANGLE} {_ANGLE} \d{{7}} {_ANGLE} {_ANGLE} [ \d]\d\.\d{{8}}[ \d]{{5}}\d?",
}
_LIKE_TLE_LINE = re.compile(r"[12]\s+[A-Z]?\d{1,5}[A-Za-z]?\s.*\.|.*\d\.\d{8}")
_CHECKSUM_COLUMN = 68
_SURPLUS = re.compile(r"\d\d")  # one of Hypatia's files ends in a stray digit


def tle_entries(text: str, path: Path) -> Iterator[Entry]:
    name, first, where, any_read = "", "", "", False
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.replace("\xa0", " ").strip().lstrip("\ufeff")
        if not line or line.startswith("#"):
            continue
        where = f"{path}: line {number}"
        if first:
            _check_tle_line(line, "2", where)
            yield _tle_entry(name, first, line, where)
            name, first, any_read = "", "", True
        elif _LIKE_TLE_LINE.match(line) or (name and any_read):  # only a title may precede a name
            _check_tle_line(line, "1", where)
            first = line
        else:
            name = tidy(line).removeprefix("0 ")
    if name or first:
        raise InputError(f"{where}: the file ends inside an element set. Download it again.")


def _check_tle_line(line: str, kind: str, where: str) -> None:
    if not line.startswith(kind):
        raise InputError(
            f"{where}: expected a TLE's line {kind}, but found {quoted(line)}. "
            "Restore the missing line, or remove the object."
        )
    line = line[: _CHECKSUM_COLUMN + 1] if _SURPLUS.fullmatch(line, _CHECKSUM_COLUMN) else line
    if not (line.isascii() and re.fullmatch(_TLE_COLUMNS[kind], line)):
        raise InputError(
            f"{where}: this is not in the 69 fixed columns of a TLE's line {kind}, where every "
            f"space counts. {AS_DOWNLOADED}"
        )
    stated = line[_CHECKSUM_COLUMN:]
    if stated and int(stated) != compute_checksum(line):
        raise InputError(
            f"{where}: the checksum is {stated}, but the line adds up to {compute_checksum(line)}, "
            f"so it was changed or damaged. {AS_DOWNLOADED}"
        )


def _tle_entry(name: str, first: str, second: str, where: str) -> Entry:
    number = first[2:7].strip().lstrip("0")
    if second[2:7].strip().lstrip("0") != number:
        raise InputError(
            f"{where}: this line is of object {second[2:7]}, but the one before is of "
            f"{first[2:7]}. {AS_DOWNLOADED}"
        )
    check_kind("EPHEMERIS_TYPE", first[62].strip(), where)
    # sgp4 may insist on the usual place of an angle's point, so it is given none of them.
    record = Satrec.twoline2rv(
        first, f"{second[:8]}  0.0000   0.0000 0000000   0.0000   0.0000 15.00000000    0"
    )
    if not 1 <= record.epochdays < 367:
        raise InputError(f"{where}: the epoch is on day {record.epochdays:g}. {AS_DOWNLOADED}")
    angles = [float(second[at : at + 8].replace(" ", "0")) for at in (8, 17, 34, 43)]
    values = [float(second[52:63]), float(f".{second[26:33]}"), *angles, record.bstar]
    epoch = sat_epoch_datetime(record).replace(tzinfo=UTC)
    return Entry(
        number, bool(DEBRIS.search(name)), checked_orbit(name or number, epoch, values, where)
    )
