"""Runs on a node: joins its standard streams to a server, once a first byte says to."""

import os
import socket
import sys
import threading
from contextlib import suppress

_CONNECT_PATIENCE_S = 30


def _to_server(server: socket.socket) -> None:
    with suppress(OSError):
        while data := os.read(0, 1 << 16):
            server.sendall(data)
        server.shutdown(socket.SHUT_WR)


def main(name: str, address: str, port: str) -> None:
    if not os.read(0, 1):
        return
    try:
        server = socket.create_connection((address, int(port)), _CONNECT_PATIENCE_S)
    except OSError as error:
        sys.exit(f"cannot reach {name}:{port}: {error.strerror or error}")
    server.settimeout(None)
    server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # the client has gathered its own
    threading.Thread(target=_to_server, args=[server], daemon=True).start()
    with suppress(OSError):
        while data := server.recv(1 << 16):
            while data:
                data = data[os.write(1, data) :]


if __name__ == "__main__":
    main(*sys.argv[1:])
