"""The worker's end of `remote_command.py`: it runs one command for one connection."""

import asyncio
import json
import os
import signal
import subprocess
import termios
from contextlib import suppress
from typing import Any

from starveri.emulation.cluster import remote_command as kinds
from starveri.emulation.cluster.remote_command import frame
from starveri.emulation.cluster.wire import read_frame

_LAST_OUTPUT_S = 1.0  # a child in the background may keep the streams open


async def run(request: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    asked = json.loads(request)
    settings = ["--default-signal", *(f"--ignore-signal={number}" for number in asked["ignored"])]
    line = ["nice", f"-n{asked['nice']}", "env", *settings]
    if asked["terminal"]:
        ours, theirs = os.openpty()
        line += f"TERM={asked['terminal']}", "setsid", "--ctty"
        streams, sink, sources = [theirs] * 3, os.dup(ours), {kinds.OUTPUT: ours}
    else:
        (stdin, sink), (output, stdout), (errors, stderr) = os.pipe(), os.pipe(), os.pipe()
        streams, sources = [stdin, stdout, stderr], {kinds.OUTPUT: output, kinds.ERRORS: errors}
        line.append("setsid")
    options: dict[str, Any] = dict(zip(("stdin", "stdout", "stderr"), streams, strict=True))
    process = subprocess.Popen([*line, *asked["command"]], **options)
    for descriptor in set(streams):
        os.close(descriptor)
    passing = [asyncio.create_task(_pass_output(*source, writer)) for source in sources.items()]
    listening = asyncio.create_task(_pass_input(reader, sink, process))
    try:
        ended = os.pidfd_open(process.pid)
        try:
            await _until(ended, is_read=True)
        finally:
            os.close(ended)
        status = process.wait()
        await asyncio.wait(passing, timeout=_LAST_OUTPUT_S)
        await writer.drain()
        writer.write(frame(kinds.STATUS, str(status).encode()))
        await listening  # until the far end has read it all, and left
    finally:
        for task in (*passing, listening):
            task.cancel()
        _signal(process, signal.SIGKILL)


async def _until(descriptor: int, is_read: bool) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    (loop.add_reader if is_read else loop.add_writer)(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        (loop.remove_reader if is_read else loop.remove_writer)(descriptor)


async def _pass_output(kind: int, source: int, writer: asyncio.StreamWriter) -> None:
    with os.fdopen(source, "rb", 0) as file, suppress(OSError):  # a terminal ends with an error
        while True:
            await _until(source, is_read=True)
            data = file.read(1 << 16)
            if data or kind == kinds.OUTPUT:
                writer.write(frame(kind, data))
            if not data:
                return
            await writer.drain()


async def _pass_input(
    reader: asyncio.StreamReader, sink: int, process: subprocess.Popen[bytes]
) -> None:
    os.set_blocking(sink, False)
    with os.fdopen(sink, "wb", 0) as file, suppress(OSError, EOFError):
        while True:
            kind, data = await read_frame(reader)
            if kind == kinds.SIGNAL:
                _signal(process, data[0])
            elif kind == kinds.SIZE:
                termios.tcsetwinsize(sink, json.loads(data))
            elif not data:
                file.close()
            with suppress(BrokenPipeError):
                while kind == kinds.INPUT and data:
                    await _until(sink, is_read=False)
                    data = data[file.write(data) or 0 :]
    _signal(process, signal.SIGKILL)


def _signal(process: subprocess.Popen[bytes], number: int) -> None:
    if process.returncode is None:
        try:
            os.killpg(process.pid, number)
        except ProcessLookupError:  # it has yet to lead its group
            process.send_signal(number)
