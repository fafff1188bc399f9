"""What a baseline's module offers, and how one is found."""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Protocol, cast

from starveri_agent.protocol.session import Route, Session

BUILT_IN = {
    "epic": "protocol.epic",
    "opt": "baselines.opt",
    "icing": "baselines.icing",
    "alibi": "baselines.alibi",
}


class Baseline(Protocol):
    """Leg k ends at the k-th satellite, from 0, and the last leg at the destination.

    Each function returns the packet to send on or to deliver, or raises `RejectedError`.
    """

    MAX_SATELLITES: int

    def header_bytes(self, satellite_count: int) -> int:
        """What it adds to a packet."""

    def key_holders(self, route: Route) -> Mapping[int, tuple[int, ...]]:
        """The nodes that get each of `session.keys`. Two derive it; more are dealt it."""

    def stamp_at_source(self, packet: bytes, session: Session, now_us: int) -> bytes: ...

    def stamp_at_checkpoint(
        self, packet: bytes, session: Session, leg: int, now_us: int
    ) -> bytes: ...

    def check_at_destination(self, packet: bytes, session: Session, now_us: int) -> bytes: ...


@cache
def load(name_or_source: str) -> Baseline:
    """A user's module comes as its text, since a node may have none of the user's files."""
    if name_or_source in BUILT_IN:
        return cast(Baseline, import_module(f"starveri_agent.{BUILT_IN[name_or_source]}"))
    module = ModuleType("own_scheme")
    exec(compile(name_or_source, "<scheme>", "exec"), vars(module))
    return cast(Baseline, module)
