"""Brings workers into a network, and notes which are in service: reachable, with a good clock."""

import asyncio
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, permutations
from typing import Protocol

from starveri.emulation.cluster.remote import Member, Remote, now_us
from starveri.emulation.cluster.remote_command import tls_context
from starveri.emulation.cluster.wire import LostError, code_version
from starveri.emulation.host.interface import HostEvents, Share
from starveri.errors import StarVeriError
from starveri.scenario.model import MAX_FLIGHT_S

_START_PATIENCE_S, _END_PATIENCE_S = 120, 60
_POLL_S = 0.1


class Engine(Protocol):
    """What has started a worker on each member, and ends them when it is closed."""

    members: list[Member]
    port: int  # for the controller by TCP, and for tunnels by UDP
    key_path: str

    def check(self, member: Member) -> None:
        """Raise if its worker will never answer, with the reason."""

    def close(self) -> None: ...


def split(plane_ends: Sequence[int], cores: Sequence[float]) -> tuple[int, ...]:
    """Where each host's satellites end: at the plane nearest to its share by cores."""
    shares = [plane_ends[-1] * so_far / sum(cores) for so_far in accumulate(cores)]
    return tuple([min((0, *plane_ends), key=lambda end: abs(end - share)) for share in shares])


@dataclass
class State:
    problem: str | None = None
    is_lost: bool = False
    since_s: float = 0.0
    outages: int = 0
    last_problem: str = ""


class Membership:
    """`rejoin` rebuilds the share of a host that answers again, and runs in a thread of ours."""

    def __init__(
        self,
        engine: Engine,
        events: HostEvents,
        most_error_us: float,
        rejoin: Callable[[int], None],
    ) -> None:
        self.states = [State() for _ in engine.members]
        self.remotes = [
            Remote(member, events, partial(self._lose, host))
            for host, member in enumerate(engine.members)
        ]
        self.transit_us: dict[tuple[int, int], int] = {}
        self._engine, self._events = engine, events
        self._most_error_us, self._rejoin = most_error_us, rejoin
        self._context = tls_context(engine.key_path, is_worker=False)
        self._ending = threading.Event()
        self._loop = asyncio.new_event_loop()
        self._threads = [threading.Thread(target=self._loop.run_forever, name="hosts", daemon=True)]
        self._threads[0].start()

    def gather(self, share: Share) -> None:
        """Raises the first reason why some host cannot take its share."""
        deadline_s = time.monotonic() + _START_PATIENCE_S
        for host, remote in enumerate(self.remotes):
            while not self._connect(remote):
                self._engine.check(remote.member)
                if time.monotonic() > deadline_s:
                    raise StarVeriError(
                        f"the worker on {remote.member.name} did not start in time."
                    )
                time.sleep(_POLL_S)
            self.states[host] = State()
        counts = [
            b - a for a, b in zip((0, *share.satellite_ends), share.satellite_ends, strict=False)
        ]
        lacks = [
            r.ask("prepare", n, share.tunnel_port)
            for r, n in zip(self.remotes, counts, strict=True)
        ]
        for remote, lack in zip(self.remotes, lacks, strict=True):
            if problem := lack.result():
                raise StarVeriError(f"on the host {remote.member.name}: {problem}")
        for a, b in permutations(range(len(self.remotes)), 2):
            self.transit_us[a, b] = self._measure_transit(self.remotes[a], self.remotes[b].member)

    def keep_up(self) -> None:
        for host in range(len(self.remotes)):
            self._threads.append(threading.Thread(target=self._attend, args=[host], daemon=True))
            self._threads[-1].start()

    def admit(self, host: int) -> None:
        """Its nodes are in service again."""
        self.states[host].problem, self.states[host].is_lost = None, False
        self._events.on_progress(f"the host {self.remotes[host].member.name} is back in service")

    def close(self) -> None:
        self._ending.set()
        wait([remote.ask("end") for remote in self.remotes if not remote.is_lost], _END_PATIENCE_S)
        for remote in self.remotes:
            remote.close()
        for thread in self._threads[1:]:
            thread.join()
        asyncio.run_coroutine_threadsafe(_end_tasks(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._threads[0].join()
        self._loop.close()

    def _connect(self, remote: Remote) -> bool:
        connecting = remote.connect(self._engine.port, self._context)
        try:
            asyncio.run_coroutine_threadsafe(connecting, self._loop).result()
            theirs = remote.ask("version").result()
        except (OSError, LostError):
            return False
        if theirs != code_version():
            raise StarVeriError(
                f"the worker on {remote.member.name} has other code ({theirs}) than this command"
                f" ({code_version()}). Build its image from the same checkout, and load it there."
            )
        return True

    def _measure_transit(self, remote: Remote, other: Member) -> int:
        port, way = self._engine.port, f"from {remote.member.name} to {other.name}"
        delay_us, is_whole = remote.ask("measure_transit", other.address, port).result()
        if delay_us is None:
            raise StarVeriError(
                f"nothing passes {way} on UDP port {port}. Open it in the firewall."
            )
        if not is_whole:
            raise StarVeriError(
                f"large packets do not pass {way}. Let IP fragments through, or give the network"
                " between them an MTU of 1,870 or more."
            )
        return int(delay_us)

    def _lose(self, host: int, how: str) -> None:
        self.states[host].is_lost = True
        self._take_out(host, f"its worker's connection is {how}")

    def _take_out(self, host: int, why: str) -> None:
        state, was_in = self.states[host], self.states[host].problem is None
        state.problem = f"the host {self.remotes[host].member.name} is out of service: {why}"
        state.since_s, state.last_problem = time.monotonic(), state.problem
        if was_in and len(self._threads) > 1 and not self._ending.is_set():
            state.outages += 1
            self._events.on_progress(f"warning: {state.problem}. Its satellites count as failed.")
            self._events.on_agent_lost()

    def _attend(self, host: int) -> None:
        remote, state = self.remotes[host], self.states[host]
        rejoined: object = remote.peer
        try:
            while not self._ending.wait(_POLL_S):
                if not state.is_lost:
                    self._judge_clock(host)
                elif (remote.peer is not rejoined or remote.is_lost) and self._connect(remote):
                    with suppress(LostError):
                        self._rejoin(host)
                        rejoined = remote.peer
        except Exception as error:
            if not self._ending.is_set():
                self._events.on_failure(error)

    def _judge_clock(self, host: int) -> None:
        remote, state = self.remotes[host], self.states[host]
        error_us = remote.offset.error_us(now_us())
        if state.problem is None and error_us > self._most_error_us:
            self._take_out(
                host,
                f"its clock may be {error_us / 1000:.2f} ms off, and margin_ms allows"
                f" {self._most_error_us / 1000:.2f}",
            )
        elif state.problem and time.monotonic() > state.since_s + 2 * MAX_FLIGHT_S:
            if error_us < 0.8 * self._most_error_us:
                self.admit(host)
                self._events.on_agent_lost()
            else:  # its last packets are too old by now
                remote.offset.jump()
                remote.tell("set_clock", remote.offset.applied_us)
                state.since_s = time.monotonic()


async def _end_tasks() -> None:
    others = asyncio.all_tasks() - {asyncio.current_task()}
    if others:
        await asyncio.wait(others, timeout=1)
