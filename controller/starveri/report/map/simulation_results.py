"""Reads the rows of `simulate` for a replay."""

import csv
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path

from starveri.errors import InputError
from starveri.report.map import records
from starveri.report.map.recording import Recording
from starveri.report.map.world import Record
from starveri.scenario.model import Flow, Scenario
from starveri.simulation.rows import HEADER, text_cell

_COLUMNS = HEADER.strip().split(",")
_FIX = "Use the file as `simulate --output` or `run --output` wrote it."
_MISSED = object()  # counted beside the statuses, which can be any text

Row = tuple[int, dict[str, str]]  # a line's number, and its cells


def read_simulation(path: Path, scenario: Scenario, recording: Recording) -> None:
    recording.facts = {"source": "simulation"}
    tallies: list[Counter[object]] = [Counter() for _ in scenario.flows]
    names = [
        next(csv.reader([f"{text_cell(f.src.name)},{text_cell(f.dst.name)}"]))
        for f in scenario.flows
    ]
    last_s = None
    for time_text, group in groupby(_rows(path), lambda row: row[1]["time_s"]):
        rows = list(group)
        where = f"{path}, line {rows[0][0]}"
        try:
            time_s = records.finite(time_text)
        except ValueError:
            raise InputError(f"{where}: {time_text!r} is not a time. {_FIX}") from None
        if last_s is not None and time_s <= last_s:
            raise InputError(f"{where}: the rows are not in order of time. {_FIX}")
        if [[cells["src"], cells["dst"]] for _, cells in rows] != names:
            raise InputError(
                f"{where}: the flows at {time_s:g} s are not those of {scenario.name!r}."
                " Name the scenario that was simulated, and keep all its rows."
            )
        last_s = time_s
        for tally, (_, cells) in zip(tallies, rows, strict=True):
            tally[cells["status"]] += 1
            tally[_MISSED] += bool(cells["missed_detour_extra_ms"])
        so_far = [dict(tally) for tally in tallies]
        recording.add_step(time_s, None, partial(_step, path, scenario, time_s, rows, so_far))


def _rows(path: Path) -> Iterator[Row]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            header = next(reader, [])
            if not set(_COLUMNS) <= set(header):
                raise InputError(f"{path}: these are no results. {_FIX}")
            for cells in filter(any, reader):
                if len(cells) != len(header):
                    raise InputError(
                        f"{path}, line {reader.line_num}: the row has {len(cells)} cells"
                        f" instead of {len(header)}. {_FIX}"
                    )
                yield reader.line_num, dict(zip(header, map(str, cells), strict=True))
    except UnicodeDecodeError:
        raise InputError(f"{path}: this is not text in UTF-8. {_FIX}") from None
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. {_FIX}") from None


def _step(
    path: Path, scenario: Scenario, time_s: float, rows: list[Row], tallies: list[dict[object, int]]
) -> Record:
    flows = []
    for flow, (number, cells), tally in zip(scenario.flows, rows, tallies, strict=True):
        try:
            flows.append(_flow(scenario, flow, cells, tally))
            risk = [int(satellite) for satellite in cells["risk_satellites"].split()]
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}. {_FIX}") from None
    outage = scenario.outage_at(time_s)
    return {
        "at_s": time_s,
        "time_s": time_s,
        "attack": None,
        "risk": risk,
        "failed": sorted(outage.satellites),
        "failed_links": sorted(outage.links),
        "flows": flows,
    }


def _flow(
    scenario: Scenario, flow: Flow, cells: dict[str, str], tally: dict[object, int]
) -> Record:
    path, relays = ([int(n) for n in cells[column].split()] for column in ("path", "relays"))
    delays_ms, thresholds_ms = (
        [float(n) for n in cells[column].split()]
        for column in ("segment_delays_ms", "segment_thresholds_ms")
    )
    checkpoints = [
        # The replay refuses an id that the scenario lacks, and says why.
        scenario.router_name(node) if node < scenario.router_count else str(node)
        for node in (*path[:1], *relays, *path[-1:])
    ]
    if len(delays_ms) != len(checkpoints[1:]) or len(thresholds_ms) not in (0, len(delays_ms)):
        raise ValueError("the segments do not fit the path and its relays")
    legs = [
        records.leg_record(
            *ends, delays_ms[n], delays_ms[n] + thresholds_ms[n] if thresholds_ms else None
        )
        for n, ends in enumerate(pairwise(checkpoints))
    ]
    return {
        "src": flow.src.name,
        "dst": flow.dst.name,
        "status": cells["status"],
        "path": path,
        "relays": relays,
        "delay_ms": records.milliseconds(cells["delay_ms"] or None),
        "shortest_delay_ms": records.milliseconds(cells["shortest_delay_ms"] or None),
        "legs": legs,
        "detour": [],
        "steps": {
            "planned": tally.get("ok", 0),
            "missed": tally[_MISSED],
            "refused": {status: n for status, n in tally.items() if status not in ("ok", _MISSED)},
        },
    }
