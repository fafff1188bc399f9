"""Attaches the programs of `cubic.c` to a control group, which keeps them until it is removed."""

import ctypes
import os
import struct
from contextlib import ExitStack
from pathlib import Path

from starveri.emulation.host.kernel import bpf

OBJECT = Path(__file__).with_name("cubic.o")

_MAP_CREATE, _PROG_LOAD, _PROG_ATTACH, _BTF_LOAD = 0, 5, 8, 18
_SOCKET_STORAGE, _NO_PREALLOCATION, _BESIDE_OTHERS, _IS_MAP = 24, 1, 2, 0x10
# Each program's type, and its hook.
_HOOKS = {"on_setsockopt": (25, 22), "on_opening": (13, 3)}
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
        text, licence = map(ctypes.create_string_buffer, (_BTF + _TYPES + _NAMES, b"MIT"))
        types = make("load BTF", _BTF_LOAD, "Q8xI", ctypes.addressof(text), len(text) - 1)
        shape = _SOCKET_STORAGE, 4, 4, 0, _NO_PREALLOCATION
        storage = make("make storage for sockets", _MAP_CREATE, "5I28x3I", *shape, types, 1, 1)
        for name, (instructions, uses) in bpf.read_object(OBJECT).items():
            (kind, hook), code = _HOOKS[name], ctypes.create_string_buffer(instructions)
            for at, _ in uses:
                struct.pack_into("<BxxI", code, at + 1, instructions[at + 1] | _IS_MAP, storage)
            settings = kind, len(instructions) // 8, *map(ctypes.addressof, (code, licence)), hook
            program = make(f"load the eBPF program `{name}`", _PROG_LOAD, "IIQQ44xI", *settings)
            where = struct.pack("4I", folder, program, hook, _BESIDE_OTHERS)
            bpf.system_call("attach an eBPF program to a control group", _PROG_ATTACH, where)
