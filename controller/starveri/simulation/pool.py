"""Spreads a simulation's steps over processes, and gives their results back in order.

Of n workers each takes every n-th step. A full pipe holds a worker back, which keeps memory
flat, and a broken one ends it, so that none outlives the main process.
"""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import traceback
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from starveri.errors import InputError, StarVeriError
from starveri.simulation.step import StepJob, StepResult


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_steps(job: StepJob, steps: int, jobs: int) -> Generator[StepResult, None, None]:
    """Close the generator to end the workers."""
    jobs = min(jobs, steps)
    if jobs == 1:
        yield from job.run(range(steps))
        return
    try:
        pickled_job = pickle.dumps(job)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"the planner cannot be copied to other processes ({error}). "
            "Define its class at the top of a module, or use jobs=1."
        ) from None
    # Forking a process that has threads, as a progress bar does, can deadlock the child.
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        pipes = []
        with _interrupts_blocked():
            for first in range(jobs):
                ours, theirs = map(stack.enter_context, context.Pipe())
                worker = context.Process(
                    target=_work, args=(theirs, range(first, steps, jobs)), daemon=True
                )
                worker.start()
                stack.callback(_end, worker)
                theirs.close()
                pipes.append(ours)
        try:
            for pipe in pipes:
                pipe.send_bytes(pickled_job)
            for step in range(steps):
                result = pipes[step % jobs].recv()
                if isinstance(result, StarVeriError):
                    raise result
                yield result
        except (EOFError, ConnectionError):
            raise StarVeriError(
                "a simulation worker ended early: it was killed, or ran out of memory. "
                "The rows written so far are kept. Try fewer jobs."
            ) from None


def _work(pipe: Connection, steps: range) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process decides when to stop
    with suppress(EOFError, ConnectionError):
        pickled_job = pipe.recv_bytes()
        for result in _results_or_failure(pickled_job, steps):
            pipe.send(result)


def _results_or_failure(pickled_job: bytes, steps: range) -> Iterator[StepResult | StarVeriError]:
    try:
        yield from pickle.loads(pickled_job).run(steps)
    except StarVeriError as error:
        yield error
    except Exception:
        yield StarVeriError(f"a simulation worker failed:\n{traceback.format_exc()}")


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
