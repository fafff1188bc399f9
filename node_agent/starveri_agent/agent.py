"""The agent's loop: it obeys the controller and serves its nodes' queues.

In a container it has one node. With plain namespaces one agent has them all, as a process for
each of thousands of satellites would not fit in memory.
"""

import os
import select
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import assert_never

from starveri_agent import memory, messages, namespace
from starveri_agent.channel import Channel
from starveri_agent.core.workers import Workers
from starveri_agent.datapath import Datapath, Held
from starveri_agent.node import Node

_REPORT_PERIOD_S = 0.02  # reports go in batches, so that they cost no system call each
_MAX_BACKLOG_BYTES = 4 << 20


class Agent:
    def __init__(self, connection: socket.socket) -> None:
        self._channel = Channel[messages.Answer, messages.Command](connection, messages.Command)
        self._datapaths: dict[int, Datapath] = {}
        self._poller = select.epoll()
        self._on_readable: dict[int, Callable[[], None]] = {}
        self._unreported = 0
        self._swept_s = time.monotonic()
        self._held = Held()
        self._workers: Workers | None = None
        self._must_collect = False
        self._watch(connection.fileno(), self._obey)

    def serve(self) -> None:
        """Return when the controller has gone. The kernel then drops all that we would take."""
        next_report_s = 0.0
        with suppress(ConnectionError):
            while True:
                wait_s = self._held.release()
                if time.monotonic() >= next_report_s and self._has_reports():
                    self._collect()
                    self._channel.flush()
                    next_report_s = time.monotonic() + _REPORT_PERIOD_S
                if self._has_reports():
                    report_in_s = max(next_report_s - time.monotonic(), 0)
                    wait_s = report_in_s if wait_s is None else min(wait_s, report_in_s)
                if wait_s:  # epoll's own timeout is in whole milliseconds
                    select.select([self._poller], [], [], wait_s)
                for descriptor, _ in self._poller.poll(-1 if wait_s is None else 0, 64):
                    self._on_readable[descriptor]()

    def _has_reports(self) -> bool:
        return self._channel.has_backlog or self._must_collect

    def _collect(self) -> None:
        self._must_collect = self._workers is not None and self._workers.collect()

    def _watch(self, descriptor: int, on_readable: Callable[[], None]) -> None:
        self._on_readable[descriptor] = on_readable
        self._poller.register(descriptor, select.EPOLLIN)

    def _report(self, report: messages.Report | messages.Behind) -> None:
        if self._channel.backlog_bytes < _MAX_BACKLOG_BYTES:
            self._channel.queue(report)
        else:
            self._unreported += 1
        if isinstance(report, messages.Behind):  # another agent may soon reject the packet
            self._channel.flush()

    def _obey(self) -> None:
        if time.monotonic() > self._swept_s + memory.SWEEP_PERIOD_S:
            self._swept_s = time.monotonic()
            for datapath in self._datapaths.values():
                datapath.node.tidy()
            memory.return_free_pages()
        for command in self._channel.receive():
            if isinstance(command, messages.Serve):
                try:
                    self._serve(command)
                except OSError as error:
                    self._channel.queue(messages.CannotServe(command.node, str(error)))
            elif isinstance(command, messages.Sync):
                self._sync(command)
            else:
                if isinstance(command, messages.Join) and self._workers:
                    self._workers.place(command.node, command.route)
                _apply(command, self._datapaths[command.node])

    def _serve(self, command: messages.Serve) -> None:
        with ExitStack() as inside:
            if command.namespace_path:
                descriptor = os.open(command.namespace_path, os.O_RDONLY)
                inside.callback(os.close, descriptor)
                inside.enter_context(namespace.inside(descriptor))
            datapath = self._datapaths[command.node] = self._open(command)
        self._channel.queue(messages.Serving(command.node, datapath.node.identity.public_key))

    def _open(self, command: messages.Serve) -> Datapath:
        if not command.is_compiled:
            reports: list[messages.Report] = []
            node = Node(command.node, reports.append)
            datapath = Datapath(node, reports, self._report, command.carries_ipv4)
            self._watch(datapath.fileno(), partial(datapath.drain, self._held))
            return datapath
        if self._workers is None:
            self._workers = Workers(self._report)
            self._watch(self._workers.wake_fd, self._collect)
        return self._workers.add(command.node, command.carries_ipv4)

    def _sync(self, command: messages.Sync) -> None:
        self._collect()
        work = {n: work for n, datapath in self._datapaths.items() if any(work := datapath.work)}
        unreported = self._unreported + (self._workers.unreported.value if self._workers else 0)
        self._channel.queue(messages.Synced(command.node, command.token, work, unreported))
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
        case messages.ForgetKey():
            node.identity.forget(command.peer)
        case messages.Join():
            node.join(command)
        case messages.Leave():
            node.leave(command.session)
        case messages.SendProbe():
            datapath.send(node.start_probe(command.path, datapath.now_us()))
        case messages.SendPacket():
            datapath.send(command.packet)
        case messages.SendUnreachable():
            datapath.turn_back(command.packet)
        case messages.SetClock():
            datapath.set_clock(command.offset_us, command.absorbs_processing)
        case _:
            assert_never(command)
