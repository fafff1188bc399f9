"""Runs tcpdump on a node. It writes to a pipe, as a container has none of the host's files."""

import os
import re
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from typing import BinaryIO, Self

from starveri.capture.files import read_frames
from starveri.errors import InputError, StarVeriError

_FILE_HEADER_BYTES = 24
_NOT_FOUND = 127


def tcpdump_command(neighbour: int | None, count: int | None) -> list[str]:
    """For the link to that neighbour, or else for all of a node's interfaces."""
    interface = "any" if neighbour is None else f"to-{neighbour}"
    # A slot in tcpdump's buffer is as large as the longest packet that it is asked to keep.
    command = ["tcpdump", "-i", interface, "-s", "2048", "-B", "16384", "-p", "-n"]
    command += ["--immediate-mode", "-U", "-w", "-"]
    return command if count is None else [*command, "-c", str(count)]


class Recording:
    """Entering it returns once tcpdump listens."""

    def __init__(self, command_line: Sequence[str]) -> None:
        self._command_line = command_line
        self._was_stopped = False
        self.packets = self.dropped = 0

    def __enter__(self) -> Self:
        # A pipe too: AppArmor can keep tcpdump from a file that is outside its node's mounts.
        self._process = subprocess.Popen(
            self._command_line,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        assert self._process.stdout and self._process.stderr
        self._pipe, self._messages = self._process.stdout, self._process.stderr
        try:
            self._header = self._pipe.read(_FILE_HEADER_BYTES)
            if len(self._header) < _FILE_HEADER_BYTES:
                if self._process.wait() == _NOT_FOUND:
                    raise StarVeriError("tcpdump is missing. Run `sudo apt install tcpdump`.")
                raise StarVeriError(f"tcpdump did not start: {self._said().strip()}")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._signal(signal.SIGKILL)
        self._process.wait()
        self._pipe.close()
        self._messages.close()

    def stop(self) -> None:
        """Have `copy_to` return. Any thread or signal handler may call this."""
        self._was_stopped = True
        self._signal(signal.SIGINT)

    def copy_to(self, output: BinaryIO) -> None:
        """Write whole packets as they come, so that the file can be read at any moment."""
        unwritten, header = bytearray(), bytearray(self._header)

        def read(count: int) -> bytes:
            data = bytes(header[:count]) or self._pipe.read(count)
            del header[:count]
            unwritten.extend(data)
            return data

        output.write(self._header)
        output.flush()
        with suppress(InputError):  # tcpdump was killed in mid-packet, which its status tells
            for _ in read_frames(read, "tcpdump"):
                output.write(unwritten[0 if self.packets else _FILE_HEADER_BYTES :])
                output.flush()
                unwritten.clear()
                self.packets += 1
        has_failed, said = self._process.wait() != 0, self._said()
        if dropped := re.search(r"(\d+) packets? dropped by kernel", said):
            self.dropped = int(dropped[1])
        if has_failed and not self._was_stopped:
            raise StarVeriError(
                f"the capture ended early, as the link or the network went away. Its {self.packets}"
                " packets are kept. A capture of a whole node lasts through handovers."
            )

    def _said(self) -> str:
        return self._messages.read().decode(errors="replace")

    def _signal(self, number: int) -> None:
        if self._process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, number)
