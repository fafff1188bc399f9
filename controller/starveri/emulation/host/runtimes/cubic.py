"""Attaches the programs of `cubic.c` to a control group, which keeps them until it is removed."""

import ctypes
import os
import struct
from contextlib import ExitStack
from pathlib import Path

from starveri.emulation.host.kernel import bpf

OBJECT = Path(__file__).with_name("cubic.o")

_MAP_CREATE, _PROG_ATTACH, _BTF_LOAD = 0, 8, 18
_SOCKET_STORAGE, _NO_PREALLOCATION, _BESIDE_OTHERS = 24, 1, 2
_KINDS = {"on_setsockopt": bpf.Kind(25, 22), "on_opening": bpf.Kind(13, 3)}
# Such a map must describe its keys and values in BTF. This has one type, `int`, for both.
_TYPES, _NAMES = struct.pack("4I", 1, 1 << 24, 4, 32), b"\0int\0"
_BTF = struct.pack("HBx5I", 0xEB9F, 1, 24, 0, len(_TYPES), len(_TYPES), len(_NAMES))


def attach(group: Path) -> None:
    with ExitStack() as opened:

        def make(doing: str, command: int, layout: str, *settings: int) -> int:
            descriptor = bpf.system_call(doing, command, struct.pack(layout, *settings))
            opened.callback(os.close, descriptor)
            return descriptor

        opened.callback(os.close, folder := os.open(group, os.O_RDONLY))
        text = ctypes.create_string_buffer(_BTF + _TYPES + _NAMES)
        types = make("load BTF", _BTF_LOAD, "Q8xI", ctypes.addressof(text), len(text) - 1)
        shape = _SOCKET_STORAGE, 4, 4, 0, _NO_PREALLOCATION
        storage = make("make storage for sockets", _MAP_CREATE, "5I28x3I", *shape, types, 1, 1)
        for name, code in bpf.read_object(OBJECT).items():
            program = bpf.load(name, code, _KINDS[name], {"wants_reno": storage}, {})
            opened.callback(os.close, program)
            where = struct.pack("4I", folder, program, _KINDS[name].hook, _BESIDE_OTHERS)
            bpf.system_call("attach an eBPF program to a control group", _PROG_ATTACH, where)
