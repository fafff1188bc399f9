"""Stands for a command on another host: it passes on the streams, signals and exit status.

Arguments: the key file, the worker's address and port, and the command. It is run by its path and
imports little, as every command on a Swarm waits for it. So what it shares with workers is here.
"""

import json
import os
import select
import signal
import socket
import ssl
import sys
import termios
import tty

TRUSTED_MARK = b"# trusted\n"
# The first frame of a connection is COMMAND or CONTROL. An empty INPUT is the end of it.
COMMAND, CONTROL, INPUT, OUTPUT, ERRORS, SIGNAL, SIZE, STATUS = b"CKioeszx"
LOST_STATUS = 255
_PASSED_ON = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT


def tls_context(key_path: str, is_worker: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_worker else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version, context.check_hostname = ssl.TLSVersion.TLSv1_3, False
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_cert_chain(key_path)
    with open(key_path, "rb") as file:
        context.load_verify_locations(cadata=file.read().partition(TRUSTED_MARK)[2].decode())
    return context


def frame(kind: int, data: bytes = b"") -> bytes:
    return bytes([kind]) + len(data).to_bytes(4) + data


def keep_alive(connection: socket.socket) -> None:
    """So that an idle command ends too when its far end is cut off."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option in (socket.TCP_NODELAY, socket.TCP_KEEPINTVL):
        connection.setsockopt(socket.IPPROTO_TCP, option, 1)
    for option in (socket.TCP_KEEPIDLE, socket.TCP_KEEPCNT):
        connection.setsockopt(socket.IPPROTO_TCP, option, 5)


def _size() -> bytes:
    return frame(SIZE, json.dumps(termios.tcgetwinsize(0)).encode())


def _relay(connection: ssl.SSLSocket, signals: int) -> int:
    """Input waits while the worker has no room, and never keeps us from reading its output."""
    unread, unsent, sources = b"", b"", [0, signals]
    connection.setblocking(False)
    while True:
        wanted = [connection.fileno(), *([] if unsent else sources)]
        ready, _, _ = select.select(wanted, [connection] if unsent else [], [])
        if 0 in ready:
            data = os.read(0, 1 << 14)
            unsent += frame(INPUT, data)
            sources = sources if data else [signals]
        for number in os.read(signals, 64) if signals in ready else ():
            unsent += _size() if number == signal.SIGWINCH else frame(SIGNAL, bytes([number]))
        try:
            unsent = unsent[connection.send(unsent) :] if unsent else b""
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        try:
            while data := connection.recv(1 << 16):
                unread += data
                while len(unread) >= (end := 5 + int.from_bytes(unread[1:5])):
                    kind, data, unread = unread[0], unread[5:end], unread[end:]
                    if kind == STATUS:
                        return int(data)
                    if not data:
                        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
                    while data:
                        data = data[os.write(1 if kind == OUTPUT else 2, data) :]
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            continue
        raise ConnectionResetError("it closed the connection")


def main() -> int:
    key_path, address, port, *command = sys.argv[1:]
    is_terminal = os.isatty(0) and os.isatty(1)
    ignored = [number for number in _PASSED_ON if signal.getsignal(number) == signal.SIG_IGN]
    signals, waker = os.pipe2(os.O_NONBLOCK)
    signal.set_wakeup_fd(waker)
    for number in (*_PASSED_ON, *[signal.SIGWINCH] * is_terminal):
        signal.signal(number, lambda *_: None)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    terminal = os.environ.get("TERM", "dumb") if is_terminal else None
    request = {"command": command, "terminal": terminal, "ignored": ignored, "nice": os.nice(0)}
    modes = termios.tcgetattr(0) if is_terminal else None
    try:
        plain = socket.create_connection((address, int(port)), 10)
        keep_alive(plain)
        connection = tls_context(key_path, is_worker=False).wrap_socket(plain)
        connection.sendall(frame(COMMAND, json.dumps(request).encode()))
        if is_terminal:
            connection.sendall(_size())
            tty.setraw(0, termios.TCSANOW)
        return _relay(connection, signals)
    except OSError as error:
        print(f"the worker at {address} has gone: {error}", file=sys.stderr)
        return LOST_STATUS
    finally:
        if modes:
            termios.tcsetattr(0, termios.TCSADRAIN, modes)


if __name__ == "__main__":
    _status = main()
    if _status < 0:  # the command was killed by that signal
        if -_status != signal.SIGKILL:
            signal.signal(-_status, signal.SIG_DFL)
        os.kill(os.getpid(), -_status)
    sys.exit(_status)
