"""The agent's loop: it obeys the controller and serves its nodes' queues.

In a container it has one node. With plain namespaces one agent has them all, as a process for
each of thousands of satellites would not fit in memory.
"""

import os
import select
import time
from collections.abc import Callable

from starveri_agent import namespace
from starveri_agent.channel import Channel, Message
from starveri_agent.node import Turn
from starveri_agent.protocol.session import Route, Window
from starveri_agent.station import Station

_REPORT_PERIOD_S = 0.02  # reports go in batches, so that they cost no system call each
_MAX_BACKLOG_BYTES = 4 << 20


class Agent:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._stations: dict[int, Station] = {}
        self._poller = select.epoll()
        self._on_readable: dict[int, Callable[[], None]] = {}
        self._unreported = 0
        self._watch(channel.connection.fileno(), self._obey)

    def serve(self) -> None:
        """Return when the controller has gone. The kernel then drops all that we would take."""
        next_report_s = 0.0
        try:
            while True:
                timeout_s = _REPORT_PERIOD_S if self._channel.has_backlog else -1
                for descriptor, _ in self._poller.poll(timeout_s, 64):
                    self._on_readable[descriptor]()
                if self._channel.has_backlog and time.monotonic() >= next_report_s:
                    self._channel.flush()
                    next_report_s = time.monotonic() + _REPORT_PERIOD_S
        except ConnectionError:
            return

    def _watch(self, descriptor: int, on_readable: Callable[[], None]) -> None:
        self._on_readable[descriptor] = on_readable
        self._poller.register(descriptor, select.EPOLLIN)

    def _report(self, message: Message) -> None:
        if self._channel.backlog_bytes < _MAX_BACKLOG_BYTES:
            self._channel.queue(message)
        else:
            self._unreported += 1

    def _obey(self) -> None:
        for kind, node, *arguments in self._channel.receive():
            if kind == "host":
                try:
                    self._host(node, *arguments)
                except OSError as error:
                    self._channel.queue(["unable", node, str(error)])
            elif kind == "tally":
                self._tally(*arguments)
            else:
                _command(self._stations[node], kind, arguments)

    def _host(self, node: int, namespace_path: str | None) -> None:
        if namespace_path is None:
            station = Station(node, self._report)
        else:
            descriptor = os.open(namespace_path, os.O_RDONLY)
            with namespace.inside(descriptor):
                station = Station(node, self._report)
            os.close(descriptor)
        self._stations[node] = station
        self._watch(station.fileno(), station.drain)
        self._channel.queue(["identity", node, station.node.identity.public_key.hex()])

    def _tally(self, token: int) -> None:
        """Answer at once. As commands are obeyed in order, this also confirms all earlier ones."""
        work = [
            (node, station.handled, station.busy_ns, station.unsent)
            for node, station in self._stations.items()
            if station.handled or station.unsent
        ]
        self._channel.queue(["tally", None, token, work, self._unreported])
        self._channel.flush()


def _command(station: Station, kind: str, arguments: Message) -> None:
    node = station.node
    match kind, arguments:
        case "window", [session, from_us, until_us, limits_us]:
            node.add_window(session, Window(from_us, until_us, tuple(limits_us)), station.now_us())
        case "turn", [dst, from_us, until_us, session_or_refusal]:
            node.add_turn(dst, Turn(from_us, until_us, session_or_refusal), station.now_us())
        case "peer", [peer, public_key]:
            node.identity.learn(peer, bytes.fromhex(public_key))
        case "join", [session, src, dst, path, stops, guards_downlink, *settings]:
            route = Route(session, src, dst, tuple(path), tuple(stops), guards_downlink)
            node.join(route, *settings)
        case "clock", [offset_us, absorbs_processing]:
            station.clock_offset_us, station.absorbs_processing = offset_us, absorbs_processing
        case "forget", [session]:
            node.forget(session)
        case "probe", [path]:
            station.send(node.start_probe(tuple(path), station.now_us()))
        case _:
            raise ValueError(f"the controller sent the unknown command {kind!r}: versions differ?")
