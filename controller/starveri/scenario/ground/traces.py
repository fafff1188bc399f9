"""Measured delays of a ground link: a file with one number of milliseconds on each line."""

import re
from pathlib import Path
from unicodedata import normalize

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_TABLE_LINES, MAX_TRACE_DELAY_MS
from starveri.scenario.formats.names import quoted
from starveri.scenario.formats.tables import parse_number
from starveri.scenario.formats.text import read_text
from starveri.scenario.model import DelayTrace

_CELL_PADDING = " \t\"',;|"
_BEGINS_LIKE_A_NUMBER = re.compile(r"[-+\u2212.]?[0-9]")
_UNIT = re.compile(r"(?<=[0-9]) ?ms$")
_NAMED = 3


def read_trace(path: Path, step_ms: float, notes: list[str]) -> DelayTrace:
    """The least delay is taken for propagation, which the orbits already give."""
    lines = read_text(path, notes=notes).rstrip().split("\n")
    if len(lines) > MAX_TABLE_LINES:
        raise InputError(f"{path}: the limit for a trace is {MAX_TABLE_LINES:,} lines. Use fewer.")
    delays_ms: list[float] = []
    skipped: list[str] = []
    for number, line in enumerate(lines, 1):
        cell = _UNIT.sub("", normalize("NFKC", line).rstrip(_CELL_PADDING).lstrip(" \t\"'"))
        if cell.startswith("# "):
            continue
        if _BEGINS_LIKE_A_NUMBER.match(cell) or (cell and delays_ms):
            delays_ms.append(_delay_ms(cell, f"{path}: line {number}"))
        elif cell or delays_ms or skipped:  # a heading, or a gap, which shifts all after it
            skipped.append(f"line {number} ({quoted(cell) if cell else 'empty'})")
    if skipped:
        more = f" and {len(skipped) - _NAMED} more" if len(skipped) > _NAMED else ""
        notes.append(
            f"{path.name}: left out for holding no delay: {', '.join(skipped[:_NAMED])}{more}."
        )
    if not delays_ms:
        raise InputError(f"{path}: there is no delay in it. Write one in ms on each line.")
    least_ms = min(delays_ms)
    return DelayTrace(path.name, step_ms, tuple([delay_ms - least_ms for delay_ms in delays_ms]))


def _delay_ms(cell: str, where: str) -> float:
    delay_ms = parse_number(cell)
    if delay_ms is None:
        raise InputError(
            f"{where}: {quoted(cell)} is not one number. Write only a delay in ms, such as 12.5."
        )
    if "," in cell:
        raise InputError(
            f"{where}: {quoted(cell)} could be one number or two columns."
            " Keep one column, with a decimal point."
        )
    if not 0 <= delay_ms <= MAX_TRACE_DELAY_MS:
        raise InputError(
            f"{where}: the delay is {delay_ms:g}. Write milliseconds, 0 to {MAX_TRACE_DELAY_MS:,}."
        )
    return delay_ms
