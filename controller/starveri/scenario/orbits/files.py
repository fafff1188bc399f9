"""Reads orbital elements from TLE, OMM JSON and OMM CSV files, whatever they are called."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from sgp4.api import Satrec
from sgp4.conveniences import sat_epoch_datetime
from sgp4.io import compute_checksum

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_SATELLITES
from starveri.scenario.formats.names import fold, printable, quoted, tidy
from starveri.scenario.formats.tables import parse_number, parse_table
from starveri.scenario.formats.text import parse_json, read_text
from starveri.scenario.model import Orbit

# sgp4's fast parser takes any text, so the columns are checked first.
_ANGLE = r"[ \d]{2}\d\.\d{4}"
_EXPONENT = r"[ +-][ \d]{5}[ +-]\d"
_TLE_COLUMNS = {
    "1": rf"1 [ \w]{{5}}. .{{8}} \d\d[ \d]{{2}}\d\.\d{{8}} [ +0-]\.\d{{8}} {_EXPONENT} {_EXPONENT} "
    r"[ \d] [ \d]{4}\d?",
    "2": rf"2 [ \w]{{5}} {_ANGLE} {_ANGLE} \d{{7}} {_ANGLE} {_ANGLE} [ \d]\d\.\d{{8}}[ \d]{{5}}\d?",
}
_LIKE_TLE_LINE = re.compile(r"[12]\s+[A-Z]?\d{1,5}[A-Za-z]?\s.*\.|.*\d\.\d{8}")
_CHECKSUM_COLUMN = 68
_AS_DOWNLOADED = "Use the file as it was downloaded."

# Each OMM keyword's least and greatest value, in the order of `Orbit`'s fields.
_RANGES = {
    "MEAN_MOTION": (0.01, 20.0),
    "ECCENTRICITY": (0.0, 0.9999999),
    "INCLINATION": (0.0, 180.0),
    "RA_OF_ASC_NODE": (-360.0, 360.0),
    "ARG_OF_PERICENTER": (-360.0, 360.0),
    "MEAN_ANOMALY": (-360.0, 360.0),
    "BSTAR": (-100.0, 100.0),
}
_REQUIRED = ("EPOCH", *_RANGES)
# What a record may say of itself, and the values that SGP4 can use.
_KINDS = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4"),
    "EPHEMERIS_TYPE": ("0", "0.0", "2"),
    "TIME_SYSTEM": ("UTC",),
    "REF_FRAME": ("TEME",),
}
_KEYWORDS = (*_REQUIRED, *_KINDS, "OBJECT_NAME", "OBJECT_TYPE", "NORAD_CAT_ID")
_DEBRIS = re.compile(r"\b(DEB|DEBRIS|R/B|ROCKET BODY)\b", re.IGNORECASE)


class Entry(NamedTuple):
    number: str  # in the catalogue; empty where the file gives none
    is_debris: bool
    orbit: Orbit


def read_entries(path: Path, notes: list[str]) -> list[Entry]:
    text = read_text(path, notes=notes)
    entries = list(islice(_entries(text, path), MAX_SATELLITES + 1))
    if not entries:
        raise InputError(f"{path}: the catalogue lists no objects. Download it again.")
    if len(entries) > MAX_SATELLITES:
        raise InputError(
            f"{path}: more than the limit of {MAX_SATELLITES:,} objects. "
            "Download one constellation at one time."
        )
    return entries


def _entries(text: str, path: Path) -> Iterator[Entry]:
    if re.match(r"\s*(\{|\[\s*[]{])", text):
        return _json_entries(text, path)
    if re.search(r"^\s*[12]\s+[A-Z]?\d{1,5}[A-Za-z]?\s+\d", text, re.MULTILINE):
        return _tle_entries(text, path)
    columns = dict.fromkeys(_KEYWORDS, ())
    rows = parse_table(text, path, columns, required=("EPOCH", "MEAN_MOTION"))
    if rows is None:
        raise InputError(
            f"{path}: line 1: this is not a catalogue of orbits. Give a TLE file, or OMM as JSON "
            f"or as CSV with the columns {', '.join(_REQUIRED)}."
        )
    return (_omm_entry(row.cells, row.where) for row in rows)


def _tle_entries(text: str, path: Path) -> Iterator[Entry]:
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
    if not (line.isascii() and re.fullmatch(_TLE_COLUMNS[kind], line)):
        raise InputError(
            f"{where}: this is not in the 69 fixed columns of a TLE's line {kind}, where every "
            f"space counts. {_AS_DOWNLOADED}"
        )
    stated = line[_CHECKSUM_COLUMN:]
    if stated and int(stated) != compute_checksum(line):
        raise InputError(
            f"{where}: the checksum is {stated}, but the line adds up to {compute_checksum(line)}, "
            f"so it was changed or damaged. {_AS_DOWNLOADED}"
        )


def _tle_entry(name: str, first: str, second: str, where: str) -> Entry:
    number = first[2:7].strip().lstrip("0")
    if second[2:7].strip().lstrip("0") != number:
        raise InputError(
            f"{where}: this line is of object {second[2:7]}, but the one before is of "
            f"{first[2:7]}. {_AS_DOWNLOADED}"
        )
    _check_kind("EPHEMERIS_TYPE", first[62].strip(), where)
    record = Satrec.twoline2rv(first, second)
    if not 1 <= record.epochdays < 367:
        raise InputError(f"{where}: the epoch is on day {record.epochdays:g}. {_AS_DOWNLOADED}")
    angles = map(math.degrees, (record.inclo, record.nodeo, record.argpo, record.mo))
    values = [record.no_kozai * 1440 / math.tau, record.ecco, *angles, record.bstar]
    epoch = sat_epoch_datetime(record).replace(tzinfo=UTC)
    return Entry(number, bool(_DEBRIS.search(name)), _orbit(name or number, epoch, values, where))


def _json_entries(text: str, path: Path) -> Iterator[Entry]:
    document = parse_json(text, path)
    keywords = {fold(keyword): keyword for keyword in _KEYWORDS}
    folded = cache(fold)  # folding each key of each object would take most of the time
    for index, record in enumerate(document if isinstance(document, list) else [document], 1):
        where = f"{path}: object {index}"
        if not isinstance(record, dict):
            raise InputError(f"{where}: this is not an OMM record. Give an array of objects.")
        fields: dict[str, str] = {}
        for key, value in record.items():
            keyword = keywords.get(folded(key))
            if keyword in fields:
                raise InputError(f"{where}: {keyword} is given twice. Remove one.")
            if keyword and value is not None:
                fields[keyword] = tidy(value) if isinstance(value, str) else json.dumps(value)
        if "OBJECT_NAME" in fields:
            where += f", {quoted(fields['OBJECT_NAME'])}"
        yield _omm_entry(fields, where)


def _omm_entry(fields: Mapping[str, str], where: str) -> Entry:
    if missing := [keyword for keyword in _REQUIRED if not fields.get(keyword)]:
        raise InputError(f"{where}: no {', '.join(missing)}. An OMM record for SGP4 needs each.")
    for keyword in _KINDS:
        _check_kind(keyword, fields.get(keyword, ""), where)
    values = []
    for keyword in _RANGES:
        value = parse_number(fields[keyword])
        if value is None:
            raise InputError(f"{where}: {keyword} is {quoted(fields[keyword])}. Write a number.")
        values.append(value)
    number = fields.get("NORAD_CAT_ID", "").lstrip("0")
    name = fields.get("OBJECT_NAME") or number
    is_debris = bool(_DEBRIS.search(f"{name} {fields.get('OBJECT_TYPE', '')}"))
    return Entry(number, is_debris, _orbit(name, _epoch(fields["EPOCH"], where), values, where))


def _check_kind(keyword: str, value: str, where: str) -> None:
    if value and value.upper() not in _KINDS[keyword]:
        raise InputError(
            f"{where}: {keyword} is {quoted(value)}, which SGP4 would misread. "
            f"Use elements with {_KINDS[keyword][0]}."
        )


def _epoch(text: str, where: str) -> datetime:
    # A satellite flies 450 km in a minute, so an epoch that lost its seconds is refused.
    if re.match(r"(19|20|21)\d\d-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d", text):
        try:
            epoch = datetime.fromisoformat(text.upper().removesuffix(" UTC"))
            return epoch.astimezone(UTC) if epoch.tzinfo else epoch.replace(tzinfo=UTC)
        except ValueError:
            pass
    raise InputError(
        f"{where}: EPOCH is {quoted(text)}. Write it like 2024-05-20T13:33:20.193984; "
        "a spreadsheet may have rewritten it."
    )


def _orbit(name: str, epoch: datetime, values: list[float], where: str) -> Orbit:
    for (keyword, (least, greatest)), value in zip(_RANGES.items(), values, strict=True):
        if not least <= value <= greatest:
            raise InputError(
                f"{where}: {keyword} is {value:g}, outside {least:g} to {greatest:g}. "
                f"{_AS_DOWNLOADED}"
            )
    return Orbit(printable(name), epoch, *values)
