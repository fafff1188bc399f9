"""The bpf system call, and an assembler for the few instructions that links need (see bpf(2))."""

import ctypes
import mmap
import platform
import struct
from collections.abc import Sequence
from errno import ENOSYS

from starveri.emulation.host.kernel.netlink import KernelError
from starveri_agent.libc import libc

# The kernel lets a program look routes up only under a licence that it knows to suit the GPL.
_LICENCE = b"Dual MIT/GPL"
_SYSTEM_CALLS = {"x86_64": 321, "aarch64": 280}
_MAP_CREATE, _PROG_LOAD = 0, 5
_ARRAY, _MAPPABLE, _CLASSIFIER = 2, 1 << 10, 3
_INSTRUCTION = struct.Struct("<BBhi")
_SIZES = {1: 0x10, 2: 0x08, 4: 0x00, 8: 0x18}
_OPERATIONS = {"+": 0x00, "-": 0x10, "/": 0x30, "|": 0x40, "&": 0x50, ">>": 0x70, "=": 0xB0}
_CONDITIONS = {"==": 0x10, "!=": 0x50, ">": 0x20, "<=": 0xB0}

# An opcode, the two registers, an offset or the label to jump to, and a constant.
Instruction = tuple[int, int, int, int | str, int]
EXIT: Instruction = 0x95, 0, 0, 0, 0


def load(register: int, size: int, base: int, offset: int) -> Instruction:
    return 0x61 | _SIZES[size], register, base, offset, 0


def store(base: int, offset: int, size: int, register: int) -> Instruction:
    return 0x63 | _SIZES[size], base, register, offset, 0


def with_constant(register: int, operation: str, constant: int) -> Instruction:
    return 0x07 | _OPERATIONS[operation], register, 0, 0, constant


def with_register(register: int, operation: str, other: int) -> Instruction:
    return 0x0F | _OPERATIONS[operation], register, other, 0, 0


def jump_if(register: int, condition: str, constant: int, label: str) -> Instruction:
    return 0x05 | _CONDITIONS[condition], register, 0, label, constant


def jump_by(register: int, condition: str, other: int, label: str) -> Instruction:
    return 0x0D | _CONDITIONS[condition], register, other, label, 0


def add_atomically(base: int, offset: int, register: int) -> Instruction:
    return 0xDB, base, register, offset, 0


def call(helper: int) -> Instruction:
    return 0x85, 0, 0, 0, helper


def wide(register: int, value: int, is_map: bool = False) -> list[Instruction]:
    """Set a register to 32 bits that have no sign, or to the map with that descriptor."""
    return [(0x18, register, is_map, 0, value - (value >> 31 << 32)), (0, 0, 0, 0, 0)]


def shared_array(rows: int, fields: int) -> tuple[int, memoryview]:
    """A map with rows of 8-byte fields: its descriptor, and its memory, which programs share."""
    settings = struct.pack("5I", _ARRAY, 4, 8 * fields, rows, _MAPPABLE)
    descriptor = system_call("make an eBPF map", _MAP_CREATE, settings)
    return descriptor, memoryview(mmap.mmap(descriptor, 8 * fields * rows)).cast("q")


def classifier(lines: Sequence[Instruction | str]) -> int:
    """Load a program for traffic control, and return its descriptor. A text is a label."""
    instructions: list[Instruction] = []
    labels = {}
    for line in lines:
        if isinstance(line, str):
            labels[line] = len(instructions)
        else:
            instructions.append(line)
    code = b"".join(
        _INSTRUCTION.pack(op, src << 4 | dst, labels[to] - at if isinstance(to, str) else to, value)
        for at, (op, dst, src, to, value) in enumerate(instructions, 1)
    )
    buffers = [ctypes.create_string_buffer(data) for data in (code, _LICENCE)]
    settings = struct.pack("IIQQ", _CLASSIFIER, len(instructions), *map(ctypes.addressof, buffers))
    return system_call("load an eBPF program", _PROG_LOAD, settings)


def system_call(doing: str, command: int, settings: bytes) -> int:
    if platform.machine() not in _SYSTEM_CALLS:
        raise KernelError(doing, ENOSYS)
    call = libc().syscall
    result: int = call(_SYSTEM_CALLS[platform.machine()], command, settings, len(settings))
    if result < 0:
        raise KernelError(doing, ctypes.get_errno())
    return result
