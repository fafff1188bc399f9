"""Programs on nodes. Each is given as a whole command line, which enters its node."""

import json
import subprocess
import threading
from collections.abc import Sequence
from itertools import count, pairwise
from typing import Any

from starveri.emulation import processes
from starveri.errors import StarVeriError

_FIRST_PORT = 20_000  # each run of iperf3 has its own


class Commands:
    """Closing it ends those that still run."""

    def __init__(self) -> None:
        self._runs = count()
        self._lock = threading.Lock()
        self._started: list[subprocess.Popen[Any]] = []

    def start(self, command_line: list[str], /, **options: Any) -> subprocess.Popen[Any]:
        process = subprocess.Popen(command_line, start_new_session=True, **options)
        with self._lock:
            self._started = [process, *(other for other in self._started if other.poll() is None)]
        return process

    def run(
        self, command_line: list[str], command: Sequence[str], timeout_s: float = 600
    ) -> subprocess.CompletedProcess[str]:
        pipe = subprocess.PIPE
        options = {"stdin": subprocess.DEVNULL, "stdout": pipe, "stderr": pipe, "errors": "replace"}
        with self.start(command_line, **options) as process:
            try:
                output, errors = process.communicate(timeout=timeout_s)
            except subprocess.TimeoutExpired:
                raise StarVeriError(f"{command[0]} took more than {timeout_s:g} s.") from None
            finally:
                processes.end_group(process)
        return subprocess.CompletedProcess(list(command), process.returncode, output, errors)

    def iperf(self, on_src: list[str], on_dst: list[str], options: Sequence[str]) -> dict[str, Any]:
        port = str(_FIRST_PORT + next(self._runs) % 10_000)
        serve = [*on_dst, "iperf3", "--server", "--one-off", "--forceflush", "--port", port]
        with self.start(serve, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as server:
            try:
                assert server.stdout
                server.stdout.readline()  # it prints once it listens
                client = ["iperf3", "--json", "--port", port, "--connect-timeout", "10000"]
                done = self.run([*on_src, *client, *options], client, _seconds(options) + 600)
            finally:
                processes.end_group(server)
        if not done.stdout.startswith("{"):
            raise StarVeriError(f"iperf3 failed: {done.stderr.strip()}")
        report: dict[str, Any] = json.loads(done.stdout)
        if "error" in report:
            raise StarVeriError(f"iperf3 failed: {report['error']}")
        return report

    def close(self) -> None:
        for process in self._started:
            processes.end_group(process)


def _seconds(options: Sequence[str]) -> int:
    given = (value for flag, value in pairwise(options) if flag in ("-t", "--time"))
    return next((int(value) for value in given if value.isdecimal()), 0)
