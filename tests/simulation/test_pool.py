import multiprocessing
import os
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import pytest

from starveri.errors import InputError, StarVeriError
from starveri.simulation.pool import run_tasks


def process_ids(tasks):
    return (os.getpid() for _ in tasks)


def touch(tasks):
    return (path.touch() for path in tasks)


def wait_for(path):
    while not path.exists():
        time.sleep(0.01)


def refuse(task):
    raise InputError(f"no task {task}")


def work_for_an_hour(task):
    print("working", flush=True)
    time.sleep(3600)


def test_in_order_each_worker_takes_every_nth_task():
    tasks, workers = zip(*run_tasks(process_ids, range(100), 2), strict=True)
    assert tasks == tuple(range(100))
    assert workers == workers[:2] * 50 and len(set(workers)) == 2


def test_out_of_order_a_long_task_holds_up_no_other(tmp_path):
    held, free = tmp_path / "held", tmp_path
    with closing(run_tasks(partial(map, wait_for), [held, *[free] * 5], 2, False)) as results:
        assert [next(results)[0] for _ in range(5)] == [free] * 5
        held.touch()
        assert list(results) == [(held, None)]


def test_workers_run_only_a_little_ahead_of_the_reader(tmp_path):
    paths = [tmp_path / str(number) for number in range(1000)]
    with closing(run_tasks(touch, paths, 2)) as results:
        next(results)
        time.sleep(0.5)
        assert len(list(tmp_path.iterdir())) < 50
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("in_order", [True, False])
@pytest.mark.parametrize(
    ("function", "error", "message"),
    [(refuse, InputError, "^no task"), (os._exit, StarVeriError, "ended early.*fewer jobs")],
)
def test_a_failed_worker_is_reported_and_ends_the_others(in_order, function, error, message):
    with pytest.raises(error, match=message):
        list(run_tasks(partial(map, function), range(100), 2, in_order))
    assert not multiprocessing.active_children()


def test_a_worker_in_the_middle_of_a_task_ends_with_its_parent():
    program = (
        "from tests.simulation.test_pool import *;"
        "list(run_tasks(partial(map, work_for_an_hour), range(2), 2))"
    )
    options = {"cwd": Path(__file__).parents[2], "start_new_session": True}
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, **options
    ) as run:
        try:
            assert run.stdout.readline().startswith(b"working")
            run.kill()
            run.communicate(timeout=60)  # the workers hold the same pipe
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(run.pid, signal.SIGKILL)
