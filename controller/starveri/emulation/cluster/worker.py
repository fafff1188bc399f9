"""`python -m starveri.emulation.cluster.worker KEY_FILE PORT ADDRESS...`: one host's share.

It listens on the first of the addresses that is its own, for whoever has the controller's key. It
knows nothing of what started it. When the controller has gone it ends, and its nodes with it.
"""

import asyncio
import gc
import os
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from starveri.emulation.cluster import commands, remote_command, transit
from starveri.emulation.cluster.wire import LostError, Peer, Worker, code_version, read_frame
from starveri.emulation.host import preflight
from starveri.emulation.host.interface import HostEvents, HostSettings
from starveri.emulation.host.local import LocalHost
from starveri_agent.messages import NodeCommand, SetClock

_PORT_PATIENCE_S = 15
_SILENCE_S = 5  # longer than the controller's own patience, which so decides
_AFTER_CLOSE_S, _AFTER_SILENCE_S = 10, 600  # how long it waits to be called again


class _Events:
    """A `HostEvents` that passes them on."""

    def __init__(self, peer: Peer) -> None:
        self._peer, self.on_failure = peer, peer.fail
        for name in ("on_progress", "on_report", "on_sniffed", "on_agent_lost"):
            setattr(self, name, partial(peer.tell, name))

    def on_intercepted(self, tap_id: int, packet: bytes) -> list[bytes]:
        with suppress(LostError):
            return list(self._peer.ask("on_intercepted", tap_id, packet).result())
        return []


class _Session:
    """One connection of the controller's. What this class lacks of `Worker`, its host has."""

    def __init__(self, address: str, *streams: Any) -> None:
        self.peer = Peer(streams, (Worker, HostEvents), self._serve, lambda error: None)
        self.in_order = ThreadPoolExecutor(1)
        self.has_ended = False
        self._address = address
        self._host: Any = None
        self._echo: transit.Echo | None = None
        self._offset_us = 0
        self._clocks: dict[int, SetClock] = {}

    version, measure_transit = staticmethod(code_version), staticmethod(transit.measure)

    def now_us(self) -> int:
        return LocalHost.now_us()

    def prepare(self, nodes: int, tunnel_port: int) -> str | None:
        try:
            self._echo = self._claim(tunnel_port)
        except OSError as error:
            return f"its UDP port {tunnel_port} cannot be used ({error.strerror})."
        return preflight.worker_lack(nodes)

    def open(self, settings: HostSettings) -> None:
        self.close()
        if settings.share:
            self._claim(settings.share.tunnel_port).close()
        self._host = LocalHost(settings, _Events(self.peer))  # type: ignore[arg-type]
        gc.freeze()

    def end(self) -> None:
        self.has_ended = True
        self.close()

    def set_clock(self, offset_us: int) -> None:
        self._offset_us = offset_us
        if self._host:
            self._host.links.border.set_clock(offset_us)
            self.send(list(self._clocks.values()))

    def send(self, batch: Sequence[NodeCommand]) -> None:
        self._host.send([self._by_own_clock(c) if isinstance(c, SetClock) else c for c in batch])

    def start_trace(self, zero_us: int) -> None:
        self._host.start_trace(zero_us - self._offset_us)

    def close(self) -> None:
        for part in filter(None, (self._echo, self._host)):
            part.close()
        self._echo = self._host = None

    def _claim(self, port: int) -> transit.Echo:
        """The kernel takes a while to remove the tunnels of an earlier run."""
        deadline_s = time.monotonic() + _PORT_PATIENCE_S
        while time.monotonic() < deadline_s:
            with suppress(OSError):
                return transit.Echo(self._address, port)
            time.sleep(0.1)
        return transit.Echo(self._address, port)

    def _by_own_clock(self, command: SetClock) -> SetClock:
        self._clocks[command.node] = command
        return SetClock(
            command.node, command.offset_us + self._offset_us, command.absorbs_processing
        )

    def _serve(self, name: str) -> tuple[Callable[..., Any], Executor | None]:
        def call(*arguments: Any) -> Any:
            return getattr(self if hasattr(self, name) else self._host, name)(*arguments)

        return call, None if name == "now_us" else self.in_order


class _Server:
    def __init__(self) -> None:
        self.address = ""
        self._session: _Session | None = None
        self._one_session = asyncio.Lock()
        self._ending = asyncio.get_running_loop().call_later(_AFTER_SILENCE_S, os._exit, 0)

    async def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            remote_command.keep_alive(writer.get_extra_info("socket"))
            kind, data = await read_frame(reader)
            if kind == remote_command.COMMAND:
                await commands.run(data, reader, writer)
            elif kind == remote_command.CONTROL:
                await self._obey(reader, writer)
        except (OSError, EOFError):
            pass
        finally:
            writer.close()

    async def _obey(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._session:  # the controller gave it up before we did
            self._session.peer.abort()
        async with self._one_session:
            self._ending.cancel()
            self._session = session = _Session(self.address, reader, writer)
            how = await session.peer.listen(_SILENCE_S)
            await asyncio.wrap_future(session.in_order.submit(session.close))
            session.in_order.shutdown()
            wait_s = _AFTER_CLOSE_S if how == "closed" else _AFTER_SILENCE_S
            wait_s = 0 if session.has_ended else wait_s
            self._ending = asyncio.get_running_loop().call_later(wait_s, os._exit, 0)


async def _listen(key_path: str, port: str, *addresses: str) -> None:
    server, context = _Server(), remote_command.tls_context(key_path, is_worker=True)
    for _ in range(10 * _PORT_PATIENCE_S):  # an earlier run's worker may still be ending
        for server.address in addresses:
            with suppress(OSError):
                listening = await asyncio.start_server(
                    server.accept, server.address, port, ssl=context
                )
                if listening.sockets:
                    await listening.serve_forever()
        await asyncio.sleep(0.1)
    sys.exit(
        f"cannot listen on TCP port {port}: it is in use, or this host has none of {addresses}."
    )


if __name__ == "__main__":
    sys.setswitchinterval(0.001)  # its answers about the clock must not wait for other threads
    _, _most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (_most, _most))
    asyncio.run(_listen(*sys.argv[1:]))
