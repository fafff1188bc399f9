"""The C library, for calls that Python lacks."""

import ctypes
from functools import cache


@cache
def libc() -> ctypes.CDLL:
    """Each handle has a class of its own, a cycle that an agent would never collect."""
    return ctypes.CDLL(None, use_errno=True)
