"""Runs the parts of surveys in several processes, and stores each as it ends."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

from starveri.errors import StarVeriError
from starveri.evaluation.store import Store
from starveri.evaluation.survey import Survey, run_survey


def run_parts(parts: Sequence[Survey], store: Store, jobs: int, done: Callable[[], None]) -> None:
    if jobs == 1 or len(parts) < 2:
        for part in parts:
            _run_part(part, store)
            done()
        return
    # Forking a process that has threads, as a progress bar does, can deadlock the child.
    context = multiprocessing.get_context("spawn")
    before = set(multiprocessing.active_children())
    with ProcessPoolExecutor(min(jobs, len(parts)), context, _prepare_worker) as pool:
        try:
            for future in as_completed([pool.submit(_run_part, part, store) for part in parts]):
                future.result()
                done()
        except BrokenProcessPool:
            raise StarVeriError(
                "a worker ended early: it was killed, or ran out of memory."
                " Finished work is kept. Run the command again, with fewer --jobs."
            ) from None
        except BaseException:
            for worker in set(multiprocessing.active_children()) - before:
                worker.kill()
            raise


def _run_part(part: Survey, store: Store) -> None:
    started_s = time.process_time()
    arrays = run_survey(part)
    store.put_part(part, arrays, time.process_time() - started_s)


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process decides when to stop
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
