"""The agent's loop: it obeys the controller and serves its nodes' queues.

In a container it has one node. With plain namespaces one agent has them all, as a process for
each of thousands of satellites would not fit in memory.
"""

import os
import select
import socket
import time
from collections.abc import Callable
from typing import assert_never

from starveri_agent import messages, namespace
from starveri_agent.channel import Channel
from starveri_agent.datapath import Datapath

_REPORT_PERIOD_S = 0.02  # reports go in batches, so that they cost no system call each
_MAX_BACKLOG_BYTES = 4 << 20


class Agent:
    def __init__(self, connection: socket.socket) -> None:
        self._channel = Channel[messages.Answer, messages.Command](connection, messages.Command)
        self._datapaths: dict[int, Datapath] = {}
        self._poller = select.epoll()
        self._on_readable: dict[int, Callable[[], None]] = {}
        self._unreported = 0
        self._watch(connection.fileno(), self._obey)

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

    def _report(self, report: messages.Report) -> None:
        if self._channel.backlog_bytes < _MAX_BACKLOG_BYTES:
            self._channel.queue(report)
        else:
            self._unreported += 1

    def _obey(self) -> None:
        for command in self._channel.receive():
            if isinstance(command, messages.Serve):
                try:
                    self._serve(command.node, command.namespace_path)
                except OSError as error:
                    self._channel.queue(messages.CannotServe(command.node, str(error)))
            elif isinstance(command, messages.Sync):
                self._sync(command)
            else:
                _apply(command, self._datapaths[command.node])

    def _serve(self, node: int, namespace_path: str | None) -> None:
        if namespace_path is None:
            datapath = Datapath(node, self._report)
        else:
            descriptor = os.open(namespace_path, os.O_RDONLY)
            with namespace.inside(descriptor):
                datapath = Datapath(node, self._report)
            os.close(descriptor)
        self._datapaths[node] = datapath
        self._watch(datapath.fileno(), datapath.drain)
        self._channel.queue(messages.Serving(node, datapath.node.identity.public_key))

    def _sync(self, command: messages.Sync) -> None:
        work = {
            node: messages.Work(datapath.handled, datapath.busy_ns, datapath.unsent)
            for node, datapath in self._datapaths.items()
            if datapath.handled or datapath.unsent
        }
        self._channel.queue(messages.Synced(command.node, command.token, work, self._unreported))
        self._channel.flush()


def _apply(command: messages.NodeCommand, datapath: Datapath) -> None:
    node = datapath.node
    match command:
        case messages.SetLimits():
            node.add_window(command.session, command.window, datapath.now_us())
        case messages.SetSendingRule():
            node.add_sending_rule(command.dst, command.rule, datapath.now_us())
        case messages.LearnKey():
            node.identity.learn(command.peer, command.public_key)
        case messages.Join():
            node.join(command)
        case messages.Leave():
            node.leave(command.session)
        case messages.SendProbe():
            datapath.send(node.start_probe(command.path, datapath.now_us()))
        case messages.SetClock():
            datapath.clock_offset_us = command.offset_us
            datapath.absorbs_processing = command.absorbs_processing
        case _:
            assert_never(command)
