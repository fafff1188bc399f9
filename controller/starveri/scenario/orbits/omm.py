"""Orbit Mean-Elements Messages (CCSDS 502.0-B), as JSON, XML or KVN."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_KVN_LINES
from starveri.scenario.formats.markup import elements
from starveri.scenario.formats.names import fold, quoted, tidy
from starveri.scenario.formats.tables import parse_number
from starveri.scenario.formats.text import parse_json
from starveri.scenario.orbits.entry import (
    AS_DOWNLOADED,
    DEBRIS,
    KINDS,
    RANGES,
    Entry,
    check_kind,
    checked_orbit,
)

REQUIRED = ("EPOCH", *RANGES)
KEYWORDS = (*REQUIRED, *KINDS, "OBJECT_NAME", "OBJECT_TYPE", "NORAD_CAT_ID")
_KVN_REMARKS = "COMMENT", "#", "META_START", "META_STOP"


def json_entries(text: str, path: Path) -> Iterator[Entry]:
    document = parse_json(text, path)
    keywords = {fold(keyword): keyword for keyword in KEYWORDS}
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
        yield omm_entry(fields, where)


def xml_entries(text: str, path: Path) -> Iterator[Entry]:
    fields: dict[str, str] = {}
    is_omm = False
    for name, _, _, value, line in elements(text, path):
        is_omm |= name in ("omm", "ndm")
        if name in KEYWORDS:
            _put(fields, name, value, f"{path}: line {line}")
        elif name == "segment":
            yield omm_entry(fields, f"{path}: line {line}")
            fields = {}
    if not is_omm:
        raise InputError(f"{path}: this XML is not OMM. {AS_DOWNLOADED}")


def kvn_entries(text: str, path: Path) -> Iterator[Entry]:
    """Lines of `KEYWORD = value [unit]`. Each message begins with its version."""
    fields: dict[str, str] = {}
    begins_at = f"{path}: line 1"
    for number, line in enumerate(text.split("\n", MAX_KVN_LINES), 1):
        if number > MAX_KVN_LINES:
            raise InputError(f"{path}: the limit is {MAX_KVN_LINES:,} lines. Use fewer objects.")
        keyword, equals, value = line.partition("=")
        keyword, where = keyword.strip("\ufeff\xa0 \t").upper(), f"{path}: line {number}"
        if keyword == "CCSDS_OMM_VERS":
            if fields:
                yield omm_entry(fields, begins_at)
            fields, begins_at = {"CCSDS_OMM_VERS": value}, where
        elif keyword in KEYWORDS:
            _put(fields, keyword, value.partition("[")[0] if keyword in RANGES else value, where)
        elif fields and keyword and not equals and not keyword.startswith(_KVN_REMARKS):
            raise InputError(f"{where}: {quoted(line)} is not KEYWORD = value. {AS_DOWNLOADED}")
    yield omm_entry(fields, begins_at)


def _put(fields: dict[str, str], keyword: str, value: str, where: str) -> None:
    if keyword in fields:
        raise InputError(f"{where}: {keyword} is given twice for one object. {AS_DOWNLOADED}")
    fields[keyword] = tidy(value)


def omm_entry(fields: Mapping[str, str], where: str) -> Entry:
    if missing := [keyword for keyword in REQUIRED if not fields.get(keyword)]:
        raise InputError(f"{where}: no {', '.join(missing)}. An OMM record for SGP4 needs each.")
    for keyword in KINDS:
        check_kind(keyword, fields.get(keyword, ""), where)
    values = []
    for keyword in RANGES:
        value = parse_number(fields[keyword])
        if value is None:
            raise InputError(f"{where}: {keyword} is {quoted(fields[keyword])}. Write a number.")
        values.append(value)
    number = fields.get("NORAD_CAT_ID", "").lstrip("0")
    name = fields.get("OBJECT_NAME") or number
    is_debris = bool(DEBRIS.search(f"{name} {fields.get('OBJECT_TYPE', '')}"))
    return Entry(
        number, is_debris, checked_orbit(name, _epoch(fields["EPOCH"], where), values, where)
    )


def _epoch(text: str, where: str) -> datetime:
    # A satellite flies 450 km in a minute, so an epoch that lost its seconds is refused.
    if ordinal := re.match(r"(19|20|21)\d\d-\d{3}(?=T)", text):  # the standard's other form
        with suppress(ValueError):
            day = datetime.strptime(ordinal[0], "%Y-%j")
            text = f"{day:%Y-%m-%d}{text[8:]}" if day.year == int(text[:4]) else text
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
