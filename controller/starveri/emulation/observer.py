"""Ground truth: a packet socket on each risk satellite shows what really passes through it."""

import socket
from collections.abc import Callable, Set
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from starveri.emulation.fabric import Fabric
from starveri.emulation.listener import Listener

_IPV6_ETHERTYPE = 0x86DD
_SO_RCVBUFFORCE = 33
_BUFFER_BYTES = 16 << 20
_HEADERS_BYTES = 400


class Observer:
    def __init__(
        self, fabric: Fabric, listener: Listener, on_packet: Callable[[int, bytes], None]
    ) -> None:
        self._fabric, self._listener, self._on_packet = fabric, listener, on_packet
        self._sockets: dict[int, socket.socket] = {}
        self._closer = ThreadPoolExecutor(1)  # the kernel takes milliseconds to close one

    @property
    def watched(self) -> set[int]:
        return set(self._sockets)

    def watch_only(self, satellites: Set[int]) -> None:
        for satellite in self._sockets.keys() - satellites:
            listening = self._sockets.pop(satellite)
            self._listener.forget(listening.fileno())
            self._closer.submit(listening.close)
        for satellite in satellites - self._sockets.keys():
            with self._fabric.stacks[satellite].entered():
                protocol = socket.htons(_IPV6_ETHERTYPE)
                listening = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, protocol)
            listening.setblocking(False)
            listening.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
            self._sockets[satellite] = listening
            self._listener.watch(listening.fileno(), partial(self._read, satellite, listening))

    def close(self) -> None:
        self.watch_only(frozenset())
        self._closer.shutdown()

    def _read(self, satellite: int, listening: socket.socket) -> None:
        try:
            for _ in range(256):
                self._on_packet(satellite, listening.recv(_HEADERS_BYTES))
        except BlockingIOError:
            pass
