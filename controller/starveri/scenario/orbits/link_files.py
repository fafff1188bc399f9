"""Reads a shell's links from a file with two ids on each line, such as Hypatia's isls.txt."""

import re
from pathlib import Path

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_TABLE_LINES
from starveri.scenario.formats.names import quoted, tidy
from starveri.scenario.formats.text import located, read_text

_SEPARATORS = re.compile(r"""[\s,;|"']+""")
_ID = re.compile(r"([0-9]{1,9})(\.0+)?")  # a spreadsheet may add the decimals
_STARTS_LIKE_A_NUMBER = re.compile(r"[-+\u2212.]?\d")
_MOST_HEADINGS = 10


def read_links(path: Path, satellite_count: int, notes: list[str]) -> tuple[tuple[int, int], ...]:
    """Each link once, sorted, and with its lower id first. Ids count from 0 within the shell."""
    lines = read_text(path, notes=notes).split("\n", MAX_TABLE_LINES)
    if len(lines) > MAX_TABLE_LINES:
        raise InputError(f"{path}: the limit is {MAX_TABLE_LINES:,} lines. Use fewer.")
    links: set[tuple[int, int]] = set()
    headings: list[str] = []
    for number, raw in enumerate(lines, 1):
        line = tidy(raw.partition("#")[0])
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
    """Two cells with a number among them are more likely a damaged link."""
    return not any(map(_STARTS_LIKE_A_NUMBER.match, cells if len(cells) == 2 else cells[:1]))


def _link(line: str, cells: list[str], satellite_count: int) -> tuple[int, int]:
    ids = [int(match[1]) for match in map(_ID.fullmatch, cells) if match]
    if len(cells) != 2 or len(ids) != 2:
        raise InputError(f'{quoted(line)} is not a link. Write two ids, such as "0 1".')
    low, high = sorted(ids)
    if high >= satellite_count:
        raise InputError(
            f"the shell has no satellite {high}. Count its satellites from 0 to "
            f"{satellite_count - 1}."
        )
    if low == high:
        raise InputError(f"this links satellite {low} to itself. Correct one id, or remove it.")
    return low, high
