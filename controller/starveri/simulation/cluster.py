"""Spreads tasks over the workers of a Dask scheduler. Dask repeats those of a worker that is lost.

Dask waits without end for a scheduler that is silent or has no workers. So each call to it is made
in a thread, which we can leave behind.
"""

import logging
import pickle
import re
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from starveri.errors import InputError, StarVeriError
from starveri.scenario.formats.names import printable, quoted
from starveri.simulation import cluster_worker
from starveri.simulation.cluster_worker import SAME_CODE_FIX

Task = TypeVar("Task")
Result = TypeVar("Result")

# We wait longer once work is at stake, and a lost worker may be restarting.
PATIENCE_AT_START_S, PATIENCE_LATER_S = 10.0, 60.0  # for the scheduler's answer
WAIT_FOR_FIRST_WORKER_S, WAIT_FOR_NEW_WORKER_S = 10.0, 60.0
_LOOK_EVERY_S = 0.5
_MOST_IN_A_BATCH = 50  # steps; each batch builds the constellation anew
_BATCHES_AHEAD = 3  # for each of the workers' threads
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[0-9a-fA-F:.]+\]):(?P<port>\d{1,5})", re.ASCII)


def check_cluster(address: str) -> None:
    """Raises what `run_on_cluster` would raise before its first task."""
    with _connected(address):
        pass


def run_on_cluster(
    work: Callable[[Iterable[Task]], Iterator[Result]],
    tasks: Sequence[Task],
    address: str,
    in_order: bool,
) -> Generator[tuple[Task, Result], None, None]:
    """Tasks in order are short, and travel in batches. Close the generator to cancel the rest."""
    with _connected(address) as cluster:
        pickled_work = _pickled(work)
        share = len(tasks) // (_BATCHES_AHEAD * cluster.threads)
        size = max(min(share, _MOST_IN_A_BATCH), 1) if in_order else 1
        waiting = (tasks[first : first + size] for first in range(0, len(tasks), size))
        running: dict[Any, Sequence[Task]] = {}
        ended = cluster.as_completed()
        while True:
            for batch in islice(waiting, max(_BATCHES_AHEAD * cluster.threads - len(running), 0)):
                future = cluster.submit(cluster_worker.batch(pickled_work, batch))
                running[future] = batch
                if not in_order:
                    ended.add(future)
            if not running:
                return
            future, answer = cluster.next_answer(iter(running) if in_order else ended)
            results = pickle.loads(answer)
            if isinstance(results, StarVeriError):
                raise results
            yield from zip(running.pop(future), results, strict=True)


def _pickled(work: object) -> bytes:
    import cloudpickle  # a worker cannot import the script that defines a planner

    try:
        return bytes(cloudpickle.dumps(work))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"the planner cannot be copied to the cluster ({error}). "
            "Keep open files and locks out of it, or leave out cluster."
        ) from None


class _Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._looked_s = self._had_workers_s = time.monotonic()
        self.threads = 0  # of all workers, when there last were any

    def await_workers(self) -> None:
        deadline_s = time.monotonic() + WAIT_FOR_FIRST_WORKER_S
        while not self._count_threads(PATIENCE_AT_START_S):
            if time.monotonic() > deadline_s:
                raise StarVeriError(
                    f"the Dask scheduler at {self._address} has no workers."
                    f" Start some with: dask worker {self._address} --nworkers auto --nthreads 1"
                )
            time.sleep(_LOOK_EVERY_S)

    def compare_workers(self) -> None:
        """One that does not answer is passed over, as each task makes the comparison too."""
        ask = partial(self._client.run, pickle.loads, cluster_worker.comparison())
        try:
            answers = _in_thread(partial(ask, on_error="return")).result(PATIENCE_AT_START_S)
        except (OSError, futures.CancelledError):
            return
        for worker, answer in sorted(answers.items()):
            if isinstance(answer, str):
                raise StarVeriError(f"the worker {worker} {answer}. {SAME_CODE_FIX}")
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise _unfit(f"the worker {worker}", answer)

    def submit(self, call: bytes) -> Any:
        try:
            return self._client.submit(pickle.loads, call, pure=False)
        except Exception as error:  # Dask's error for a closed client has no class of its own
            raise self._lost(error) from None

    def as_completed(self) -> Any:
        """Yields the futures that are added to it, as they end."""
        import distributed

        return distributed.as_completed(loop=self._client.loop)  # type: ignore[no-untyped-call]

    def next_answer(self, pending: Iterator[Any]) -> tuple[Any, bytes]:
        from distributed import KilledWorker

        def fetch() -> tuple[Any, bytes]:
            future = next(pending)
            return future, future.result()

        answer = _in_thread(fetch)
        while not futures.wait([answer], _LOOK_EVERY_S).done:
            self._watch()
        try:
            found = answer.result()
        except KilledWorker:
            raise StarVeriError(
                f"one task has ended several workers of {self._address} in turn."
                " What was written so far is kept. Give them more memory, or see their logs."
            ) from None
        except (ImportError, AttributeError) as error:
            raise _unfit(f"a worker of {self._address}", error) from None
        except Exception as error:
            raise self._lost(error) from None
        self._had_workers_s = time.monotonic()
        if self._had_workers_s - self._looked_s > _LOOK_EVERY_S:
            self._watch()  # more workers may have joined
        return found

    def _watch(self) -> None:
        if not self._count_threads(PATIENCE_LATER_S) and (
            time.monotonic() - self._had_workers_s > WAIT_FOR_NEW_WORKER_S
        ):
            raise StarVeriError(
                f"the Dask scheduler at {self._address} has lost all its workers."
                " What was written so far is kept. Start workers, and run this again."
            )

    def _count_threads(self, patience_s: float) -> int:
        try:
            threads: int = sum(_in_thread(self._client.nthreads).result(patience_s).values())
        except Exception as error:
            raise self._lost(error) from None
        self._looked_s = time.monotonic()
        if threads:
            self.threads, self._had_workers_s = threads, self._looked_s
        return threads

    def _lost(self, error: Exception) -> StarVeriError:
        return StarVeriError(
            f"the Dask scheduler at {self._address} stopped answering, or dropped our tasks"
            f" ({type(error).__name__}). What was written so far is kept."
            " See its log, and run this again."
        )


def _unfit(worker: str, error: Exception) -> StarVeriError:
    is_absent = str(error) == "No module named 'starveri'"
    cause = "lacks StarVeri" if is_absent else "cannot run this StarVeri"
    return StarVeriError(f"{worker} {cause} ({printable(str(error))}). {SAME_CODE_FIX}")


@contextmanager
def _connected(address: str) -> Iterator[_Cluster]:
    # Given no address, Dask would start a cluster of its own.
    if not (found := _ADDRESS.fullmatch(address)) or not 0 < int(found["port"]) < 2**16:
        raise InputError(
            f"{quoted(address)} is no address of a Dask scheduler."
            " Write it as tcp://HOST:PORT, such as tcp://127.0.0.1:8786."
        )
    try:
        import distributed
    except ImportError:
        raise StarVeriError(
            "a cluster needs Dask, which is not installed. Run: pip install 'starveri[cluster]'"
        ) from None
    connect = partial(
        distributed.Client, address, timeout=PATIENCE_AT_START_S, set_as_default=False
    )
    with _dask_silenced():
        try:
            client = _in_thread(connect).result(PATIENCE_AT_START_S + 1)
        except Exception as error:
            cause = "" if isinstance(error, OSError) else f" ({printable(str(error)[:200])})"
            raise StarVeriError(
                f"no Dask scheduler answers at {address}{cause}. Check the address against the"
                " line 'Scheduler at' in its log, or start one with: dask scheduler"
            ) from None
        try:
            cluster = _Cluster(client, address)
            cluster.await_workers()
            cluster.compare_workers()
            yield cluster
        finally:
            with suppress(Exception):  # the scheduler drops the tasks of a client that is gone
                _in_thread(partial(client.close, timeout=2)).result(3)


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """Dask logs a traceback for each broken connection. Our errors say what matters of that."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _in_thread(call: Callable[[], Result]) -> futures.Future[Result]:
    """Not an executor's thread, for which Python would wait at exit."""
    answer: futures.Future[Result] = futures.Future()

    def run() -> None:
        try:
            answer.set_result(call())
        except Exception as error:
            answer.set_exception(error)
        except BaseException as error:  # asyncio's cancellation
            answer.set_exception(ConnectionError(error))

    threading.Thread(target=run, daemon=True).start()
    return answer
