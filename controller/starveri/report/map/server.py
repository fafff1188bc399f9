"""Serves the live map on the host's loopback. It only reads."""

import errno
import os
import socketserver
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, Self
from urllib.parse import parse_qsl

from starveri.constellation.layout import lay_out
from starveri.emulation.testbed import Testbed
from starveri.errors import InputError, StarVeriError
from starveri.report.map.live import LiveFeed, Seen
from starveri.report.map.page import live_page
from starveri.report.map.sky import Sky
from starveri.report.map.world import world_json
from starveri.scenario.model import Scenario

DEFAULT_PORT = 8053
# Set in a container whose port Docker publishes on loopback. Requests then come to its own address.
PUBLISHED_PORT_VARIABLE = "STARVERI_PUBLISHED_MAP_PORT"
_LOOPBACK = "127.0.0.1"
_OWN_HOSTS = (_LOOPBACK, "localhost")
_MAX_CONNECTIONS = 32  # each one is a thread beside the network's clock


class MapServer(socketserver.ThreadingTCPServer):
    """Takes its port at once, so that a taken one shows before a network is started.

    Without a port it takes the default, or any free one. Port 0 is any free one.
    """

    allow_reuse_address = daemon_threads = True
    request_queue_size = _MAX_CONNECTIONS
    feed: LiveFeed
    world: bytes

    def __init__(self, scenario: Scenario, port: int | None = None) -> None:
        self._sky, self._layout = Sky(scenario), lay_out(scenario.shells)
        self._connections = threading.Semaphore(_MAX_CONNECTIONS)
        self.page = live_page()
        address = _LOOPBACK
        if published := os.environ.get(PUBLISHED_PORT_VARIABLE):
            if not (published.isascii() and published.isdigit() and int(published) < 65536):
                raise InputError(f"{PUBLISHED_PORT_VARIABLE} is {published!r}. Give a port.")
            address, port = "", int(published) if port is None else port
        try:
            super().__init__((address, DEFAULT_PORT if port is None else port), _Handler)
        except OSError as error:
            if port is not None or error.errno != errno.EADDRINUSE:
                raise InputError(
                    f"the map cannot have port {DEFAULT_PORT if port is None else port}:"
                    f" {error.strerror}. Give another with --map-port, or use --no-map."
                ) from None
            super().__init__((_LOOPBACK, 0), _Handler)

    @property
    def url(self) -> str:
        return f"http://{_LOOPBACK}:{self.server_address[1]}/"

    @contextmanager
    def showing(self, net: Testbed) -> Iterator[Self]:
        facts = {"source": "live", **net.facts()}
        self.world = world_json(net.scenario, self._layout, facts).encode()
        self.feed = LiveFeed(net, self._sky)
        threading.Thread(target=self.serve_forever, args=(0.25,), name="map", daemon=True).start()
        try:
            yield self
        finally:
            self.shutdown()
            self.feed.close()

    def verify_request(self, *_: Any) -> bool:
        return self._connections.acquire(blocking=False)

    def finish_request(self, *arguments: Any) -> None:
        try:
            super().finish_request(*arguments)
        finally:
            self._connections.release()

    def handle_error(self, *arguments: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a page may leave at any time
            super().handle_error(*arguments)


class _Handler(BaseHTTPRequestHandler):
    """Any method but GET is refused by the base class."""

    server: MapServer
    protocol_version = "HTTP/1.1"  # a page keeps its connection, and so its thread
    timeout = 10
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        # Another site can point its own name at the loopback, but cannot forge this header.
        # The port is free, since a tunnel may change it.
        if self.headers.get("Host", "").lower().partition(":")[0] not in _OWN_HOSTS:
            self._refuse(HTTPStatus.FORBIDDEN, f"Open the map as {self.server.url}")
        elif path == "/":
            self._send(HTTPStatus.OK, "text/html", self.server.page.html.encode())
        elif self.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"):
            self._refuse(HTTPStatus.FORBIDDEN, "Only the map's own page may ask for this.")
        elif path == "/world":
            self._send(HTTPStatus.OK, "application/json", self.server.world)
        elif path == "/frame":
            self._send_frame(query)
        else:
            self._refuse(HTTPStatus.NOT_FOUND, f"The map is at {self.server.url}")

    def _send_frame(self, query: str) -> None:
        try:
            seen = Seen(**{key: int(value) for key, value in parse_qsl(query)})
        except (TypeError, ValueError):
            self._refuse(HTTPStatus.BAD_REQUEST, "Give whole numbers for frame, ping and sky.")
            return
        try:
            frame = self.server.feed.next_frame(seen)
        except StarVeriError as error:
            self._refuse(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
        else:
            self._send(HTTPStatus.OK, "application/json", frame.encode())

    def _refuse(self, status: HTTPStatus, why: str) -> None:
        self.close_connection = True
        self._send(status, "text/plain", f"{why}\n".encode())

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response_only(status)
        headers = {
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Content-Security-Policy": f"{self.server.page.policy}; frame-ancestors 'none'",
            "Cross-Origin-Resource-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
            "Connection": "close" if self.close_connection else "keep-alive",
        }
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """The controller's terminal is for the network."""
