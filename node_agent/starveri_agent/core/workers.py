"""Runs the compiled datapath's threads, and collects their reports."""

import ctypes
import mmap
import os
import struct
from contextlib import suppress

from starveri_agent.core.binding import FOR_PYTHON, OUTCOMES, CompiledNode, core
from starveri_agent.datapath import Datapath, Reporter
from starveri_agent.messages import Behind, Report, TrafficReport, Work
from starveri_agent.protocol.session import Route

# These mirror datapath.c.
_LOG_BYTES, _KEPT_LOG_BYTES = 2 << 20, 32 << 10
_EVENTS, _TALLIES = range(2)
_EVENT, _TALLY = struct.Struct("qqIIIiiHH"), struct.Struct("IIIi")
_CLOCK, _WORK = slice(1, 3), slice(3, 8)

_MOST_THREADS = 8


class CompiledDatapath(Datapath):
    """C reads its queue. Python sends only probes and ICMP errors."""

    node: CompiledNode

    def __init__(self, node: int, report: Reporter, carries_ipv4: bool) -> None:
        reports: list[Report] = []
        super().__init__(CompiledNode(node, reports.append), reports, report, carries_ipv4)
        raw_ipv4_fd = self._raw_ipv4.fileno() if self._raw_ipv4 else -1
        self.pointer = core().datapath_new(
            self.node.pointer, node, self.fileno(), self._raw.fileno(), raw_ipv4_fd
        )
        if not self.pointer:
            raise MemoryError
        self.node.datapath_pointer = self.pointer
        self._fields = (ctypes.c_int64 * _WORK.stop).from_address(self.pointer)

    @property
    def work(self) -> Work:
        work = Work(*self._fields[_WORK])
        return work._replace(unsent=work.unsent + self._unsent)

    def set_clock(self, offset_us: int, absorbs_processing: bool) -> None:
        super().set_clock(offset_us, absorbs_processing)
        self._fields[_CLOCK] = [offset_us, absorbs_processing]

    def finish(self, event: tuple[int, ...], packet: bytes, plain: bytes) -> None:
        time_us, edge_us, _, session, ifindex, number, leg = event
        if OUTCOMES[number] == FOR_PYTHON:
            now_us = self.now_us()
            if onward := self.node.handle_in_python(packet, ifindex, now_us, now_us - time_us):
                self.send(onward, now_us)
        else:
            self.node.conclude(OUTCOMES[number], packet, plain, session, leg, time_us)
        self._pass_reports_on(packet, edge_us, edge_us)


class Workers:
    """`wake_fd` can be read when `collect` has something urgent, or its first in a while."""

    def __init__(self, report: Reporter) -> None:
        self.wake_fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self.unreported = ctypes.c_int64()
        self._report = report
        # The threads have the packets, and a real-time Python would only hold them up.
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        os.setpriority(os.PRIO_PROCESS, 0, max(os.getpriority(os.PRIO_PROCESS, 0), 0))
        self._threads: list[int] = []
        # Nodes differ in work. With a thread to spare, the kernel can even the cores out.
        self._most_threads = min(len(os.sched_getaffinity(0)) + 1, _MOST_THREADS)
        self._datapaths: dict[int, CompiledDatapath] = {}
        self._log_pages = mmap.mmap(-1, _LOG_BYTES, mmap.MAP_PRIVATE)  # only those in use count
        self._log = (ctypes.c_char * _LOG_BYTES).from_buffer(self._log_pages)

    def add(self, node: int, carries_ipv4: bool) -> CompiledDatapath:
        if len(self._threads) < self._most_threads:
            if not (thread := core().worker_start(self.wake_fd)):
                raise OSError("cannot start a thread")
            self._threads.append(thread)
        self._datapaths[node] = CompiledDatapath(node, self._report, carries_ipv4)
        self._assign(node, node)
        return self._datapaths[node]

    def place(self, node: int, route: Route) -> None:
        """Deal a session's nodes out to the threads. One in use stays, to keep packets in order."""
        if not self._datapaths[node].node.has_sessions:
            members = route.src, *route.checkpoints, route.dst
            in_order = min(members, members[::-1])  # as for the replies
            self._assign(node, in_order[0] + in_order.index(node))

    def collect(self) -> bool:
        """Returns whether there was anything. If so, call it again soon: nothing may wake you."""
        with suppress(BlockingIOError):
            os.eventfd_read(self.wake_fd)
        events, at = self._take(_EVENTS), 0
        reports: dict[tuple[int, int], TrafficReport] = {}
        for node, session, mark, age_us in _TALLY.iter_unpack(self._take(_TALLIES)):
            if age_us == -2:  # before the events, among which may be the rejection that it explains
                self._report(Behind(node, mark, True))
                continue
            if (report := reports.get((node, session))) is None:
                report = reports[node, session] = TrafficReport(node, session, 0, [], 0)
            if age_us == -1:
                report.sent += 1
            else:
                report.accepted_marks.append(mark)
                report.total_delay_us += age_us
        while at < len(events):
            *event, packet_bytes, plain_bytes = _EVENT.unpack_from(events, at)
            plain_at = at + _EVENT.size + packet_bytes
            packet, at = events[at + _EVENT.size : plain_at], plain_at + plain_bytes
            self._datapaths[event[2]].finish(tuple(event), packet, events[plain_at:at])
        for report in reports.values():
            self._report(report)
        return bool(events or reports) or not core().logs_await()

    def _take(self, log: int) -> bytes:
        size = core().logs_take(log, self._log, ctypes.byref(self.unreported))
        taken = self._log_pages[:size]
        if size > _KEPT_LOG_BYTES:
            self._log_pages.madvise(mmap.MADV_DONTNEED)
        return taken

    def _assign(self, node: int, number: int) -> None:
        thread = self._threads[number % len(self._threads)]
        if core().datapath_assign(self._datapaths[node].pointer, thread):
            raise OSError(f"cannot watch the queue of node {node}")
