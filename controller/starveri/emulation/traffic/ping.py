"""Runs the system's own `ping` on a node, and tells what became of each packet."""

import math
import os
import re
import secrets
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from starveri.emulation import processes
from starveri.emulation.telemetry.ledger import Ledger, PacketRecord, Verdict
from starveri.emulation.telemetry.results import LOST, PingResult
from starveri.errors import InputError, StarVeriError
from starveri.scenario.model import MAX_FLIGHT_S
from starveri_agent.node import ACCEPTED
from starveri_agent.protocol.addresses import address_text, node_address
from starveri_agent.protocol.icmp import ECHO_REPLY, ECHO_REQUEST

_REPLY_LINE = re.compile(rb"bytes from .* icmp_seq=(\d+) .*time=([\d.]+) ms")
_PATIENCE_S = 2 * MAX_FLIGHT_S + 0.5
_SETTLE_S = 0.1  # reports of one packet come from several agents, each in its own time


@dataclass(frozen=True)
class PingSettings:
    count: int = 5
    interval_s: float = 1.0
    size_bytes: int = 56

    def __post_init__(self) -> None:
        if not 1 <= self.count <= 65_535:
            raise InputError(f"the count is {self.count}. Use 1 to 65535, as ping numbers them.")
        if not 0.002 <= self.interval_s <= 3600:
            raise InputError(f"the interval is {self.interval_s:g} s. Use 0.002 to 3600.")
        if not 20 <= self.size_bytes <= 1452:
            raise InputError(
                f"the size is {self.size_bytes} bytes. Use 20 to 1452: the data carries a tag,"
                " and must fit one packet. `starveri exec` runs ping with any size."
            )


@dataclass(frozen=True)
class PingContext:
    """What a ping needs of its network."""

    src: int
    dst: int
    command_prefix: list[str]
    verifies: bool
    ledger: Ledger
    name_of: Callable[[int], str]
    check: Callable[[], None]
    on_result: Callable[[PingResult], None]
    # With a satellite at an end: the satellites on the path now, and its delay.
    plain_way: Callable[[], tuple[tuple[int, ...], float] | None]


class Ping:
    """Iterate over it for each packet's result as it becomes known. Closing it stops ping."""

    def __init__(self, context: PingContext, settings: PingSettings) -> None:
        self._context, self._settings = context, settings
        self._tag = secrets.randbits(32)
        self._records = context.ledger.follow_ping(self._tag)
        self._printed_rtts_ms: dict[int, float] = {}
        self._unread = self._last_line = b""
        self._next_seq = 1
        self._due_s: dict[int, float] = {}
        command = ["ping", "-6", "-n", "-W", "3", "-p", f"{self._tag:08x}"]
        command += ["-c", str(settings.count), "-i", f"{settings.interval_s:f}"]
        command += ["-s", str(settings.size_bytes), address_text(node_address(context.dst))]
        self._process = subprocess.Popen(
            [*context.command_prefix, *command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | {"LC_ALL": "C"},
            start_new_session=True,
        )
        assert self._process.stdout
        self._output = self._process.stdout
        os.set_blocking(self._output.fileno(), False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[PingResult]:
        while not self.is_done:
            yield from self.poll()
            time.sleep(0.02)

    @property
    def is_done(self) -> bool:
        return self._next_seq > self._settings.count

    def poll(self) -> list[PingResult]:
        """The results that have become known since the last call, in order. It never waits."""
        self._context.check()
        has_ended = self._process.poll() is not None
        self._read_output()
        if has_ended and self._process.returncode not in (0, 1):
            cause = self._last_line.decode(errors="replace") or "it was stopped"
            raise StarVeriError(
                f"ping failed on {self._context.name_of(self._context.src)}: {cause}"
            )
        with self._context.ledger.lock:
            self._note_progress(has_ended)
            results = []
            while not self.is_done and time.monotonic() >= self._due_s.get(self._next_seq, 1e99):
                results.append(self._result(self._next_seq))
                self._next_seq += 1
        for result in results:
            self._context.on_result(result)
        return results

    def send_signal(self, number: int) -> None:
        if self._process.poll() is None:
            os.killpg(self._process.pid, number)

    def close(self) -> None:
        processes.end_group(self._process)
        self._output.close()
        self._context.ledger.forget_ping(self._tag)

    def _read_output(self) -> None:
        *lines, self._unread = (self._unread + (self._output.read() or b"")).split(b"\n")
        for line in lines:
            self._last_line = line
            if (reply := _REPLY_LINE.search(line)) and int(reply[1]) >= self._next_seq:
                self._printed_rtts_ms.setdefault(int(reply[1]), float(reply[2]))
                if way := self._context.plain_way():
                    with self._context.ledger.lock:
                        for kind in (ECHO_REQUEST, ECHO_REPLY):
                            record = self._records[kind, int(reply[1])]
                            record.path, record.delay_ms = way

    def _note_progress(self, has_ended: bool) -> None:
        """Set when each packet's result will be final: soon after its end, else after a wait."""
        now_s = time.monotonic()
        heard_of = [seq for _, seq in self._records] + list(self._printed_rtts_ms)
        last_sent = self._settings.count if has_ended else max(heard_of, default=0)
        for seq in range(self._next_seq, min(last_sent, self._settings.count) + 1):
            request, reply = self._records[ECHO_REQUEST, seq], self._records[ECHO_REPLY, seq]
            is_over = seq in self._printed_rtts_ms or _was_stopped(request) or _was_stopped(reply)
            is_judged = _was_stopped(request) or (request.verdicts and reply.verdicts)
            is_reported = is_judged or not self._context.verifies
            wait_s = _SETTLE_S if is_over and is_reported else _PATIENCE_S
            self._due_s[seq] = min(self._due_s.get(seq, 1e99), now_s + wait_s)

    def _result(self, seq: int) -> PingResult:
        del self._due_s[seq]
        request = self._records.pop((ECHO_REQUEST, seq))
        reply = self._records.pop((ECHO_REPLY, seq))
        rtt_ms = printed_ms = self._printed_rtts_ms.pop(seq, None)
        if printed_ms is not None and request.left_us and reply.arrived_us:
            # ping prints only three digits, so take the times at the node's edge.
            rtt_ms = (reply.arrived_us - request.left_us) / 1000
        expected_ms = request.delay_ms and reply.delay_ms and request.delay_ms + reply.delay_ms
        there, back = _deciding(request), _deciding(reply)
        stopped = next((v for v in (there, back) if v and v.outcome != ACCEPTED), None)
        unverified = "unverified" if printed_ms is not None and not self._context.verifies else LOST
        return PingResult(
            src=self._context.name_of(self._context.src),
            dst=self._context.name_of(self._context.dst),
            seq=seq,
            time_s=there.time_s if there else None,
            verdict=there.outcome if there else unverified,
            reply_verdict=back.outcome if back else None,
            rejected_at=self._context.name_of(stopped.node) if stopped else None,
            rejected_leg=stopped.leg if stopped else None,
            rejected_copies=tuple(v.outcome for v in request.verdicts if v is not there),
            rtt_ms=rtt_ms,
            ping_rtt_ms=printed_ms,
            expected_rtt_ms=expected_ms if rtt_ms is not None else None,
            path=request.path,
            relays=request.relays,
            legs_ms=there.legs_ms if there else (),
            limits_ms=there.limits_ms if there else (),
            attacked=request.attacked,
            risk_satellite=request.seen_on,
            uplink_ms=there.uplink_ms if there else None,
            uplink_limit_ms=there.uplink_limit_ms if there else None,
            copied_to=request.copied_to,
            expected_wait_ms=request.wait_ms + reply.wait_ms if rtt_ms is not None else None,
        )


def follow(
    pings: Sequence[Ping],
    poll_s: float,
    on_result: Callable[[PingResult], None] = lambda result: None,
    patience_s: float = math.inf,
) -> list[list[PingResult]]:
    """Each ping's results. Polling takes processor time from the network, so keep it rare."""
    results: list[list[PingResult]] = [[] for _ in pings]
    deadline_s = time.monotonic() + patience_s
    while not all(ping.is_done for ping in pings):
        if time.monotonic() > deadline_s:
            raise StarVeriError(f"ping did not end in {patience_s:g} s. Try on an idle host.")
        time.sleep(poll_s)
        for ping, found in zip(pings, results, strict=True):
            for result in () if ping.is_done else ping.poll():
                found.append(result)
                on_result(result)
    return results


def _deciding(record: PacketRecord) -> Verdict | None:
    """A packet counts as accepted if any copy of it was."""
    accepted = (verdict for verdict in record.verdicts if verdict.outcome == ACCEPTED)
    return next(accepted, record.verdicts[0] if record.verdicts else None)


def _was_stopped(record: PacketRecord) -> bool:
    return bool(record.verdicts) and all(v.outcome != ACCEPTED for v in record.verdicts)
