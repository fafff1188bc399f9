"""Tries the port that tunnels will use between two hosts: its delay, and a packet of full size."""

import os
import socket
import threading
import time
from contextlib import suppress

from starveri.emulation.cluster.wire import Transit
from starveri.scenario.model import MAX_FRAME_BYTES

_FULL_BYTES = MAX_FRAME_BYTES + 8  # with VXLAN's header
_TRIES, _PATIENCE_S = 20, 0.1


def _family(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


class Echo:
    """Answers with fewer bytes than it got, so it is of no use to a stranger."""

    def __init__(self, address: str, port: int) -> None:
        self._socket = socket.socket(_family(address), socket.SOCK_DGRAM)
        try:
            self._socket.bind((address, port))
        except OSError:
            self._socket.close()
            raise
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        with suppress(OSError):  # which still wakes the reader
            self._socket.shutdown(socket.SHUT_RD)
        self._thread.join()
        self._socket.close()

    def _serve(self) -> None:
        while (asked := self._socket.recvfrom(8))[1]:
            with suppress(OSError):
                self._socket.sendto(*asked)


def measure(address: str, port: int) -> Transit:
    """Half of the quickest round trip."""
    with socket.socket(_family(address), socket.SOCK_DGRAM) as asking:
        asking.settimeout(_PATIENCE_S)

        def round_trip_us(size: int) -> int | None:
            nonce, began_ns = os.urandom(8), time.monotonic_ns()
            with suppress(OSError):
                asking.sendto(nonce.ljust(size, b"\0"), (address, port))
                while asking.recv(8) != nonce:
                    pass
                return (time.monotonic_ns() - began_ns) // 1000
            return None

        least_us = min(filter(None, (round_trip_us(8) for _ in range(_TRIES))), default=None)
        is_whole = bool(least_us) and any(round_trip_us(_FULL_BYTES) for _ in range(_TRIES))
    return Transit(least_us and least_us // 2, is_whole)
