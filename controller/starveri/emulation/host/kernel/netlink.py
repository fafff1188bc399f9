"""Netlink, at the speed that a whole shell needs.

pyroute2 encodes every message. It takes far longer over one than the kernel does, and a start or a
step makes thousands. So it encodes each kind once and `templated` fills in copies, which go
through a plain socket. This is the only module that knows netlink's own layout.
"""

import errno
import os
import socket
import struct
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import wraps
from typing import Any, ParamSpec

from pyroute2.netlink import NLA_F_NESTED, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR

from starveri.errors import StarVeriError

ROUTE = 0
NETFILTER = 12

_HEADER = struct.Struct("IHHII")
_ATTRIBUTE = struct.Struct("HH")
_SOL_NETLINK, _CAP_ACK = 270, 10
_BLANK = ord("!")  # it and the 90 characters after it suit any argument, text too
_Arguments = ParamSpec("_Arguments")


class KernelError(StarVeriError):
    def __init__(self, doing: str, code: int) -> None:
        super().__init__(
            f"the kernel refused to {doing}: {os.strerror(code)}. Run `starveri doctor`."
        )
        self.doing, self.code = doing, code


def encoded(
    kind: Any, number: int, flags: int, attributes: Mapping[str, object], /, **fields: object
) -> bytes:
    """A request of one of pyroute2's classes. Attributes go by their names without its prefix."""
    request = kind()
    request["header"].update(type=number, flags=NLM_F_REQUEST | flags)
    request.update(fields, attrs=[(kind.name2nla(name), v) for name, v in attributes.items()])
    request.encode()
    return bytes(request.data)


def templated(encode: Callable[_Arguments, bytes]) -> Callable[_Arguments, bytes]:
    """Speeds up an encoder that puts its positional arguments into the message as they are.

    They are 32-bit numbers, bytes or ASCII. It may depend on their lengths, and on keywords. Two
    encodings, of blanks and of bytes that all differ, show where each byte of an argument goes.
    """
    templates: dict[object, tuple[bytes, list[tuple[int, int]]]] = {}

    def encode_like(arguments: Any, values: bytes, keywords: Any) -> bytes:
        stand_ins, at = [], 0
        for argument in arguments:
            value = values[at : (at := at + len(_as_bytes(argument)))]
            as_given = {int: int.from_bytes(value), str: value.decode(), bytes: value}
            stand_ins.append(as_given[type(argument)])
        return encode(*stand_ins, **keywords)  # type: ignore[arg-type]

    @wraps(encode)
    def fill(*arguments: Any, **keywords: Any) -> bytes:
        parts = [*map(_as_bytes, arguments)]
        shape, values = (*map(len, parts), *keywords.items()), b"".join(parts)
        if shape not in templates:
            blank = encode_like(arguments, bytes([_BLANK] * len(values)), keywords)
            marks = bytes(range(_BLANK + 1, _BLANK + 1 + len(values)))
            both = enumerate(zip(blank, encode_like(arguments, marks, keywords), strict=True))
            templates[shape] = blank, [(at, marks.index(b)) for at, (a, b) in both if a != b]
        blank, places = templates[shape]
        message = bytearray(blank)
        for at, source in places:
            message[at] = values[source]
        return bytes(message)

    return fill


def _as_bytes(value: int | str | bytes) -> bytes:
    if isinstance(value, int):
        return value.to_bytes(4)
    return value.encode() if isinstance(value, str) else value


def retyped(message: bytes, number_of: Mapping[int, int]) -> bytes:
    """The same body in a request of another type, with no flags."""
    length, number, *_ = _HEADER.unpack_from(message)
    return _HEADER.pack(length, number_of[number], NLM_F_REQUEST, 0, 0) + message[_HEADER.size :]


def attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + 4 <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        yield kind & ~NLA_F_NESTED, data[at + 4 : at + length]
        at += max(length + -length % 4, 4)


def messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and the body of each in a datagram."""
    at = 0
    while at < len(data):
        length, kind, *_ = _HEADER.unpack_from(data, at)
        yield kind, data[at + _HEADER.size : at + length]
        at += length + -length % 4


class Netlink:
    """Belongs to the network namespace in which it was made."""

    def __init__(self, protocol: int, groups: int = 0) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self.socket.setsockopt(_SOL_NETLINK, _CAP_ACK, 1)
        self.socket.bind((0, groups))
        self._asking = threading.Lock()  # else one thread could read another's error

    def request(self, doing: str, *messages: bytes, gone_is_fine: bool = False) -> None:
        """The kernel acts inside the send, so silence after it means that all succeeded."""
        failure = 0
        with self._asking:
            self.socket.send(b"".join(messages))
            with suppress(BlockingIOError):
                while True:
                    reply = self.socket.recv(4096, socket.MSG_DONTWAIT)
                    if _HEADER.unpack_from(reply)[1] != NLMSG_ERROR:  # a query's answer
                        continue
                    code = -struct.unpack_from("i", reply, _HEADER.size)[0]
                    if not (gone_is_fine and code in (errno.ESRCH, errno.ENOENT, errno.ENODEV)):
                        failure = failure or code
        if failure:
            raise KernelError(doing, failure)

    def dump(self, doing: str, request: bytes) -> list[bytes]:
        """The bodies of the messages that answer a dump request."""
        with self._asking:
            return self._dump(doing, request)

    def _dump(self, doing: str, request: bytes) -> list[bytes]:
        self.socket.send(request)
        bodies: list[bytes] = []
        while True:
            for kind, body in messages(self.socket.recv(65536)):
                if kind == NLMSG_ERROR:
                    raise KernelError(doing, -struct.unpack_from("i", body)[0])
                if kind == NLMSG_DONE:
                    return bodies
                bodies.append(body)

    def close(self) -> None:
        with self._asking:
            self.socket.close()
