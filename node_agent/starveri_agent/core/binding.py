"""A node whose stamps and checks are made in C. Keys, probes and reports stay in Python."""

import ctypes
import struct
from collections.abc import Callable
from ctypes import c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from functools import cache
from typing import Any

from starveri_agent.core.library import library_path
from starveri_agent.messages import Join, Report
from starveri_agent.node import ACCEPTED, LINK_FULL, SENT, Node
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.addresses import UPLINK, node_address
from starveri_agent.protocol.session import SendingRule, Window
from starveri_agent.protocol.verdict import Reason

# These mirror protocol.h.
PASSED_ON, FOR_PYTHON, NO_SESSION = "passed-on", "for-python", "no-session"
OUTCOMES = (PASSED_ON, FOR_PYTHON, NO_SESSION, LINK_FULL, SENT, ACCEPTED, *Reason)
_MAX_RELAYS, _MAX_LEGS, _MAX_GROWTH_BYTES, _NO_LEG = 14, 17, 265, -2
_ROUTE = struct.Struct(f"q8I{_MAX_RELAYS}I{16 * _MAX_LEGS}s{32 * _MAX_LEGS}s32s")
_WINDOW_BYTES = 16 + 4 * (_MAX_LEGS + 1)
_RULE = struct.Struct("6q")
_VERDICT = struct.Struct("iiIIiI")
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result's type, then the arguments'
    "node_new": (c_void_p, c_uint32),
    "node_free": (None, c_void_p),
    "node_join": (c_int, c_void_p, c_char_p),
    "node_leave": (None, c_void_p, c_uint32),
    "node_set_windows": (c_int, c_void_p, c_uint32, c_char_p, c_size_t),
    "node_set_rules": (c_int, c_void_p, c_uint32, c_char_p, c_size_t),
    "node_pace": (c_int64, c_void_p, c_char_p, c_size_t, c_int64),
    "node_handle": (None, c_void_p, c_char_p, c_size_t, c_uint32, c_int64, c_void_p, c_void_p),
    "ipv4_wrap": (c_size_t, c_uint32, c_char_p, c_size_t, c_void_p),
    "ipv4_is_cargo": (c_int, c_char_p, c_size_t),
    "worker_start": (c_void_p, c_int),
    "datapath_new": (c_void_p, c_void_p, c_uint32, c_int, c_int, c_int),
    "datapath_assign": (c_int, c_void_p, c_void_p),
    "datapath_lock": (None, c_void_p),
    "datapath_unlock": (None, c_void_p),
    "link_queue_new": (c_void_p, c_void_p, c_uint32, *[c_void_p] * 5, c_size_t),
    "link_queue_serve": (c_int, c_void_p, c_int, c_int),
    "link_transmit": (c_int64, c_void_p, c_void_p, c_void_p, c_void_p),
    "frame_finish_checksum": (c_int, c_void_p, c_size_t),
    "frame_segment": (c_size_t, c_char_p, c_size_t, c_size_t, c_size_t, c_void_p),
    "logs_await": (c_int,),
    "logs_take": (c_size_t, c_int, c_void_p, c_void_p),
}


@cache
def core() -> ctypes.CDLL:
    """Raises OSError if it cannot be built or loaded."""
    library = ctypes.CDLL(str(library_path()))
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def has_core() -> bool:
    try:
        core()
    except OSError:
        return False
    return True


class CompiledNode(Node):
    """What it is told goes to C as well. It speaks StarVeri alone, and no baseline."""

    def __init__(self, node: int, report: Callable[[Report], None]) -> None:
        super().__init__(node, report)
        self.pointer: int = core().node_new(node)
        self.datapath_pointer: int | None = None  # whose thread uses it
        if not self.pointer:
            raise MemoryError

    @property
    def has_sessions(self) -> bool:
        return bool(self._joined)

    def close(self) -> None:
        """Only for a node without a datapath."""
        core().node_free(self.pointer)

    def leave(self, session: int) -> None:
        super().leave(session)
        self._change(core().node_leave, session)

    def add_window(self, session: int, window: Window, now_us: int) -> None:
        super().add_window(session, window, now_us)
        if joined := self._joined.get(session):
            packed = [
                struct.pack(f"2q{len(limits)}I", *span, *limits).ljust(_WINDOW_BYTES, b"\0")
                for *span, limits in joined.session.windows
            ]
            self._change(core().node_set_windows, session, b"".join(packed), len(packed))

    def add_sending_rule(self, dst: int, rule: SendingRule, now_us: int) -> None:
        super().add_sending_rule(dst, rule, now_us)
        packed = [
            _RULE.pack(from_us, until_us, 0 if isinstance(use, str) else use, *pace)
            for from_us, until_us, use, *pace in self._sending_rules[node_address(dst)]
        ]
        self._change(core().node_set_rules, dst, b"".join(packed), len(packed))

    def pace(self, packet: bytes, now_us: int) -> int | None:
        due_us: int = core().node_pace(self.pointer, packet, len(packet), now_us)
        if due_us < 0:
            self.conclude(LINK_FULL, packet, b"", 0, _NO_LEG, now_us)
        return None if due_us < 0 else due_us

    def handle(self, packet: bytes, ifindex: int, now_us: int, waited_us: int) -> bytes | None:
        """What `datapath.c` does with a packet, without its queue and its thread."""
        out = ctypes.create_string_buffer(len(packet) + _MAX_GROWTH_BYTES)
        verdict, arrived_us = ctypes.create_string_buffer(_VERDICT.size), now_us - waited_us
        core().node_handle(self.pointer, packet, len(packet), ifindex, arrived_us, out, verdict)
        number, leg, session, out_bytes, *_ = _VERDICT.unpack(verdict)
        outcome, onward = OUTCOMES[number], out.raw[:out_bytes]
        if outcome == FOR_PYTHON:
            return self.handle_in_python(packet, ifindex, now_us, waited_us)
        if outcome != PASSED_ON:
            forms = (onward, packet) if outcome == SENT else (packet, onward)
            self.conclude(outcome, *forms, session, leg, arrived_us)
        return onward or None

    handle_in_python = Node.handle

    def conclude(
        self, outcome: str, packet: bytes, plain: bytes, session: int, leg: int, time_us: int
    ) -> None:
        """Report what C decided."""
        if outcome == NO_SESSION:
            self._refuse(packet, time_us, self._choice_for(packet[ipv6.DESTINATION], time_us))
        elif outcome == LINK_FULL:
            self._refuse(packet, time_us, outcome)
        else:
            at_fault = None if leg == _NO_LEG else leg
            self._report_packet(outcome, packet, session, time_us, at_fault, plain)

    def _install(self, command: Join, secrets: dict[int, bytes], seal_secret: bytes | None) -> None:
        assert not command.baseline
        super()._install(command, secrets, seal_secret)
        route, relays = command.route, command.route.leg_ends[:-1]
        packed = _ROUTE.pack(
            command.max_age_us,
            *(route.session, route.src, route.dst, route.path[-1], command.ground_ifindex),
            *(len(relays), len(route.path) == 1, seal_secret is not None),
            *relays,
            *[0] * (_MAX_RELAYS - len(relays)),
            b"".join((route.label(UPLINK), *route.labels)),
            b"".join(secrets.get(stamp, bytes(32)) for stamp in range(len(relays) + 3)),
            seal_secret or b"",
        )
        self._change(core().node_join, packed)

    def _change(self, function: Callable[..., int | None], *arguments: object) -> None:
        if self.datapath_pointer:
            core().datapath_lock(self.datapath_pointer)
        has_failed = function(self.pointer, *arguments)
        if self.datapath_pointer:
            core().datapath_unlock(self.datapath_pointer)
        if has_failed:
            raise MemoryError
