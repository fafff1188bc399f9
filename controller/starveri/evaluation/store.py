"""What `reproduce` keeps between runs: the parts of its surveys, and its live trials' records."""

import io
import json
import os
import platform
import time
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from starveri.evaluation.parts import PartStore, write_whole
from starveri.evaluation.survey import Survey, joined, run_survey
from starveri.planning.paths.graph import Floats
from starveri.simulation.pool import usable_cores
from starveri.simulation.provenance import SIMULATING, fingerprint
from starveri.simulation.step import Routing

SURVEYING = (*SIMULATING, "starveri.evaluation.survey", __name__)
# A trial takes its method's rules from study.py.
EMULATING = (
    *SURVEYING,
    "starveri.emulation",
    "starveri.evaluation.live",
    "starveri.evaluation.study",
)


class Readings:
    """A survey's arrays, read from its parts when asked for. survey.py names them."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths

    def network(self, field: str) -> Floats:
        return joined([_read(path, field) for path in self._paths])

    def of(self, routing: Routing, field: str) -> Floats:
        return self.network(f"{routing.name}/{field}")


class Store(PartStore[Survey]):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, _packed, SURVEYING, ".npz")

    def readings(self, survey: Survey) -> Readings:
        return Readings([self.part_path(part) for part in survey.parts()])

    def record(self, identity: str) -> dict[str, Any] | None:
        """What a live trial found."""
        try:
            found = json.loads(self._record_path(identity).read_bytes())
        except (OSError, ValueError):
            return None
        return found if isinstance(found, dict) else None

    def put_record(self, identity: str, record: dict[str, Any]) -> None:
        write_whole(self._record_path(identity), json.dumps(record).encode())

    def _record_path(self, identity: str) -> Path:
        return self.folder / f"{fingerprint(identity + machine(), EMULATING)}.json"


@cache
def machine() -> str:
    """A live trial measures this too."""
    return f"{usable_cores()} cores of {_processor()}; {platform.platform(terse=True)}"


def _processor() -> str:
    if os.access("/proc/cpuinfo", os.R_OK):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _packed(parts: Iterable[Survey]) -> Iterator[bytes]:
    """Runs each part. Its file also says how much processor time that took."""
    for part in parts:
        started_s, content = time.process_time(), io.BytesIO()
        arrays = run_survey(part) | {"cpu_s": np.array([time.process_time() - started_s])}
        np.savez_compressed(content, allow_pickle=False, **arrays)
        yield content.getvalue()


def _read(path: Path, field: str) -> Floats:
    with np.load(path) as arrays:
        array: Floats = arrays[field]
    return array
