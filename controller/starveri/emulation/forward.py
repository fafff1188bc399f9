"""Leads a port on the host's loopback through one node to a server at another."""

import os
import socket
import subprocess
from typing import Self

from starveri.emulation import processes
from starveri.errors import InputError


def check_port(port: int, least: int) -> None:
    if not least <= port <= 65_535:
        raise InputError(f"the port is {port}. Use {least} to 65535.")


class Forward:
    """The listener is made here and served on the node, so the host's network stays as it is."""

    def __init__(self, command_line: list[str], local_port: int) -> None:
        """The command is the agent's `forward`, without its last argument."""
        check_port(local_port, 0)
        try:
            listener = socket.create_server(("127.0.0.1", local_port))
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise InputError(
                f"cannot listen on port {local_port}: {cause}. Choose another."
            ) from None
        with listener:
            self.port: int = listener.getsockname()[1]
            self._process = subprocess.Popen(
                [*command_line, str(listener.fileno())],
                pass_fds=[listener.fileno()],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def wait(self) -> None:
        """Returns once the node has gone."""
        self._process.wait()

    def close(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        processes.reap(self._process)
