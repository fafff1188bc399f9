"""Keeps each finished part of the work in a file, so that no run repeats it.

A file's name is a fingerprint of what was asked and of the code that answered. So a changed setting
or planner gets new files, and a changed chart costs nothing.
"""

import os
import zipfile
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from starveri.simulation.pool import Work, WorkerLostError, run_tasks
from starveri.simulation.provenance import fingerprint

_TRIES = 4  # a part that takes all the memory would end workers for ever


class _Identified(Protocol):
    @property
    def identity(self) -> str:
        """Equal only for parts that give equal results."""


Part = TypeVar("Part", bound=_Identified)


class PartStore(Generic[Part]):
    """`work` makes a ZIP archive of each part. `code` names all the modules that it runs."""

    def __init__(
        self, folder: Path, work: Work[Part, bytes], code: Sequence[str], suffix: str
    ) -> None:
        self.folder, self._work, self._code, self._suffix = folder, work, code, suffix
        folder.mkdir(parents=True, exist_ok=True)

    def part_path(self, part: Part) -> Path:
        return self.folder / f"{fingerprint(part.identity, self._code)}{self._suffix}"

    def has_part(self, part: Part) -> bool:
        """A damaged file counts as none."""
        try:
            with zipfile.ZipFile(self.part_path(part)) as archive:
                return archive.testzip() is None
        except Exception:  # each of zipfile's decoders fails in its own way
            return False

    def make_parts(
        self,
        parts: Sequence[Part],
        jobs: int,
        done: Callable[[int], None],
        cluster: str | None = None,
    ) -> None:
        """Keeps each as soon as it ends, and tells `done` how many have.

        If a local process is lost, new ones take the rest. A cluster sees to that itself.
        """
        left = {id(part): part for part in parts}
        for tries_left in reversed(range(_TRIES)):
            results = run_tasks(self._work, [*left.values()], jobs, False, cluster)
            try:
                with closing(results):
                    for part, content in results:
                        write_whole(self.part_path(part), content)
                        del left[id(part)]
                        done(len(parts) - len(left))
                return
            except WorkerLostError:
                if not tries_left:
                    raise

    def complete(
        self,
        parts: Sequence[Part],
        jobs: int,
        cluster: str | None,
        progress: Callable[[int, int], None],
    ) -> int:
        """Makes those that are missing, and returns how many were there already."""
        missing = [part for part in parts if not self.has_part(part)]
        kept = len(parts) - len(missing)
        if parts:
            progress(kept, len(parts))
        self.make_parts(missing, jobs, lambda made: progress(kept + made, len(parts)), cluster)
        return kept


def write_whole(path: Path, content: bytes) -> None:
    """An interruption leaves the old file or the new one, never a part."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
