"""Reads a shell's links from a file with two ids on each line, such as Hypatia's isls.txt."""

import re
from pathlib import Path

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_TABLE_LINES
from starveri.scenario.formats.names import quoted, tidy
from starveri.scenario.formats.tables import parse_number
from starveri.scenario.formats.text import located, read_text

_SEPARATORS = re.compile(r"""[\s,;|"']+""")
_COMMENT = re.compile(r"#+(\s.*|$)")  # "#REF!" is a damaged id
_MOST_HEADINGS = 10


def read_links(path: Path, satellite_count: int, notes: list[str]) -> tuple[tuple[int, int], ...]:
    """Each link once, sorted, and with its lower id first. Ids count from 0 within the shell."""
    lines = read_text(path, notes=notes).split("\n", MAX_TABLE_LINES)
    if len(lines) > MAX_TABLE_LINES:
        raise InputError(f"{path}: the limit is {MAX_TABLE_LINES:,} lines. Use fewer.")
    links: set[tuple[int, int]] = set()
    headings: list[str] = []
    for number, raw in enumerate(lines, 1):
        line = tidy(_COMMENT.sub("", raw))
        cells = [cell for cell in _SEPARATORS.split(line) if cell]
        if not cells or line in headings:
            continue
        if not links and len(headings) < _MOST_HEADINGS and _is_heading(cells):
            headings.append(line)
            notes.append(f"{path.name}: line {number}, {quoted(line)}, was taken for a heading.")
            continue
        with located(f"{path}: line {number}"):
            links.add(_link(line, cells, satellite_count))
    if not links:
        raise InputError(
            f'{path}: there are no links in it. Write two ids on each line, or use links = "none".'
        )
    return tuple(sorted(links))


def _is_heading(cells: list[str]) -> bool:
    """A title may have one number after some words. Any more is likely a damaged link."""
    numbers = sum(parse_number(cell) is not None for cell in cells)
    return not cells[0][0].isdigit() and numbers <= (len(cells) > 2)


def _link(line: str, cells: list[str], satellite_count: int) -> tuple[int, int]:
    # numpy and spreadsheets write 1 as 1.0 or 1e+00.
    numbers = (number for number in map(parse_number, cells[:2]) if number is not None)
    ids = [int(number) for number in numbers if number >= 0 and number.is_integer()]
    if len(cells) != 2 or len(ids) != 2:
        raise InputError(f'{quoted(line)} is not a link. Write two ids alone, such as "0 1".')
    low, high = sorted(ids)
    if high >= satellite_count:
        raise InputError(
            f"the shell has no satellite {high:.10g}. Count its satellites from 0 to "
            f"{satellite_count - 1}."
        )
    if low == high:
        raise InputError(f"this links satellite {low} to itself. Correct one id, or remove it.")
    return low, high
