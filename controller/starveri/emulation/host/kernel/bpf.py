"""The bpf system call: maps, and programs from an object file that clang has made (see bpf(2))."""

import ctypes
import platform
import struct
from collections.abc import Mapping
from contextlib import suppress
from errno import ENOSYS
from functools import cache
from pathlib import Path
from typing import NamedTuple

from elftools.elf.elffile import ELFFile
from elftools.elf.relocation import RelocationSection
from elftools.elf.sections import SymbolTableSection

from starveri.emulation.host.kernel.netlink import KernelError
from starveri_agent.libc import libc

# The kernel lets a program look routes up only under a licence that it knows to suit the GPL.
_LICENCE = b"Dual MIT/GPL"
_SYSTEM_CALLS = {"x86_64": 321, "aarch64": 280}
_MAP_CREATE, _PROG_LOAD = 0, 5
_ARRAY, _LRU_HASH, _RING_BUFFER, _MAPPABLE = 2, 9, 27, 1 << 10
_IS_MAP, _IS_CODE = 0x10, 4
_LOG_BYTES, _SHOWN_LOG_LINES = 16 << 20, 20


class Kind(NamedTuple):
    type: int
    hook: int = 0  # where it will be attached, if its type has several places


CLASSIFIER = Kind(3)


class Code(NamedTuple):
    instructions: bytes
    symbols: tuple[tuple[int, str], ...]  # each with the offset of an instruction that loads it


class VerifierError(KernelError):
    def __init__(self, name: str, code: int, log: str) -> None:
        super().__init__(f"load the eBPF program `{name}`", code)
        self.log = "\n".join(log.splitlines()[-_SHOWN_LOG_LINES:])

    def __str__(self) -> str:
        return f"{super().__str__()} The verifier's log ends:\n{self.log}"


def array(rows: int, row_bytes: int) -> int:
    """Returns a descriptor, as do the next two. This one can be mapped into memory."""
    return _new_map(_ARRAY, 4, row_bytes, rows, _MAPPABLE)


def cache_map(entries: int, key_bytes: int, value_bytes: int) -> int:
    """When it is full, it forgets what was least recently used."""
    return _new_map(_LRU_HASH, key_bytes, value_bytes, entries, 0)


def ring_buffer(size_bytes: int) -> int:
    return _new_map(_RING_BUFFER, 0, 0, size_bytes, 0)


def _new_map(*settings: int) -> int:
    return system_call("make an eBPF map", _MAP_CREATE, struct.pack("5I", *settings))


@cache
def read_object(path: Path) -> dict[str, Code]:
    """Its programs, by the names of their sections."""
    with path.open("rb") as file:
        elf, programs = ELFFile(file), {}
        table = elf.get_section_by_name(".symtab")
        assert isinstance(table, SymbolTableSection)
        for section in elf.iter_sections():
            if section["sh_flags"] & _IS_CODE and section.data_size:
                uses = elf.get_section_by_name(f".rel{section.name}")
                assert isinstance(uses, RelocationSection)
                symbols = (
                    (use["r_offset"], table.get_symbol(use["r_info_sym"]).name)
                    for use in uses.iter_relocations()
                )
                programs[section.name] = Code(section.data(), tuple(symbols))
    return programs


def load(
    name: str, code: Code, kind: Kind, maps: Mapping[str, int], numbers: Mapping[str, int]
) -> int:
    """Load a program, with a map or a number for each symbol."""
    instructions = ctypes.create_string_buffer(code.instructions, len(code.instructions))
    for at, symbol in code.symbols:
        registers = code.instructions[at + 1] | _IS_MAP * (symbol in maps)
        value = maps[symbol] if symbol in maps else numbers[symbol]
        struct.pack_into("<BxxI", instructions, at + 1, registers, value)
    licence = ctypes.create_string_buffer(_LICENCE)

    def attempt(*logging: int) -> int:
        program = kind.type, len(instructions) // 8, *map(ctypes.addressof, (instructions, licence))
        settings = struct.pack("IIQQIIQ28xI", *program, *logging, kind.hook)
        return system_call("load an eBPF program", _PROG_LOAD, settings)

    try:
        return attempt(0, 0, 0)
    except KernelError as error:  # a log slows loading, so only a second try keeps one
        log = ctypes.create_string_buffer(_LOG_BYTES)
        with suppress(KernelError):
            return attempt(1, _LOG_BYTES, ctypes.addressof(log))
        if not log.value:
            raise
        raise VerifierError(name, error.code, log.value.decode(errors="replace")) from None


def system_call(doing: str, command: int, settings: bytes) -> int:
    if platform.machine() not in _SYSTEM_CALLS:
        raise KernelError(doing, ENOSYS)
    call = libc().syscall
    result: int = call(_SYSTEM_CALLS[platform.machine()], command, settings, len(settings))
    if result < 0:
        raise KernelError(doing, ctypes.get_errno())
    return result
