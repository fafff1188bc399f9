"""Networks by name. A controller holds a lock on its name's file, which its death releases."""

import fcntl
import os
import re
import signal
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from starveri.errors import InputError, StarVeriError

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,47}")
_FLOCK = struct.Struct("hhqqi")
_DOWN_PATIENCE_S = 600


def _folder() -> Path:
    return Path(os.environ.get("STARVERI_RUN_DIR", "/run/starveri"))


def _file(name: str, suffix: str) -> Path:
    if not _NAME.fullmatch(name):
        raise InputError(f"the name {name!r} must be up to 48 letters, digits, '-', '_' or '.'.")
    return _folder() / f"{name}.{suffix}"


def socket_path(name: str) -> Path:
    return _file(name, "sock")


def log_path(name: str) -> Path:
    return _file(name, "log")


def name_for(text: str) -> str:
    """A usable name that resembles a scenario's."""
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[:36] or "network"


def make_folder() -> None:
    with _as_owner():
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)


@contextmanager
def claim(name: str) -> Iterator[None]:
    path = _file(name, "lock")
    make_folder()
    while True:
        with _as_owner():
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(descriptor)
            raise StarVeriError(
                f"a network called {name} is up. Run `starveri down --name {name}`,"
                " or give this one another `--name`."
            ) from None
        if os.fstat(descriptor).st_nlink:  # else its last holder removed it meanwhile
            break
        os.close(descriptor)
    try:
        yield
    finally:
        socket_path(name).unlink(missing_ok=True)
        path.unlink(missing_ok=True)
        os.close(descriptor)


def controller_pid(name: str) -> int | None:
    """The kernel tells who holds the lock, so the answer is never a stale or reused id."""
    try:
        with _as_owner(), _file(name, "lock").open("rb") as file:
            asked = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
            kind, *_, pid = _FLOCK.unpack(fcntl.fcntl(file, fcntl.F_GETLK, asked))
    except FileNotFoundError:
        return None
    return None if kind == fcntl.F_UNLCK else int(pid)


def known_names() -> list[str]:
    """Of networks that are up, and of those whose controller was killed or failed."""
    with _as_owner(), suppress(FileNotFoundError):
        return sorted({path.stem for path in _folder().iterdir() if _NAME.fullmatch(path.stem)})
    return []


def running_names() -> list[str]:
    return [name for name in known_names() if controller_pid(name) is not None]


def choose(name: str | None) -> str:
    """The network that a command means."""
    running = running_names()
    if name is None and len(running) > 1:
        raise InputError(
            f"several networks are up: {', '.join(running)}. Choose one with `--name`."
        )
    if name in running or (name is None and running):
        return name or running[0]
    logs = [log_path(known) for known in known_names() if name in (None, known)]
    last_words = "".join(f" See {log} for how one ended." for log in logs if log.exists())
    called = f" called {name}" if name else ""
    raise StarVeriError(f"no network{called} is up. Start one with `starveri up`.{last_words}")


def stop(name: str) -> bool:
    """End a network's controller and wait for it. Returns whether there was one."""
    pid = controller_pid(name)
    if pid is None:
        return False
    if pid <= 0:
        raise StarVeriError(f"{name} was started in another container. Take it down from there.")
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGTERM)
    deadline_s = time.monotonic() + _DOWN_PATIENCE_S
    while controller_pid(name) == pid:
        if time.monotonic() > deadline_s:
            raise StarVeriError(f"the controller of {name} does not end. Run `kill -9 {pid}`.")
        time.sleep(0.05)
    return True


@contextmanager
def _as_owner() -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise StarVeriError("live networks belong to root. Run this with sudo.") from None
