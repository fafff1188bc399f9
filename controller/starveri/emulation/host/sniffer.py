"""Ground truth: a packet socket on each risk satellite shows what really passes through it."""

import socket
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.poller import Poller
from starveri_agent.constants import SO_RCVBUFFORCE

_IPV6_ETHERTYPE = 0x86DD
_BUFFER_BYTES = 16 << 20
_HEADERS_BYTES = 2200  # past the longest hop-by-hop header


class Sniffer:
    def __init__(
        self,
        stacks: Mapping[int, Stack],
        poller: Poller,
        on_packet: Callable[[int, bytes], None],
        watch: Callable[[int, int], None],
    ) -> None:
        self._stacks, self._poller, self._on_packet = stacks, poller, on_packet
        self._watch = watch
        self._sniffed: set[int] = set()  # other hosts' satellites too
        self._sockets: dict[int, socket.socket] = {}
        self._closer = ThreadPoolExecutor(1)  # the kernel takes milliseconds to close one

    def sniff_only(self, satellites: set[int]) -> None:
        for satellite in satellites ^ self._sniffed:
            self._watch(satellite, 1 if satellite in satellites else -1)
        self._sniffed = satellites
        for satellite in self._sockets.keys() - satellites:
            self._stop(satellite)
        for satellite in (satellites & self._stacks.keys()) - self._sockets.keys():
            with self._stacks[satellite].entered():
                protocol = socket.htons(_IPV6_ETHERTYPE)
                listening = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, protocol)
            listening.setblocking(False)
            listening.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, _BUFFER_BYTES)
            self._sockets[satellite] = listening
            self._poller.watch(listening.fileno(), partial(self._read, satellite, listening))

    def close(self) -> None:
        for satellite in list(self._sockets):
            self._stop(satellite)
        self._closer.shutdown()

    def _stop(self, satellite: int) -> None:
        listening = self._sockets.pop(satellite)
        self._poller.forget(listening.fileno())
        self._closer.submit(listening.close)

    def _read(self, satellite: int, listening: socket.socket) -> None:
        try:
            for _ in range(256):
                self._on_packet(satellite, listening.recv(_HEADERS_BYTES))
        except BlockingIOError:
            pass
