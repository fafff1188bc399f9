"""What a node knows of one direction of a flow while its path stays the same.

The checkpoints, which stamp, cut the path into legs. With n relays, leg -1 is the uplink, legs 0 to
n - 1 end at the relays, leg n at the last satellite, and leg n + 1 on the ground.
"""

import struct
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from starveri_agent.protocol.addresses import UPLINK, Label, label_address, node_address
from starveri_agent.protocol.keys import Identity, MacKey
from starveri_agent.protocol.sealing import SealKey
from starveri_agent.protocol.verdict import Reason, RejectedError


@dataclass(frozen=True)
class Route:
    """The public part of a session, to which all its keys are bound."""

    session: int
    src: int
    dst: int
    path: tuple[int, ...]  # every satellite that packets cross
    leg_ends: tuple[int, ...]  # where legs 0, 1, ... end: the relays, then the last satellite
    # An untimed downlink is safe only if the last satellite forwards nothing onto it.
    guards_downlink: bool = False

    @property
    def checkpoints(self) -> tuple[int, ...]:
        return (self.path[0], *self.leg_ends)

    @cached_property
    def labels(self) -> tuple[bytes, ...]:
        """The destination address on legs 0, 1, ..."""
        in_space = [Label(end, leg, self.session) for leg, end in enumerate(self.leg_ends)]
        down = Label(self.dst, len(self.leg_ends), self.session)
        return (
            *(label_address(label, self.dst) for label in in_space),
            label_address(down, self.dst, self.path[-1] if self.guards_downlink else None),
        )

    @cached_property
    def _uplink_label(self) -> bytes:
        return label_address(Label(self.path[0], UPLINK, self.session), self.dst)

    def label(self, leg: int) -> bytes:
        return self._uplink_label if leg == UPLINK else self.labels[leg]

    def purpose(self, stamp: int) -> bytes:
        numbers = (
            stamp,
            self.session,
            self.src,
            self.dst,
            len(self.path),
            *self.path,
            *self.leg_ends,
        )
        return b"session" + struct.pack(f"!{len(numbers)}I", *numbers)


class Window(NamedTuple):
    """The limit of each leg from the uplink on, for packets sent in one step."""

    from_us: int
    until_us: int
    limits_us: tuple[int, ...]


class SendingRule(NamedTuple):
    """What a source does for a while with packets for one destination."""

    from_us: int
    until_us: int
    session_or_refusal: int | str
    # A source keeps to the rate of its path's slowest link, so that packets queue before they are
    # stamped, where waiting counts against no leg. 0 is no limit.
    ps_per_byte: int = 0
    extra_bytes: int = 0  # what a packet has more on a link
    buffer_bytes: int = 0


class ReplayWindow:
    """The sending times of accepted packets, kept until a copy would be too old anyway."""

    def __init__(self, max_age_us: int) -> None:
        self._max_age_us = max_age_us
        self._latest_us = 0
        self._seen: set[int] = set()
        self._in_order: deque[int] = deque()

    def admit(self, sent_us: int, now_us: int) -> None:
        now_us = self._latest_us = max(now_us, self._latest_us)  # what is forgotten stays too old
        if now_us - sent_us > self._max_age_us:
            raise RejectedError(Reason.EXPIRED)
        if sent_us in self._seen:
            raise RejectedError(Reason.REPLAY)
        while self._in_order and now_us - self._in_order[0] > self._max_age_us:
            self._seen.remove(self._in_order.popleft())
        self._seen.add(sent_us)
        self._in_order.append(sent_us)


class Session:
    def __init__(
        self,
        route: Route,
        keys: dict[int, MacKey],
        max_age_us: int,
        seal_key: SealKey | None = None,
    ) -> None:
        self.route = route
        self.keys = keys  # by stamp, in the order of the path: 0 is the source's
        self.seal_key = seal_key
        self.src_address = node_address(route.src)
        self.dst_address = node_address(route.dst)
        self.replays = ReplayWindow(max_age_us)
        self._max_age_us = max_age_us
        self.windows: list[Window] = []
        self._last_sent_us = -1

    def add_window(self, window: Window, now_us: int) -> None:
        """Replace the window that starts at the same time, and forget those out of use."""
        self.windows = [window] + [
            kept
            for kept in self.windows
            if kept.from_us != window.from_us and now_us - kept.until_us <= self._max_age_us
        ]

    def limits_at(self, sent_us: int) -> tuple[int, ...]:
        """A packet is judged by the limits of the step in which it was sent."""
        for from_us, until_us, limits_us in self.windows:
            if from_us <= sent_us < until_us:
                return limits_us
        raise RejectedError(Reason.EXPIRED)

    def fresh_stamp_us(self, now_us: int) -> int:
        """No two packets get the same time, so it also serves as a sequence number."""
        self._last_sent_us = max(now_us, self._last_sent_us + 1)
        return self._last_sent_us


def shared_secrets(
    identity: Identity, route: Route, hub: int, others: tuple[int, ...]
) -> dict[int, bytes]:
    """A node's, by stamp, where one end, the hub, shares a secret with each of the others."""
    return {
        stamp: identity.secret_with(node if identity.node == hub else hub, route.purpose(stamp))
        for stamp, node in enumerate(others)
        if identity.node in (hub, node)
    }
