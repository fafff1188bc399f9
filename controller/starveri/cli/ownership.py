"""What root writes into a user's folder, under sudo or Compose, becomes that user's."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_outputs: list[Path] = []


def as_output(path: Path | None) -> Path | None:
    """The callback of each option that names a file or a folder to write."""
    with suppress(OSError, ValueError):
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        if path and is_root and not (os.path.lexists(path) and path.lstat().st_uid == 0):
            made = [part for part in (path, *path.parents) if not os.path.lexists(part)]
            _outputs.append((made or [path])[-1].absolute())
    return path


def hand_over() -> None:
    while _outputs:
        output = _outputs.pop()
        with suppress(OSError):  # it was never written, or its file system has no owners
            owner = output.parent.stat()
            if owner.st_uid == 0:
                continue
            _give(output, None, owner)
            for _, folders, files, inside in () if output.is_file() else os.fwalk(output):
                for name in (*folders, *files):
                    _give(name, inside, owner)


def _give(name: Path | str, folder: int | None, owner: os.stat_result) -> None:
    """No link may lead this to a file that is elsewhere."""
    status = os.stat(name, dir_fd=folder, follow_symlinks=False)
    is_plain = stat.S_ISDIR(status.st_mode) or (
        stat.S_ISREG(status.st_mode) and status.st_nlink == 1
    )
    if is_plain and status.st_uid == 0:
        os.chown(name, owner.st_uid, owner.st_gid, dir_fd=folder, follow_symlinks=False)
