"""The controller's connection to one worker, and that worker's clock."""

import asyncio
import ssl
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

from starveri.emulation.cluster import remote_command
from starveri.emulation.cluster.offset import MEASURE_PERIOD_S, Offset
from starveri.emulation.cluster.wire import LostError, Peer, Worker
from starveri.emulation.host.interface import HostEvents
from starveri.errors import StarVeriError

SILENCE_S = 2.0
_FIRST_READINGS = 20


def now_us() -> int:
    return time.monotonic_ns() // 1000


class Member(NamedTuple):
    """A machine with a worker."""

    name: str
    address: str
    cores: float


class Remote:
    """Its calls do nothing, and raise `LostError` if awaited, while it has no connection."""

    def __init__(self, member: Member, events: HostEvents, on_lost: Callable[[str], None]) -> None:
        self.member, self.offset = member, Offset()
        self.peer: Peer | None = None
        self.has_lost_agent = False
        self._events, self._on_lost = events, on_lost
        self._reports, self._taps = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._task: asyncio.Task[None] | None = None

    async def connect(self, port: int, context: ssl.SSLContext) -> None:
        async with asyncio.timeout(SILENCE_S):
            streams = await asyncio.open_connection(self.member.address, port, ssl=context)
        remote_command.keep_alive(streams[1].get_extra_info("socket"))
        streams[1].write(remote_command.frame(remote_command.CONTROL))
        self.peer = peer = Peer(streams, (HostEvents, Worker), self._serve, self._fail)
        self.offset, self.has_lost_agent = Offset(), False
        self._task = asyncio.create_task(self._attend(peer))
        for _ in range(_FIRST_READINGS):
            await self._read_clock(peer)
        self.offset.jump()

    @property
    def is_lost(self) -> bool:
        return self._task is None or self._task.done()

    def tell(self, name: str, *arguments: object) -> None:
        if self.peer:
            self.peer.tell(name, *arguments)

    def ask(self, name: str, *arguments: object) -> Future[Any]:
        assert self.peer
        return self.peer.ask(name, *arguments)

    def await_reports(self) -> None:
        """Until those that have arrived are taken in."""
        self._reports.submit(lambda: None).result()

    def close(self) -> None:
        self._on_lost = lambda how: None
        if self.peer:
            self.peer.abort()
        for executor in (self._reports, self._taps):
            executor.shutdown(wait=False, cancel_futures=True)

    async def _attend(self, peer: Peer) -> None:
        measuring = asyncio.create_task(self._keep_measuring(peer))
        try:
            how = await peer.listen(SILENCE_S)
        except Exception as error:
            how = f"broken ({error!r})"
        measuring.cancel()
        if peer is self.peer:
            self._on_lost(how)

    async def _keep_measuring(self, peer: Peer) -> None:
        with suppress(LostError):
            while True:
                await asyncio.sleep(MEASURE_PERIOD_S)
                for _ in range(2):  # the second finds both sides awake
                    await self._read_clock(peer)
                if self.offset.slew():
                    peer.tell("set_clock", self.offset.applied_us)

    async def _read_clock(self, peer: Peer) -> None:
        asked_us, answer = now_us(), peer.ask("now_us")
        times_us: list[int] = []
        answer.add_done_callback(lambda _: times_us.append(now_us()))
        its_us = await asyncio.shield(asyncio.wrap_future(answer))
        self.offset.note(asked_us, its_us, times_us[0])

    def _serve(self, name: str) -> tuple[Callable[..., Any], Executor | None]:
        self.has_lost_agent |= name == "on_agent_lost"

        def call(*arguments: Any) -> Any:
            try:
                return getattr(self._events, name)(*arguments)
            except Exception as error:
                self._events.on_failure(error)
                raise

        return call, self._taps if name == "on_intercepted" else self._reports

    def _fail(self, error: Exception) -> None:
        self._events.on_failure(StarVeriError(f"on the host {self.member.name}: {error}"))
