"""Tells a catalogue's format from its content, whatever the file is called."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_SATELLITES
from starveri.scenario.formats.markup import is_xml
from starveri.scenario.formats.tables import parse_table
from starveri.scenario.orbits.entry import Entry
from starveri.scenario.orbits.omm import (
    KEYWORDS,
    REQUIRED,
    json_entries,
    kvn_entries,
    omm_entry,
    xml_entries,
)
from starveri.scenario.orbits.tle import tle_entries


def entries_in(text: str, path: Path) -> list[Entry]:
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
        return json_entries(text, path)
    if is_xml(text):
        return xml_entries(text, path)
    if re.search(r"^[ \t]*(CCSDS_OMM_VERS|MEAN_MOTION)[ \t]*=", text, re.MULTILINE | re.IGNORECASE):
        return kvn_entries(text, path)
    if re.search(r"^\s*[12]\s+[A-Z]?\d{1,5}[A-Za-z]?\s+\d", text, re.MULTILINE):
        return tle_entries(text, path)
    columns = dict.fromkeys(KEYWORDS, ())
    rows = parse_table(text, path, columns, required=("EPOCH", "MEAN_MOTION"))
    if rows is None:
        raise InputError(
            f"{path}: line 1: this is not a catalogue of orbits. Give a TLE file, or OMM as JSON, "
            f"XML, KVN, or CSV with the columns {', '.join(REQUIRED)}."
        )
    return (omm_entry(row.cells, row.where) for row in rows)
