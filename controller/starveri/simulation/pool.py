"""Spreads tasks over processes: the steps of `simulate`, or the parts of `reproduce` and `sweep`.

A worker holds only a few tasks at a time, which keeps memory flat. None outlives the main process.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import TypeVar, cast

from starveri.errors import InputError, StarVeriError
from starveri.simulation.cluster import run_on_cluster

Task = TypeVar("Task")
Result = TypeVar("Result")
Work = Callable[[Iterable[Task]], Iterator[Result]]  # answers each task before it takes the next

_TASKS_AHEAD = 16  # of each worker, so that it need not wait for a slower one's turn


class WorkerLostError(StarVeriError):
    """A local process ended with its task undone."""


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_tasks(
    work: Work[Task, Result],
    tasks: Sequence[Task],
    jobs: int,
    in_order: bool = True,
    cluster: str | None = None,
) -> Generator[tuple[Task, Result], None, None]:
    """Each task with its result. Close the generator to end the workers.

    In order, each of n workers takes every n-th task, and tasks must be small enough to queue in
    a pipe. Otherwise whichever worker is free takes the next, which suits tasks of uneven length.
    Given the address of a Dask scheduler, its workers take the place of the `jobs`.
    """
    if cluster is not None and tasks:
        yield from run_on_cluster(work, tasks, cluster, in_order)
        return
    jobs = min(jobs, len(tasks))
    if jobs <= 1:
        yield from zip(tasks, work(tasks), strict=True)
        return
    try:
        pickled_work = pickle.dumps(work)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"the planner cannot be copied to other processes ({error}). "
            "Define its class at the top of a module, or use jobs=1."
        ) from None
    waiting = iter(tasks)
    running: list[tuple[Connection, Task]] = []

    def hand_out(pipe: Connection) -> None:
        for task in islice(waiting, 1):
            with suppress(ConnectionError):  # reading from it will tell why the worker ended
                pipe.send(task)
            running.append((pipe, task))

    with ExitStack() as stack:
        with _interrupts_blocked():
            pipes = [_start_worker(stack) for _ in range(jobs)]
        try:
            for pipe in pipes:
                pipe.send_bytes(pickled_work)
            for pipe in pipes * (_TASKS_AHEAD if in_order else 1):
                hand_out(pipe)
            while running:
                pipe, task = running.pop(0 if in_order else _first_ready([p for p, _ in running]))
                result = pipe.recv()
                if isinstance(result, StarVeriError):
                    raise result
                hand_out(pipe)
                yield task, result
        except (EOFError, ConnectionError):
            raise WorkerLostError(
                "a simulation worker ended early: it was killed, or ran out of memory. "
                "What was written so far is kept. Try fewer jobs."
            ) from None


def _first_ready(pipes: list[Connection]) -> int:
    return pipes.index(cast(Connection, wait(pipes)[0]))


def _start_worker(stack: ExitStack) -> Connection:
    # Forking a process that has threads, as a progress bar does, can deadlock the child.
    context = multiprocessing.get_context("spawn")
    ours, theirs = map(stack.enter_context, context.Pipe())
    worker = context.Process(target=_serve, args=(theirs,), daemon=True)
    worker.start()
    stack.callback(_end, worker)
    theirs.close()
    return ours


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process decides when to stop
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        try:
            for result in pickle.loads(pipe.recv_bytes())(iter(pipe.recv, None)):
                pipe.send(result)
        except StarVeriError as error:
            pipe.send(error)
        except Exception:
            pipe.send(StarVeriError(f"a simulation worker failed:\n{traceback.format_exc()}"))
        threading.Event().wait()  # leaving with tasks unread could reset the pipe under the error


def _end_with_parent() -> None:
    """At once, though a task may have seconds to go."""
    cast(BaseProcess, multiprocessing.parent_process()).join()
    os._exit(1)


def _end(worker: BaseProcess) -> None:
    worker.kill()
    worker.join()


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Workers inherit the block, so Ctrl-C cannot catch one while it is still importing."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
