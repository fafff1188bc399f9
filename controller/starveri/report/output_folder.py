"""The folder of a command that resumes: its results, all of one set of settings, and its work.

Nothing is destroyed. A result of other settings, or one that somebody has edited, is set aside.
"""

import hashlib
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path

import msgspec

from starveri.errors import InputError
from starveri.evaluation.parts import write_whole

WORK_FOLDER = "starveri-work"


class _Written(msgspec.Struct):
    topic: str
    fingerprint: str  # of the settings and the code
    sha256: str


class OutputFolder:
    def __init__(self, path: Path, command: str) -> None:
        self.path, self.work = path, path / WORK_FOLDER
        self.set_aside_in: Path | None = None  # by this run
        self._manifest = self.work / f"{command}-files.json"

    def check(self) -> None:
        """Results go only where we have been before, or where no files are."""
        path = self.path
        try:
            if not path.exists() or self.work.is_dir():
                return
            if not path.is_dir():
                raise InputError(f"{path}: this is a file. Give --output the name of a folder.")
            if any(path.iterdir()):
                raise InputError(f"{path}: this folder holds other files. Give --output a new one.")
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Name another.") from None

    def publish(
        self,
        topics: Mapping[str, Mapping[str, bytes]],
        fingerprint: str,
        unlisted: Iterable[str] = (),
    ) -> None:
        """Writes each topic's files, by their paths in the folder, in place of those it had.

        Other topics' files stay if they have the same fingerprint. Where the folder has no list of
        its results, as one of the first release has not, `unlisted` is taken for it.
        """
        before = self._listed()
        if before is None:
            before = dict.fromkeys(unlisted, _Written("", "", ""))
        after = {
            name: written
            for name, written in before.items()
            if written.fingerprint == fingerprint and written.topic not in topics
        }
        contents = {name: content for files in topics.values() for name, content in files.items()}
        for topic, files in topics.items():
            after |= {name: _Written(topic, fingerprint, _sha256(files[name])) for name in files}
        for name in sorted(before.keys() - after.keys()):
            self._set_aside(name)
        for name in contents:
            if not self._may_replace(name, before.get(name), after[name]):
                self._set_aside(name)
        # The list comes first, so that no interruption leaves a result that it lacks.
        self.work.mkdir(parents=True, exist_ok=True)
        write_whole(self._manifest, msgspec.json.encode(after))
        for name, content in contents.items():
            (self.path / name).parent.mkdir(exist_ok=True)
            write_whole(self.path / name, content)

    def _listed(self) -> dict[str, _Written] | None:
        try:
            listed = msgspec.json.decode(self._manifest.read_bytes(), type=dict[str, _Written])
        except (FileNotFoundError, ValueError, msgspec.DecodeError):
            return None
        # By what is there, so that a damaged list cannot name a file elsewhere.
        there = (path for pattern in ("*", "*/*") for path in self.path.glob(pattern))
        names = (path.relative_to(self.path).as_posix() for path in there)
        return {name: listed[name] for name in names if name in listed}

    def _may_replace(self, name: str, old: _Written | None, new: _Written) -> bool:
        path = self.path / name
        if path.is_symlink() or not path.is_file():
            return False
        is_rerun = old is not None and old.fingerprint == new.fingerprint
        return _sha256(path.read_bytes()) in (new.sha256, old.sha256 if old and is_rerun else None)

    def _set_aside(self, name: str) -> None:
        path = self.path / name
        if not (path.exists() or path.is_symlink()):
            return
        if self.set_aside_in is None:
            folders = (self.work / "replaced" / str(number) for number in count(1))
            self.set_aside_in = next(folder for folder in folders if not folder.exists())
        (self.set_aside_in / name).parent.mkdir(parents=True, exist_ok=True)
        path.rename(self.set_aside_in / name)


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
