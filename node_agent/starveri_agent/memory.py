"""Keeps a long run's memory flat."""

from starveri_agent.libc import libc

SWEEP_PERIOD_S = 30


def share_one_heap() -> None:
    """Between threads to come. The free end of a thread's own heap cannot be given back."""
    most_arenas = -8
    if set_option := getattr(libc(), "mallopt", None):
        set_option(most_arenas, 1)


def return_free_pages() -> None:
    """glibc keeps what is free in the middle of its heaps, and the holes spread over time."""
    if trim := getattr(libc(), "malloc_trim", None):
        trim(0)
