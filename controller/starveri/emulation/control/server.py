"""The control socket: a line of JSON asks, and lines of JSON answer. Only its owner may use it."""

import json
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from ipaddress import IPv6Network
from typing import Any

from starveri.emulation.control import registry
from starveri.emulation.testbed import Testbed
from starveri.errors import InputError, StarVeriError
from starveri.scenario.model import LinkQuality
from starveri_agent.channel import is_own_user
from starveri_agent.protocol.addresses import node_of

_MAX_REQUEST_BYTES = 1 << 20


@contextmanager
def serving(net: Testbed, extra_status: dict[str, Any] | None = None) -> Iterator[None]:
    class Handler(socketserver.StreamRequestHandler):
        def handle(self) -> None:
            with suppress(ConnectionError):
                if is_own_user(self.connection):
                    request = self.rfile.readline(_MAX_REQUEST_BYTES)
                    for reply in _replies(net, request, self.connection, extra_status or {}):
                        self.wfile.write(json.dumps(reply).encode() + b"\n")

    path = registry.socket_path(net.name)
    path.unlink(missing_ok=True)  # a killed controller's
    with socketserver.ThreadingUnixStreamServer(str(path), Handler) as server:
        path.chmod(0o600)
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def _replies(
    net: Testbed, line: bytes, connection: socket.socket, extra_status: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    verbs: dict[str, Callable[..., Any]] = {
        "status": lambda: net.status() | extra_status,
        "attack": lambda kind: [[*flow, why] for flow, why in net.attack(kind).items()],
        "stop_attack": net.stop_attack,
        "command_line": lambda node, command: net.command_line(node, command),
        "node": lambda node: {"node": net.node(node), "neighbours": net.neighbours(node)},
        "forward_line": net.forward_line,
        "routes": lambda node: _routes(net, node),
        "fail": net.fail,
        "recover": net.recover,
        "set_link": lambda **settings: _quality(net.set_link(**settings)),
    }
    try:
        request = json.loads(line)
        verb = request.pop("verb")
        net.network.check()
        if verb == "ping":
            yield from ({"value": result} for result in _ping(net, connection, request))
        else:
            yield {"value": verbs[verb](**request)}
        yield {}
    except StarVeriError as error:
        yield {"error": str(error), "is_input": isinstance(error, InputError)}
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        yield {"error": f"the controller cannot follow the request: {error!r}", "is_input": False}


def _quality(quality: LinkQuality) -> dict[str, Any]:
    trace = quality.bandwidth_trace
    return vars(quality) | {"bandwidth_trace": trace and trace.name}


def _routes(net: Testbed, node: str) -> list[dict[str, Any]]:
    learnt = set(net.learnt_routes(node))
    names = {number: name for name, number in list(net.network.names.nodes.items())}
    return [
        {
            "prefix": prefix,
            "to": names.get(node_of(IPv6Network(prefix).network_address.packed)),
            "via": names[via],
            "learnt": (prefix, via) in learnt,
        }
        for prefix, via in sorted(net.routes(node), key=lambda route: IPv6Network(route[0]))
    ]


def _ping(net: Testbed, connection: socket.socket, settings: dict[str, Any]) -> Iterator[Any]:
    with net.start_ping(**settings) as ping:
        while not ping.is_done and not _has_left(connection):
            yield from map(asdict, ping.poll())
            time.sleep(0.02)


def _has_left(connection: socket.socket) -> bool:
    with suppress(BlockingIOError):
        return not connection.recv(1, socket.MSG_DONTWAIT)
    return False
