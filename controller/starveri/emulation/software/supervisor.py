"""Keeps an eye on the commands that a scenario starts on its nodes, and on their last lines."""

import os
import selectors
import signal
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from starveri.emulation import processes
from starveri.scenario.formats.names import printable

_KEPT_BYTES, _SHOWN_LINES = 2000, 5
_POLL_S = 0.2


@dataclass(eq=False)
class Job:
    node: int
    node_name: str
    title: str
    is_daemon: bool  # then any end is a failure
    process: subprocess.Popen[bytes]
    output: bytes = b""

    @property
    def last_lines(self) -> list[str]:
        lines = self.output.decode(errors="replace").splitlines()
        return [printable(line) for line in lines if line.strip()][-_SHOWN_LINES:]

    @property
    def failure(self) -> str | None:
        status = self.process.returncode
        if status is None or not (status or self.is_daemon):
            return None
        how = f"by signal {-status}" if status < 0 else f"with status {status}"
        said = "".join(f"\n  {line}" for line in self.last_lines)
        return f"{self.title} on {self.node_name} ended {how}" + (
            said and f". Its last lines:{said}"
        )

    def send_signal(self, number: signal.Signals) -> None:
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, number)


class Supervisor:
    """Closing it ends them all."""

    def __init__(self, name_of: Callable[[int], str], say: Callable[[str], None]) -> None:
        self._name_of, self._say = name_of, say
        self._jobs: list[Job] = []
        self._running: set[Job] = set()
        self._lock = threading.Lock()
        self._selector = selectors.DefaultSelector()
        self._is_ending = False
        self._thread = threading.Thread(target=self._serve, name="supervisor", daemon=True)

    def start(self, node: int, title: str, command_line: list[str], is_daemon: bool = False) -> Job:
        pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = subprocess.Popen(command_line, stdin=subprocess.DEVNULL, process_group=0, **pipes)
        job = Job(node, self._name_of(node), title, is_daemon, process)
        assert process.stdout
        os.set_blocking(process.stdout.fileno(), False)
        with self._lock:
            self._jobs.append(job)
            self._running.add(job)
            self._selector.register(process.stdout, selectors.EVENT_READ, job)
            if self._thread.ident is None:
                self._thread.start()
        return job

    def end(self, nodes: set[int]) -> None:
        """End and forget those nodes' jobs."""
        with self._lock:
            for job in [job for job in self._jobs if job.node in nodes]:
                self._jobs.remove(job)
                self._running.discard(job)
                processes.end_group(job.process)
                self._close_output(job)

    def failures(self) -> list[str]:
        with self._lock:
            return [job.failure for job in self._jobs if job not in self._running and job.failure]

    def programs(self) -> list[dict[str, Any]]:
        with self._lock:
            return [
                {
                    "node": job.node_name,
                    "command": job.title,
                    "exit_status": job.process.returncode,
                    "last_lines": job.last_lines,
                }
                for job in self._jobs
                if not job.is_daemon
            ]

    def close(self) -> None:
        self._is_ending = True
        if self._thread.is_alive():
            self._thread.join()
        for job in self._jobs:
            job.send_signal(signal.SIGKILL)
        self.end({job.node for job in self._jobs})
        self._selector.close()

    def _serve(self) -> None:
        next_poll_s = 0.0
        while not self._is_ending:
            ready = self._selector.select(_POLL_S)
            with self._lock:
                for key, _ in ready:
                    self._read(key.data)
                if time.monotonic() >= next_poll_s:
                    next_poll_s = time.monotonic() + _POLL_S
                    self._note_ends()

    def _note_ends(self) -> None:
        for job in [job for job in self._running if job.process.poll() is not None]:
            self._read(job)
            self._running.remove(job)
            if job.failure:
                self._say(f"warning: {job.failure}")

    def _read(self, job: Job) -> None:
        assert job.process.stdout
        with suppress(BlockingIOError, ValueError):  # the second once it has been closed
            data = os.read(job.process.stdout.fileno(), 1 << 16)
            job.output = (job.output + data)[-_KEPT_BYTES:]
            if not data:
                self._close_output(job)

    def _close_output(self, job: Job) -> None:
        assert job.process.stdout
        if not job.process.stdout.closed:
            self._selector.unregister(job.process.stdout)
            job.process.stdout.close()
