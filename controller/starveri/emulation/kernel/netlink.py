"""A netlink socket that checks every request.

pyroute2 takes about a millisecond a request, and a step of a whole shell makes thousands, so the
frequent messages are packed here.
"""

import errno
import os
import socket
import struct
import threading
from collections.abc import Iterator
from contextlib import suppress

from starveri.errors import StarVeriError

ROUTE = 0
NETFILTER = 12

REQUEST = 0x001
REPLACE = 0x100
EXCLUSIVE = 0x200
CREATE = 0x400
APPEND = 0x800
DUMP = 0x300

_HEADER = struct.Struct("IHHII")
_ATTRIBUTE = struct.Struct("HH")
_NESTED = 0x8000
_ERROR, _DONE = 2, 3
_SOL_NETLINK, _CAP_ACK = 270, 10


class KernelError(StarVeriError):
    def __init__(self, doing: str, code: int) -> None:
        super().__init__(
            f"the kernel refused to {doing}: {os.strerror(code)}. Run `starveri doctor`."
        )
        self.doing, self.code = doing, code


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(len(value) + 4, kind) + value + bytes(-len(value) % 4)


def nested(kind: int, *attributes: bytes) -> bytes:
    return attribute(kind | _NESTED, b"".join(attributes))


def text(kind: int, value: str) -> bytes:
    return attribute(kind, value.encode() + b"\0")


def host_u32(kind: int, value: int) -> bytes:
    return struct.pack("HHI", 8, kind, value)


def network_u32(kind: int, value: int) -> bytes:
    return attribute(kind, value.to_bytes(4))


def message(kind: int, flags: int, body: bytes) -> bytes:
    return _HEADER.pack(_HEADER.size + len(body), kind, REQUEST | flags, 0, 0) + body


def attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + 4 <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        yield kind & ~_NESTED, data[at + 4 : at + length]
        at += max(length + -length % 4, 4)


class Netlink:
    """Belongs to the network namespace in which it was made."""

    def __init__(self, protocol: int) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self.socket.setsockopt(_SOL_NETLINK, _CAP_ACK, 1)
        self.socket.bind((0, 0))
        self._asking = threading.Lock()  # else one thread could read another's error

    def request(self, doing: str, *messages: bytes, gone_is_fine: bool = False) -> None:
        """The kernel acts inside the send, so silence after it means that all succeeded."""
        failure = 0
        with self._asking:
            self.socket.send(b"".join(messages))
            with suppress(BlockingIOError):
                while True:
                    reply = self.socket.recv(4096, socket.MSG_DONTWAIT)
                    code = -struct.unpack_from("i", reply, _HEADER.size)[0]
                    if not (gone_is_fine and code in (errno.ESRCH, errno.ENOENT, errno.ENODEV)):
                        failure = failure or code
        if failure:
            raise KernelError(doing, failure)

    def dump(self, doing: str, request: bytes) -> list[bytes]:
        """The bodies of the messages that answer a dump request."""
        self.socket.send(request)
        bodies: list[bytes] = []
        while True:
            data, at = self.socket.recv(65536), 0
            while at < len(data):
                length, kind, *_ = _HEADER.unpack_from(data, at)
                body = data[at + _HEADER.size : at + length]
                if kind == _ERROR:
                    raise KernelError(doing, -struct.unpack_from("i", body)[0])
                if kind == _DONE:
                    return bodies
                bodies.append(body)
                at += length + -length % 4

    def close(self) -> None:
        with self._asking:
            self.socket.close()
