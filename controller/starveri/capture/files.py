"""Reads pcap and pcapng.

Scapy's readers take a damaged file for one that has simply ended, and give a joined file's later
packets the first part's interfaces. Importing them would also double the start of `capture`.
"""

import gzip
import struct
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from starveri.errors import InputError

MAX_RECORD_BYTES = 16 << 20

_PCAP_KINDS = {  # the byte order, and the ticks in a second
    struct.pack(order + "I", magic): (order, ticks_per_s)
    for magic, ticks_per_s in ((0xA1B2C3D4, 10**6), (0xA1B23C4D, 10**9))
    for order in "<>"
}
_SECTION = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_TIME_RESOLUTION, _TIME_OFFSET = 9, 14
_GZIP = b"\x1f\x8b"
_TEXT_MARKS = (b"\xff\xfe", b"\xfe\xff", b"\xef\xbb\xbf")

Read = Callable[[int], bytes]


class Frame(NamedTuple):
    time_s: float | None  # since 1970; pcapng's simple blocks have none
    link_type: int
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_s: int


class _DamageError(Exception):
    pass


def read_file(path: Path) -> Iterator[Frame]:
    """The frames of a file, which may be gzipped. `-` is standard input."""
    try:
        with ExitStack() as opened:
            source = sys.stdin.fileno() if str(path) == "-" else path
            stream = opened.enter_context(open(source, "rb", closefd=source is path))
            is_packed = stream.peek(2).startswith(_GZIP)
            read = opened.enter_context(gzip.open(stream)).read if is_packed else stream.read
            yield from read_frames(read, str(path))
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise InputError(f"{path}: the gzip file is damaged or cut short. Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a pcap or pcapng file.") from None


def read_frames(read: Read, name: str) -> Iterator[Frame]:
    """Yield each frame as soon as it has been read. Damage raises after the frames before it."""
    magic, count = read(4), 0
    if magic != _SECTION and magic not in _PCAP_KINDS:
        raise InputError(f"{name}: {_not_a_capture(magic)}")
    try:
        for frame in _pcapng(read) if magic == _SECTION else _pcap(read, *_PCAP_KINDS[magic]):
            count += 1
            yield frame
    except (_DamageError, struct.error) as error:
        cause = error if isinstance(error, _DamageError) else "a block is too short for its kind"
        where = f"after packet {count}" if count else "before its first packet"
        raise InputError(
            f"{name}: {where}, {cause}. Copy it again as a binary file, or repair it with pcapfix."
        ) from None


def _not_a_capture(magic: bytes) -> str:
    if not magic:
        return "the file is empty. Make one with `starveri capture`."
    if magic.startswith(_TEXT_MARKS):
        return "this was saved as text, as PowerShell's `>` does. Capture again with `--output`."
    return "this is not a pcap or pcapng file. Unpack it, or convert it with `editcap -F pcapng`."


def _exactly(read: Read, count: int, may_end: bool = False) -> bytes:
    if not 0 <= count <= MAX_RECORD_BYTES:
        raise _DamageError("a record has an impossible length")
    data = read(count)
    if len(data) < count and (data or not may_end):
        raise _DamageError("the file is cut short")
    return data


def _pcap(read: Read, order: str, ticks_per_s: int) -> Iterator[Frame]:
    (link_field,) = struct.unpack(order + "16xI", _exactly(read, 20))
    while header := _exactly(read, 16, may_end=True):
        seconds, ticks, size, _ = struct.unpack(order + "4I", header)
        yield Frame(seconds + ticks / ticks_per_s, link_field & 0xFFFF, _exactly(read, size))


def _pcapng(read: Read) -> Iterator[Frame]:
    kind, order = _SECTION, "<"
    interfaces: list[_Interface] = []
    while kind:
        length, body = _exactly(read, 4), b""
        if kind == _SECTION:  # files that were joined have several, each with its own interfaces
            body, interfaces = _exactly(read, 4), []
            if body not in _BYTE_ORDERS:
                raise _DamageError("a section has no byte order")
            order = _BYTE_ORDERS[body]
        number, size = struct.unpack(order + "II", kind + length)
        body += _exactly(read, size - 12 - len(body))
        if _exactly(read, 4) != length:
            raise _DamageError("a block's two lengths differ")
        if number == _INTERFACE:
            interfaces.append(_interface(body, order))
        elif number in (_OLD_PACKET, _SIMPLE_PACKET, _PACKET):
            yield _frame(number, body, order, interfaces)
        kind = _exactly(read, 4, may_end=True)


def _interface(body: bytes, order: str) -> _Interface:
    (link_type,) = struct.unpack_from(order + "H6x", body)
    options, at = {}, 8
    while at < len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        options[code] = body[at + 4 : at + 4 + size]
        at += 4 + size + -size % 4
    (resolution,) = struct.unpack("B", options.get(_TIME_RESOLUTION, b"\6"))
    (offset_s,) = struct.unpack(order + "q", options.get(_TIME_OFFSET, bytes(8)))
    return _Interface(link_type, (2 if resolution & 0x80 else 10) ** (resolution & 0x7F), offset_s)


def _frame(kind: int, body: bytes, order: str, interfaces: list[_Interface]) -> Frame:
    if kind == _SIMPLE_PACKET:
        index, ticks, data = 0, None, body[4:][: struct.unpack_from(order + "I", body)[0]]
    else:
        layout = order + ("I" if kind == _PACKET else "H2x") + "III4x"
        index, high, low, size = struct.unpack_from(layout, body)
        ticks, data = high << 32 | low, body[20 : 20 + size]
        if len(data) < size:
            raise _DamageError("a packet is longer than its block")
    if index >= len(interfaces):
        raise _DamageError("a packet names an interface that the file does not describe")
    link_type, ticks_per_s, offset_s = interfaces[index]
    return Frame(None if ticks is None else offset_s + ticks / ticks_per_s, link_type, data)
