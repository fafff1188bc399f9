"""A run's results file: one JSON object a line, written as things happen.

Each line has a `kind`: one "run" line comes first, then "step", "ping", "traffic" and "convergence"
lines. A line is written whole, so the file can be read whenever and however the run ends.
"""

import json
import threading
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol, Self

from starveri.emulation.scheduling.scheduler import LiveStep
from starveri.emulation.telemetry.results import PingResult
from starveri.errors import InputError, StarVeriError
from starveri.scenario.model import Scenario

FORMAT = 1


class Run(Protocol):
    """What is recorded of a `Testbed`."""

    scenario: Scenario
    step_listeners: list[Callable[[LiveStep], None]]
    ping_listeners: list[Callable[[PingResult], None]]

    def facts(self) -> dict[str, Any]: ...

    def step_state(self, step: LiveStep) -> dict[str, Any]: ...


class ResultsFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        try:
            self._file = path.open("xb", buffering=0)
        except FileExistsError:
            raise InputError(f"{path}: the file exists. Remove it, or name another.") from None
        except OSError as error:
            raise InputError(f"{path}: cannot write it: {error.strerror}.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        is_empty = self._file.tell() == 0
        self._file.close()
        if is_empty:  # the network never started, and the file would only block the next try
            self._path.unlink()

    def follow(self, net: Run) -> None:
        start = net.scenario.start.isoformat()
        self.write("run", {"format": FORMAT, "start": start, **net.facts()})
        net.step_listeners.append(lambda step: self.write("step", net.step_state(step)))
        net.ping_listeners.append(lambda result: self.write("ping", asdict(result)))

    def write(self, kind: str, fields: dict[str, Any]) -> None:
        line = json.dumps({"kind": kind, **fields}, allow_nan=False).encode() + b"\n"
        try:
            with self._lock:
                if self._file.write(line) != len(line):
                    raise OSError(0, "the disk is full")
        except OSError as error:
            raise StarVeriError(f"{self._path}: cannot write it: {error.strerror}.") from None


def read_results(path: Path) -> Iterator[dict[str, Any]]:
    """The lines of a results file. A last line that a full disk cut short is left out."""
    try:
        with path.open("rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    entry = json.loads(line)
                    kind = entry["kind"]
                except (ValueError, KeyError, TypeError):
                    if number > 1 and not line.endswith(b"\n"):
                        return
                    raise InputError(f"{path}, line {number}: this is no run's result.") from None
                if number == 1 and (kind != "run" or entry.get("format") != FORMAT):
                    raise InputError(f"{path}: these are not results of format {FORMAT}.")
                yield entry
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}.") from None
