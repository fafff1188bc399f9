"""Keeps each finished unit of work in a file, so that no run repeats it.

A file's name is a digest of what was asked and of the code that answered. So a changed setting or
planner gets new files, and a changed chart costs nothing.
"""

import hashlib
import io
import json
import os
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from starveri.evaluation.survey import Survey, run_survey
from starveri.planning.paths.graph import Floats
from starveri.simulation.pool import run_tasks
from starveri.simulation.step import Routing

_STAGES = ("scenario", "constellation", "planning", "adversary", "simulation", "evaluation.survey")
_SIMULATING = tuple(f"starveri.{stage}" for stage in _STAGES)
_EMULATING = (*_SIMULATING, "starveri.emulation", "starveri.evaluation.live", "starveri_agent")


class Readings:
    """A survey's arrays, read from its parts when asked for. survey.py names them."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths

    def network(self, field: str) -> Floats:
        return np.concatenate([_read(path, field) for path in self._paths])

    def of(self, routing: Routing, field: str) -> Floats:
        return self.network(f"{routing.name}/{field}")


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def part_path(self, part: Survey) -> Path:
        return self._path(part.identity, _SIMULATING, ".npz")

    def has_part(self, part: Survey) -> bool:
        """A damaged file counts as none."""
        try:
            with zipfile.ZipFile(self.part_path(part)) as archive:
                return archive.testzip() is None
        except Exception:  # each of zipfile's decoders fails in its own way
            return False

    def make_parts(self, parts: Sequence[Survey], jobs: int, done: Callable[[int], None]) -> None:
        """Keeps each as soon as it ends, and tells `done` how many have."""
        with closing(run_tasks(_packed, parts, jobs, in_order=False)) as results:
            for count, (part, content) in enumerate(results, 1):
                write_whole(self.part_path(part), content)
                done(count)

    def readings(self, survey: Survey) -> Readings:
        return Readings([self.part_path(part) for part in survey.parts()])

    def record(self, identity: str) -> dict[str, Any] | None:
        """What a live trial found."""
        try:
            found = json.loads(self._path(identity, _EMULATING, ".json").read_bytes())
        except (OSError, ValueError):
            return None
        return found if isinstance(found, dict) else None

    def put_record(self, identity: str, record: dict[str, Any]) -> None:
        write_whole(self._path(identity, _EMULATING, ".json"), json.dumps(record).encode())

    def _path(self, identity: str, code: tuple[str, ...], suffix: str) -> Path:
        digest = hashlib.sha256(identity.encode() + b"".join(map(_source_digest, code)))
        return self.folder / f"{digest.hexdigest()[:24]}{suffix}"


def write_whole(path: Path, content: bytes) -> None:
    """An interruption leaves the old file or the new one, never a part."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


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


@cache
def _source_digest(name: str) -> bytes:
    """Of a module, or of a package with all that is below it."""
    origin = Path(str(import_module(name).__file__))
    below = (path for path in origin.parent.rglob("*") if path.suffix in (".py", ".c", ".h"))
    sources = sorted(below) if origin.stem == "__init__" else [origin]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()
