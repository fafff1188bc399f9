"""Leads a port on the host's loopback through one node to a server at another."""

import os
import select
import socket
import subprocess
import threading
from contextlib import suppress
from typing import Self

from starveri.emulation import processes
from starveri.errors import InputError


def check_port(port: int, least: int) -> None:
    if not least <= port <= 65_535:
        raise InputError(f"the port is {port}. Use {least} to 65535.")


class Forward:
    """Each connection goes through a command on the node, so the host's network stays as it is.

    One is always started ahead, as a connection should not wait for that.
    """

    def __init__(self, command_line: list[str], local_port: int) -> None:
        """The command is the agent's `forward`."""
        check_port(local_port, 0)
        try:
            self._listener = socket.create_server(("127.0.0.1", local_port))
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise InputError(
                f"cannot listen on port {local_port}: {cause}. Choose another."
            ) from None
        self.port: int = self._listener.getsockname()[1]
        self._command_line = command_line
        self._processes: list[subprocess.Popen[bytes]] = []
        self._thread = threading.Thread(target=self._accept, name="forward", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def wait(self) -> None:
        """Returns once the node has gone."""
        self._thread.join()

    def close(self) -> None:
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        for process in self._processes:
            processes.end_group(process)

    def _accept(self) -> None:
        with self._listener, suppress(OSError):
            while True:
                ours, theirs = socket.socketpair()
                with theirs:
                    started = subprocess.Popen(
                        self._command_line,
                        stdin=theirs.fileno(),
                        stdout=theirs.fileno(),
                        start_new_session=True,
                    )
                self._processes = [started, *(p for p in self._processes if p.poll() is None)]
                with ours:
                    if ours.fileno() in _ready(ours, self._listener):
                        return
                    client = self._listener.accept()[0]
                    threading.Thread(target=_join, args=(client, ours.dup()), daemon=True).start()


def _ready(*sockets: socket.socket) -> list[int]:
    poller = select.poll()  # a large network has descriptors beyond the reach of `select`
    for each in sockets:
        poller.register(each, select.POLLIN)
    return [descriptor for descriptor, _ in poller.poll()]


def _join(client: socket.socket, command: socket.socket) -> None:
    with client, command:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        command.send(b".")
        sending = threading.Thread(target=_pump, args=(client, command), daemon=True)
        sending.start()
        _pump(command, client)
        with suppress(OSError):
            client.shutdown(socket.SHUT_RD)
        sending.join()


def _pump(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
