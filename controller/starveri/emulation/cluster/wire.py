"""Calls in both directions over one TLS connection, in MessagePack and checked on arrival."""

import asyncio
import hashlib
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, Protocol, get_type_hints

from msgspec import Raw, msgpack

import starveri_agent
from starveri.emulation.cluster.remote_command import frame
from starveri.emulation.host.interface import Host, HostSettings
from starveri.errors import StarVeriError

_CALL, _ANSWER, _FAILURE = b"cAF"
_MOST_FRAME_BYTES = 1 << 28
_CALLED = msgpack.Decoder(tuple[int, str, Raw])
_ANSWERED = msgpack.Decoder(tuple[int, Raw])


class Transit(NamedTuple):
    """To another host's tunnel port."""

    delay_us: int | None  # None if nothing came back
    takes_full_packets: bool


class Worker(Host, Protocol):
    """What a controller asks of a worker: to become a host, and then all that a host does."""

    def version(self) -> str:
        """This call must never change."""

    def prepare(self, nodes: int, tunnel_port: int) -> str | None:
        """Returns what its machine lacks. From now until `open`, it answers on that port."""

    def measure_transit(self, address: str, tunnel_port: int) -> Transit: ...

    def open(self, settings: HostSettings) -> None: ...

    def end(self) -> None:
        """Remove the nodes, and exit once the connection closes."""

    def set_clock(self, offset_us: int) -> None:
        """From its clock to the controller's, which all other times in calls are by."""


class LostError(StarVeriError):
    """The other side has gone, or has been silent for too long."""


@cache
def code_version() -> str:
    """Of all that a worker and its controller must agree on."""
    emulation = Path(__file__).parents[1]
    folders = emulation / "cluster", emulation / "host", Path(starveri_agent.__file__).parent
    paths = [path for folder in folders for path in sorted(folder.rglob("*"))]
    sources = [path.read_bytes() for path in paths if path.suffix in (".py", ".c", ".h", ".o")]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


async def read_frame(reader: asyncio.StreamReader) -> tuple[int, bytes]:
    head = await reader.readexactly(5)
    if (size := int.from_bytes(head[1:])) > _MOST_FRAME_BYTES:
        raise ConnectionError("it speaks another protocol")
    return head[0], await reader.readexactly(size)


@cache
def _decoders(interface: type, name: str) -> tuple[msgpack.Decoder[Any], msgpack.Decoder[Any]]:
    *kinds, result = get_type_hints(getattr(interface, name)).values()
    return msgpack.Decoder(tuple[*kinds] if kinds else tuple[()]), msgpack.Decoder(result)  # type: ignore[valid-type]


class Peer:
    """Made in its event loop. `serve` gives a method, and where to run it: None is at once."""

    def __init__(
        self,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        interfaces: tuple[type, type],
        serve: Callable[[str], tuple[Callable[..., Any], Executor | None]],
        on_failure: Callable[[Exception], None],
    ) -> None:
        """The interfaces are its own and the other side's. A call that nobody awaits may fail."""
        self.sent_bytes = self.received_bytes = 0
        self.heard_s = time.monotonic()
        (self._reader, self._writer), (self._own, self._other) = streams, interfaces
        self._serve, self._on_failure = serve, on_failure
        self._loop = asyncio.get_running_loop()
        self._lock = threading.Lock()
        self._numbers = count(1)
        self._awaited: dict[int, tuple[str, Future[Any]]] = {}
        self._unsent: list[bytes] = []
        self._is_lost = False

    def tell(self, name: str, *arguments: object) -> None:
        self._send(_CALL, (0, name, arguments))

    def ask(self, name: str, *arguments: object) -> Future[Any]:
        answer: Future[Any] = Future()
        with self._lock:
            if self._is_lost:
                answer.set_exception(LostError("the connection has gone"))
                return answer
            self._awaited[number := next(self._numbers)] = name, answer
        self._send(_CALL, (number, name, arguments))
        return answer

    async def listen(self, patience_s: float) -> str:
        """Returns how the connection ended."""
        watching = asyncio.create_task(self._watch(patience_s))
        try:
            while True:
                kind, data = await read_frame(self._reader)
                self.heard_s = time.monotonic()
                self.received_bytes += 5 + len(data)
                self._take(kind, data)
        except (OSError, EOFError):
            return f"silent for {patience_s:g} s" if watching.done() else "closed"
        finally:
            watching.cancel()
            self.abort()
            with self._lock:
                self._is_lost, awaited, self._awaited = True, self._awaited, {}
            for _, answer in awaited.values():
                answer.set_exception(LostError("the connection has gone"))

    def abort(self) -> None:
        self._loop.call_soon_threadsafe(self._writer.transport.abort)

    async def _watch(self, patience_s: float) -> None:
        silent_ticks = 0  # counted, so that a stall of our own is not taken for the other's
        while silent_ticks < 10:
            heard_s = self.heard_s
            await asyncio.sleep(patience_s / 10)
            silent_ticks = silent_ticks + 1 if heard_s == self.heard_s else 0
        self.abort()

    def _take(self, kind: int, data: bytes) -> None:
        if kind == _CALL:
            number, name, given = _CALLED.decode(data)
            arguments = _decoders(self._own, name)[0].decode(given)
            method, executor = self._serve(name)
            if executor:
                executor.submit(self._run, number, method, arguments)
            else:
                self._run(number, method, arguments)
            return
        number, value = _ANSWERED.decode(data)
        with self._lock:
            name, answer = self._awaited.pop(number, ("", None))
        if answer and kind == _ANSWER:
            answer.set_result(_decoders(self._other, name)[1].decode(value))
        else:
            failure = StarVeriError(msgpack.decode(value, type=str))
            answer.set_exception(failure) if answer else self._on_failure(failure)

    def _run(self, number: int, method: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        try:
            result = method(*arguments)
        except Exception as error:
            self.fail(error, number)
        else:
            if number:
                self._send(_ANSWER, (number, result))

    def fail(self, error: Exception, number: int = 0) -> None:
        """Tell the other side."""
        self._send(
            _FAILURE, (number, str(error) if isinstance(error, StarVeriError) else repr(error))
        )

    def _send(self, kind: int, message: object) -> None:
        data = frame(kind, msgpack.encode(message))
        with self._lock:
            if self._is_lost:
                return
            self._unsent.append(data)
            if len(self._unsent) > 1:  # a step's many calls go together
                return
        try:
            is_in_loop = asyncio.get_running_loop() is self._loop
        except RuntimeError:
            is_in_loop = False
        with suppress(RuntimeError):  # the loop has ended
            self._flush() if is_in_loop else self._loop.call_soon_threadsafe(self._flush)

    def _flush(self) -> None:
        with self._lock:
            data, self._unsent = b"".join(self._unsent), []
        self.sent_bytes += len(data)
        if not self._writer.is_closing():
            self._writer.write(data)
