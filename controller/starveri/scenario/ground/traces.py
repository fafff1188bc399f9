"""Measurements of a ground link: files with one number of milliseconds on each line.

A delay trace has a delay for each interval. A bandwidth trace, in Mahimahi's format, has each time
at which the link can deliver 1,500 bytes.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from unicodedata import normalize

from starveri.errors import InputError
from starveri.scenario.formats.limits import (
    MAX_BANDWIDTH_MBPS,
    MAX_BANDWIDTH_TRACE_LINES,
    MAX_BANDWIDTH_TRACE_MS,
    MAX_TABLE_LINES,
    MAX_TRACE_DELAY_MS,
)
from starveri.scenario.formats.names import quoted
from starveri.scenario.formats.tables import parse_number
from starveri.scenario.formats.text import read_text
from starveri.scenario.model import MAX_FLIGHT_S, BandwidthTrace, DelayTrace

_CELL_PADDING = " \t\"',;|"
_BEGINS_LIKE_A_NUMBER = re.compile(r"[-+\u2212.]?[0-9]")
_UNIT = re.compile(r"(?<=[0-9]) ?ms$")
_ONLY_DIGITS = re.compile(r"[0-9\n]+")
_NAMED = 3
_MANY_LINES = 20  # so many measured delays do not come in rising order by chance


def read_trace(path: Path, step_ms: float, notes: list[str]) -> DelayTrace:
    """The least delay is taken for propagation, which the orbits already give."""
    text = read_text(path, notes=notes).rstrip()
    _check_for_bandwidth_trace(text, path, notes)
    lines = _lines(text, path, MAX_TABLE_LINES)
    cells = _cells(lines, path, "delay", notes)
    delays_ms = [_delay_ms(cell, f"{path}: line {number}") for number, cell in cells]
    if not delays_ms:
        raise InputError(f"{path}: there is no delay in it. Write one in ms on each line.")
    least_ms = min(delays_ms)
    return DelayTrace(path.name, step_ms, tuple([delay_ms - least_ms for delay_ms in delays_ms]))


def read_bandwidth_trace(path: Path, notes: list[str]) -> BandwidthTrace:
    trace, own_notes = _bandwidth_trace(read_text(path, notes=notes).rstrip(), path)
    notes += own_notes
    return trace


@lru_cache(maxsize=4)  # a sweep's scenarios, and a link's two directions, share one copy
def _bandwidth_trace(text: str, path: Path) -> tuple[BandwidthTrace, list[str]]:
    notes: list[str] = []
    times_ms = _plain_times_ms(text)
    if not times_ms or times_ms[-1] > MAX_BANDWIDTH_TRACE_MS:
        lines = _lines(text, path, MAX_BANDWIDTH_TRACE_LINES)
        times_ms = _checked_times_ms(_cells(lines, path, "time", notes), path)
    if not times_ms:
        raise InputError(
            f"{path}: there is no time in it. On each line, write a millisecond at which the link"
            " can deliver 1,500 bytes."
        )
    if not times_ms[-1]:
        raise InputError(
            f"{path}: the last time is 0, so the trace has no length. End it with the"
            " millisecond at which it repeats."
        )
    trace = BandwidthTrace(path.name, tuple(times_ms))
    if trace.mean_mbps > MAX_BANDWIDTH_MBPS:
        raise InputError(
            f"{path}: its mean is above the limit of {MAX_BANDWIDTH_MBPS:,} Mbit/s."
            " Check that its times are milliseconds."
        )
    if times_ms[0] > max(times_ms[-1] - times_ms[0], 1000) and len(times_ms) >= _MANY_LINES:
        notes.append(
            f"{path.name} delivers nothing in its first {times_ms[0] / 1000:g} s, which is most of"
            " it. Its times count from the scenario's start."
        )
    return trace, notes


def _plain_times_ms(text: str) -> list[int]:
    """The quick way through a file as Mahimahi's tools write it. Any other gives nothing."""
    if text.count("\n") >= MAX_BANDWIDTH_TRACE_LINES or not _ONLY_DIGITS.fullmatch(text):
        return []
    try:
        times_ms = list(map(int, text.split()))
    except ValueError:  # thousands of digits
        return []
    return times_ms if times_ms == sorted(times_ms) else []


def _check_for_bandwidth_trace(text: str, path: Path, notes: list[str]) -> None:
    """A ramp of delays looks the same, so only what cannot be a delay trace is refused."""
    times_ms = _plain_times_ms(text)
    if len(times_ms) < _MANY_LINES or times_ms[-1] < MAX_FLIGHT_S * 1000:
        return
    looks = "its values never fall, like the times of a bandwidth trace in Mahimahi's format"
    if times_ms[-1] > MAX_TRACE_DELAY_MS or len(times_ms) > MAX_TABLE_LINES:
        raise InputError(f"{path}: {looks}. Give it as bandwidth_trace.")
    if sum(a != b for a, b in pairwise(times_ms)) >= _MANY_LINES:
        notes.append(
            f"warning: {path.name} is read as delays of up to {times_ms[-1]:,} ms, but {looks}."
            " If it is one, give it as bandwidth_trace."
        )


def _lines(text: str, path: Path, limit: int) -> list[str]:
    if text.count("\n") >= limit:
        raise InputError(f"{path}: the limit for a trace is {limit:,} lines. Use fewer.")
    return text.split("\n")


def _cells(
    lines: Sequence[str], path: Path, thing: str, notes: list[str]
) -> Iterator[tuple[int, str]]:
    """Each line that should hold a number, after its own number. `notes` is told of the others."""
    skipped: list[str] = []
    has_begun = False
    for number, line in enumerate(lines, 1):
        cell = line
        if not (line.isascii() and line.isdigit()):
            cell = _UNIT.sub("", normalize("NFKC", line).rstrip(_CELL_PADDING).lstrip(" \t\"'"))
        if cell.startswith("# "):
            continue
        if (cell and has_begun) or _BEGINS_LIKE_A_NUMBER.match(cell):
            has_begun = True
            yield number, cell
        elif cell or has_begun or skipped:  # a heading, or a gap, where a value may be missing
            skipped.append(f"line {number} ({quoted(cell) if cell else 'empty'})")
    if skipped:
        more = f" and {len(skipped) - _NAMED} more" if len(skipped) > _NAMED else ""
        notes.append(
            f"{path.name}: left out for holding no {thing}: {', '.join(skipped[:_NAMED])}{more}."
        )


def _checked_times_ms(cells: Iterator[tuple[int, str]], path: Path) -> list[int]:
    times_ms: list[int] = []
    last_cell, last_ms = "", 0
    for number, cell in cells:
        if cell != last_cell:
            last_cell, last_ms = cell, _time_ms(cell, last_ms, path, number)
        times_ms.append(last_ms)
    return times_ms


def _time_ms(cell: str, last_ms: int, path: Path, number: int) -> int:
    time_ms = None if "," in cell else parse_number(cell)
    if time_ms is None or not time_ms.is_integer():
        problem = (
            f"{quoted(cell)} is not one whole number. In Mahimahi's format, a line holds only a"
            " millisecond at which the link can deliver 1,500 bytes, such as 1250."
        )
    elif not 0 <= time_ms <= MAX_BANDWIDTH_TRACE_MS:
        problem = (
            f"the time is {quoted(cell)}. Count milliseconds from the trace's start,"
            f" 0 to {MAX_BANDWIDTH_TRACE_MS:,}."
        )
    elif time_ms < last_ms:
        problem = (
            f"{time_ms:.0f} comes after {last_ms}, but the times in Mahimahi's format never fall."
            " Sort them. If they are measured delays, give the file as delay_trace."
        )
    else:
        return int(time_ms)
    raise InputError(f"{path}: line {number}: {problem}")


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
