"""Delimited tables as spreadsheets and people save them."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice
from pathlib import Path

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_TABLE_LINES
from starveri.scenario.formats.names import fold, quoted, tidy

Columns = Mapping[str, Collection[str]]  # each column's name, and the other headings it may have

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_ROWS = 50
_HEADER_SEARCH_CHARACTERS = 100_000
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def parse_number(text: str) -> float | None:
    """A finite number written with a decimal point or a decimal comma, or None."""
    plain = text.strip().replace("\u2212", "-").replace(",", ".")
    if _NUMBER.fullmatch(plain) and math.isfinite(value := float(plain)):
        return value
    return None


@dataclass(frozen=True)
class Row:
    where: str  # its file and line, for messages
    cells: Mapping[str, str]  # by column name; only the columns that the table has

    def text(self, column: str) -> str:
        """The trimmed cell; empty where the table has no such column."""
        return self.cells.get(column, "")

    def number(self, column: str) -> float:
        value = parse_number(self.text(column))
        if value is None:
            found = quoted(self.text(column)) if self.text(column) else "empty"
            raise self.error(f"{column} is {found}. Write a plain number, such as 12.5.")
        return value

    def error(self, cause_and_fix: str) -> InputError:
        return InputError(f"{self.where}: {cause_and_fix}")


def parse_table(
    text: str, path: Path, columns: Columns, required: Collection[str]
) -> Iterator[Row] | None:
    """The rows under the first line that has all `required` headings; None if no line has.

    Headings match in any case and order, without punctuation. Other columns are ignored.
    """
    names = {fold(heading): name for name, others in columns.items() for heading in (name, *others)}

    def column_of(heading: str) -> str | None:
        return names.get(fold(heading))

    head = _head(text, path)
    for delimiter in _DELIMITERS:
        try:
            start = islice(_records(head, path, delimiter), _HEADER_SEARCH_ROWS)
            found = next((r for r in start if {*map(column_of, r[1])} >= {*required}), None)
        except InputError:
            continue  # quotes that make no sense with this delimiter may with the next
        if found:
            line, headings = found
            header = list(map(column_of, headings))
            _refuse_repeated_columns(header, headings, Row(f"{path}: line {line}", {}))
            records = dropwhile(found.__ge__, _records(text, path, delimiter))
            return _rows(records, path, header, headings)
    return None


def parse_headless_table(text: str, path: Path, columns: Sequence[str]) -> Iterator[Row] | None:
    """The rows of a table with no header, from the first that has exactly these columns."""
    head = _head(text, path)
    for delimiter in sorted(_DELIMITERS, key=",".__eq__):  # last: it may be the decimal mark
        try:
            start = list(islice(_records(head, path, delimiter), _HEADER_SEARCH_ROWS))
        except InputError:
            continue
        # Only a title, of one cell, may come first: anything more could be a damaged row.
        for index, (_, cells) in enumerate(start):
            if len(cells) == len(columns):
                records = islice(_records(text, path, delimiter), index, None)
                return _rows(records, path, list(columns), None)
            if len(cells) > 1:
                break
    return None


def _head(text: str, path: Path) -> str:
    """The part in which the table must begin."""
    if text.count("\n") > MAX_TABLE_LINES:
        raise InputError(f"{path}: the limit for a table is {MAX_TABLE_LINES:,} lines. Use fewer.")
    return text[:_HEADER_SEARCH_CHARACTERS]


def _records(text: str, path: Path, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds something, with its first line's number and no empty cells at its end."""
    # The strict reader, which notices an unclosed quote, allows no space after a closing one.
    text = re.sub(f'" +(?=[{delimiter}\n]|$)', '"', text) if '" ' in text else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for record in reader:
            cells = [tidy(cell) for cell in record] if any(record) else []
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}: line {line}: the row cannot be split into cells ({error}). "
            "Check that each quote is closed."
        ) from None


def _refuse_repeated_columns(header: list[str | None], headings: list[str], row: Row) -> None:
    for index, name in enumerate(header):
        if name is not None and (first := header.index(name)) != index:
            raise row.error(
                f"both {quoted(headings[first])} and {quoted(headings[index])} could be the "
                f"{name} column. Remove or rename one."
            )


def _rows(
    records: Iterator[tuple[int, list[str]]],
    path: Path,
    header: list[str | None],
    headings: list[str] | None,
) -> Iterator[Row]:
    for line, cells in records:
        if cells == headings or (cells[0].startswith("# ") and len(cells) < len(header)):
            continue  # the header again, where files were joined, or a comment
        named = {name: cell for name, cell in zip(header, cells, strict=False) if name}
        row = Row(f"{path}: line {line}", named)
        if len(cells) > len(header):
            raise row.error(
                f"{len(cells)} cells, but the table has {len(header)} columns. "
                "Put quotes around any name or number that holds a comma."
            )
        yield row
