"""What runs on a Dask worker.

A call travels as bytes, which the worker gives to `pickle.loads`. So the scheduler needs no
StarVeri, and nothing of ours but this module is touched before the worker's code is compared.
"""

import pickle
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass

from starveri.errors import StarVeriError
from starveri.simulation.provenance import ALL_CODE, fingerprint, versions

SAME_CODE_FIX = "Install on it the same StarVeri and libraries as here, and restart it."

# Threads of one process would share our caches, and gain nothing.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class _Call:
    function: Callable[..., object]
    arguments: tuple[object, ...]

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self.function, self.arguments


def comparison() -> bytes:
    """Unpickles as how that process differs from this one, in words; or as None."""
    return pickle.dumps(_Call(_difference, (_installed(),)))


def batch(pickled_work: bytes, tasks: object) -> bytes:
    """Unpickles as the pickle of the tasks' results, or of a `StarVeriError`."""
    return pickle.dumps(_Call(_run_batch, (_installed(), pickled_work, pickle.dumps(tasks))))


def _installed() -> dict[str, str]:
    return versions() | {"StarVeri code": fingerprint("", ALL_CODE)[:12]}


def _difference(wanted: dict[str, str]) -> str | None:
    own = _installed()
    for name, value in wanted.items():
        if own.get(name) != value:
            return f"has {name} {own.get(name)}, and this machine has {value}"
    return None


def _run_batch(wanted: dict[str, str], pickled_work: bytes, pickled_tasks: bytes) -> bytes:
    from distributed import get_worker

    worker = f"the worker {get_worker().address}"
    try:
        if difference := _difference(wanted):  # it may have joined after the first comparison
            raise StarVeriError(f"{worker} {difference}. {SAME_CODE_FIX}")
        try:
            work = pickle.loads(pickled_work)
        except (ImportError, AttributeError) as error:
            raise StarVeriError(
                f"{worker} cannot load the planner ({error}). Install its module there."
            ) from None
        with _ONE_AT_A_TIME:
            return pickle.dumps(list(work(pickle.loads(pickled_tasks))))
    except StarVeriError as error:
        return pickle.dumps(error)
    except Exception:
        return pickle.dumps(StarVeriError(f"{worker} failed:\n{traceback.format_exc()}"))
