"""Stepping into a network namespace. A socket opened there stays there.

Python has setns and unshare of its own only from 3.12.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager

from starveri_agent.libc import libc

_CLONE_NEWNET = 0x4000_0000
_OWN_NAMESPACE = "/proc/thread-self/ns/net"


def _check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextmanager
def _returning_home() -> Iterator[None]:
    home = os.open(_OWN_NAMESPACE, os.O_RDONLY)
    try:
        yield
    finally:
        try:
            _check(libc().setns(home, _CLONE_NEWNET))
        finally:
            os.close(home)


@contextmanager
def inside(namespace_fd: int) -> Iterator[None]:
    """Run the block, in this thread alone, in that namespace."""
    with _returning_home():
        _check(libc().setns(namespace_fd, _CLONE_NEWNET))
        yield


def create() -> int:
    """A namespace with no name, which lives only while a descriptor or socket holds it."""
    with _returning_home():
        _check(libc().unshare(_CLONE_NEWNET))
        return os.open(_OWN_NAMESPACE, os.O_RDONLY)
