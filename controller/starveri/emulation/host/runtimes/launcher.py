"""Runs a command with mounts that only it and its children see. It changes no file of the host.

Arguments: an empty folder to work in; each mount's kind, source and target; `--`; the command.
It is run by its path, and imports little, as every command on a bare namespace waits for it.
"""

import ctypes
import os
import signal
import sys

WRITABLE, READ_ONLY, NAMES = "writable", "read-only", "names"

_NEW_MOUNT_NAMESPACE = 0x2_0000
_READ_ONLY, _REMOUNT, _BIND, _MOVE, _RECURSIVE = 1, 32, 1 << 12, 1 << 13, 1 << 14
_UNBINDABLE, _PRIVATE, _SLAVE = 1 << 17, 1 << 18, 1 << 19


def _call(name: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _mount(source: str, target: str, flags: int, kind: bytes | None = None) -> None:
    _call("mount", os.fsencode(source), os.fsencode(target), kind, ctypes.c_ulong(flags), None)


def _make_like(source: str, path: str) -> None:
    os.makedirs(path if os.path.isdir(source) else os.path.dirname(path), exist_ok=True)
    if not os.path.isdir(source):
        os.mknod(path)


def _make_target(source: str, target: str, scratch: str) -> None:
    """Covers the last folder that exists with one in memory, which has its entries and ours."""
    folder = os.path.dirname(target)
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    _mount("tmpfs", scratch, 0, b"tmpfs")
    _mount("", scratch, _UNBINDABLE)
    os.chmod(scratch, os.stat(folder).st_mode)
    for entry in os.scandir(folder):
        copy = os.path.join(scratch, entry.name)
        try:
            if entry.is_symlink():
                os.symlink(os.readlink(entry.path), copy)
            else:
                _make_like(entry.path, copy)
                _mount(entry.path, copy, _BIND | _RECURSIVE)
        except FileNotFoundError:  # it has just been removed
            pass
    _make_like(source, os.path.join(scratch, os.path.relpath(target, folder)))
    _mount("", scratch, _PRIVATE)
    if folder == "/":
        os.chroot(scratch)
    else:
        _mount(scratch, folder, _MOVE)


def _mount_all(scratch: str, mounts: list[list[str]]) -> None:
    folder = os.getcwd()
    _call("unshare", _NEW_MOUNT_NAMESPACE)
    _mount("", "/", _SLAVE | _RECURSIVE)
    # Opened first, as one mount could hide the next one's source.
    sources = [f"/proc/self/fd/{os.open(source, os.O_PATH)}" for _, source, _ in mounts]
    for (kind, _, target), source in zip(mounts, sources, strict=True):
        if not os.path.exists(target):
            _make_target(source, os.path.realpath(target), scratch)
        _mount(source, target, _BIND)
        if kind != WRITABLE:
            _mount("", target, _REMOUNT | _BIND | _READ_ONLY)
    os.chdir(folder if os.path.isdir(folder) else "/")


def main() -> None:
    end = sys.argv.index("--")
    mounts, command = [sys.argv[at : at + 3] for at in range(2, end, 3)], sys.argv[end + 1 :]
    try:
        _mount_all(sys.argv[1], mounts)
    except OSError as error:
        if any(kind != NAMES for kind, _, _ in mounts):
            sys.exit(f"cannot mount the node's files: {error}")
        print(f"warning: the nodes' names are unknown here: {error}", file=sys.stderr)
    for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored_by_python, signal.SIG_DFL)
    command = command or ["sh"]
    try:
        os.execvp(command[0], command)
    except OSError as error:
        print(f"cannot run {command[0]}: {error.strerror}", file=sys.stderr)
        sys.exit(127 if isinstance(error, FileNotFoundError) else 126)


if __name__ == "__main__":
    main()
