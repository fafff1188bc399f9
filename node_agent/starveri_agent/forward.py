"""Runs on a node: leads the connections to a listener that it inherits to one server.

It ends when its standard input closes.
"""

import socket
import sys
import threading
from contextlib import suppress

_CONNECT_PATIENCE_S = 30


def _pump(source: socket.socket, sink: socket.socket) -> None:
    try:
        while data := source.recv(1 << 16):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
    except OSError:  # one side was reset, so the other direction has to end too
        for side in (source, sink):
            with suppress(OSError):
                side.shutdown(socket.SHUT_RDWR)


def _join(client: socket.socket, server_address: tuple[str, int], server_name: str) -> None:
    with client:
        try:
            server = socket.create_connection(server_address, _CONNECT_PATIENCE_S)
        except OSError as error:
            print(f"cannot reach {server_name}: {error.strerror or error}", file=sys.stderr)
            return
        with server:
            server.settimeout(None)
            for side in (client, server):  # each end has done its own gathering of small writes
                side.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=_pump, args=(server, client), daemon=True)
            back.start()
            _pump(client, server)
            back.join()


def _accept(listener: socket.socket, *server: object) -> None:
    while True:
        threading.Thread(target=_join, args=(listener.accept()[0], *server), daemon=True).start()


if __name__ == "__main__":
    _name, _host, _port, _descriptor = sys.argv[1:]
    _arguments = socket.socket(fileno=int(_descriptor)), (_host, int(_port)), f"{_name}:{_port}"
    threading.Thread(target=_accept, args=_arguments, daemon=True).start()
    with suppress(KeyboardInterrupt):
        sys.stdin.read()
