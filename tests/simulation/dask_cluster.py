"""A real Dask scheduler and its worker processes, all on loopback."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

from distributed import Client

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def eventually(condition, *processes):
    while not (found := condition()):
        assert all(process.poll() is None for process in processes)
        time.sleep(0.01)
    return found


class DaskCluster:
    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        eventually(lambda: file.exists() and file.read_text().endswith("}"), self.scheduler)
        self.address = json.loads(file.read_text())["address"]
        self.client = stack.enter_context(Client(self.address, set_as_default=False))

    def add_workers(self, count, *options, first_on_path=None):
        """Their processes. None has a nanny to restart it."""
        wanted = len(self.client.nthreads()) + count
        arguments = self.address, "--no-nanny", "--nthreads", "1", *options
        workers = [self._start("worker", *arguments, path=first_on_path) for _ in range(count)]
        eventually(lambda: len(self.client.nthreads()) == wanted, *workers)
        return workers

    def kill(self, worker):
        left = len(self.client.nthreads()) - 1
        worker.kill()
        eventually(lambda: len(self.client.nthreads()) == left)

    def _start(self, role, *arguments, path=None):
        paths = filter(None, [path and str(path), os.environ.get("PYTHONPATH")])
        process = subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *map(str, arguments)],
            cwd=self._folder,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "TMPDIR": str(self._folder)},
            stderr=subprocess.DEVNULL,
        )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process


@contextmanager
def dask_cluster(folder):
    with ExitStack() as stack:
        yield DaskCluster(folder, stack)
