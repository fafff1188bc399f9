import io
import os
import shutil
import signal
import socket
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

import starveri
from starveri import InputError, StarVeriError, load_scenario, simulate
from starveri.simulation import cluster
from starveri.simulation.pool import run_tasks
from tests.command_line import run_here
from tests.simulation.dask_cluster import dask_cluster, eventually

NO_STARVERI = """
import sys
class Hide:
    def find_spec(self, name, *_):
        if name == "starveri":
            raise ModuleNotFoundError("No module named 'starveri'")
sys.meta_path.insert(0, Hide())
"""


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("dask")) as started:
        yield started


def results(folder):
    paths = [*folder.glob("*.csv"), *folder.glob("data/*")]
    return {path.name: path.read_bytes() for path in paths}


class TestWithTwoWorkers:
    @pytest.fixture(scope="class")
    @staticmethod
    def workers(dask):
        yield (started := dask.add_workers(2))
        for worker in started:
            if worker.poll() is None:
                dask.kill(worker)

    def test_simulate_gives_the_local_rows_and_summary(self, dask, workers):
        scenario, here, there = load_scenario("demo"), io.StringIO(), io.StringIO()
        remote = simulate(scenario, steps=31, rows=there, cluster=dask.address)
        assert remote == simulate(scenario, steps=31, rows=here)
        assert there.getvalue() == here.getvalue()

    def test_reproduce_gives_the_local_figures(self, dask, workers, tmp_path, monkeypatch):
        arguments = "reproduce", "--smoke", "--only", "sensitivity", "--output"
        run_here(*arguments, tmp_path / "here", "--jobs", 1)
        monkeypatch.setattr("starveri.evaluation.store.run_survey", None)  # not in this process
        run_here(*arguments, tmp_path / "there", "--cluster", dask.address)
        assert results(tmp_path / "there") == results(tmp_path / "here") != {}

    def test_a_task_s_error_reaches_the_caller(self, dask, workers):
        with pytest.raises(InputError, match="no such file or shipped topology"):
            list(run_tasks(partial(map, load_scenario), ["absent"], 1, cluster=dask.address))

    def test_a_sweep_that_loses_a_worker_equals_the_local_one(
        self, dask, workers, tmp_path, monkeypatch
    ):
        # The chart is drawn from the same figures, and takes longer than the sweep.
        monkeypatch.setattr("starveri.report.sweep_files.encoded", lambda *_, **__: b"")
        arguments = ["sweep", "demo", "--steps", 4, "--vary", "verification.margin_ms=5,10,15,20"]
        arguments += ["--vary", "links.satellite.jitter_ms=0,0.5,1", "--output"]
        run_here(*arguments, tmp_path / "here", "--jobs", 1)

        victim, submit, lost = workers[0], cluster._Cluster.submit, []
        address = next(a for a, pid in dask.client.run(os.getpid).items() if pid == victim.pid)
        submitted = []

        def submit_and_kill(self, call):
            """Half-way. It is frozen first, so that it is sure to die with a task in hand."""
            if len(submitted) != 7:
                submitted.append(submit(self, call))
                return submitted[-1]
            os.kill(victim.pid, signal.SIGSTOP)
            with monkeypatch.context() as patch:
                only_there = {"workers": [address], "allow_other_workers": True}
                patch.setattr(self._client, "submit", partial(self._client.submit, **only_there))
                submitted.append(future := submit(self, call))
            lost.extend(eventually(lambda: dask.client.processing()[address]))
            os.kill(victim.pid, signal.SIGKILL)
            victim.wait()
            return future

        monkeypatch.setattr(cluster._Cluster, "submit", submit_and_kill)
        run_here(*arguments, tmp_path / "there", "--cluster", dask.address)
        assert lost and len(dask.client.nthreads()) == 1
        assert results(tmp_path / "there") == results(tmp_path / "here") != {}

    def test_losing_every_worker_ends_the_run(self, dask, workers, monkeypatch):
        monkeypatch.setattr(cluster, "WAIT_FOR_NEW_WORKER_S", 0)
        with closing(run_tasks(partial(map, abs), range(999), 1, False, dask.address)) as answers:
            next(answers)
            for worker in workers:
                worker.kill()
                worker.wait()
            with pytest.raises(StarVeriError, match=r"lost all its workers.*Start workers"):
                list(answers)


def test_a_worker_with_other_code_is_refused_also_if_it_joins_later(dask, tmp_path, monkeypatch):
    copy = shutil.copytree(Path(starveri.__file__).parent, tmp_path / "starveri")
    with (copy / "planning/planner.py").open("a") as file:
        file.write("# edited\n")
    (worker,) = dask.add_workers(1, first_on_path=tmp_path)
    message = r"worker tcp://127.0.0.1:\d+ has StarVeri code.*Install on it"
    with pytest.raises(StarVeriError, match=message):
        cluster.check_cluster(dask.address)
    monkeypatch.setattr(cluster._Cluster, "compare_workers", lambda self: None)
    with pytest.raises(StarVeriError, match=message):
        simulate(load_scenario("demo"), steps=1, cluster=dask.address)
    dask.kill(worker)


def test_a_worker_without_the_package_is_named(dask, tmp_path):
    (preload := tmp_path / "hide.py").write_text(NO_STARVERI)
    (worker,) = dask.add_workers(1, "--preload", preload)
    with pytest.raises(StarVeriError, match=r"worker tcp://127.0.0.1:\d+ lacks StarVeri"):
        cluster.check_cluster(dask.address)
    dask.kill(worker)


def test_without_workers_the_output_file_is_left_as_it_was(dask, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "WAIT_FOR_FIRST_WORKER_S", 0)
    (rows := tmp_path / "rows.csv").write_text("precious")
    with pytest.raises(StarVeriError, match=f"has no workers.*dask worker {dask.address}"):
        run_here("simulate", "demo", "--output", rows, "--force", "--cluster", dask.address)
    assert rows.read_text() == "precious"


@pytest.mark.parametrize("listens", [False, True])
def test_a_port_that_refuses_or_is_silent_is_no_scheduler(listens, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_AT_START_S", 0.1)
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listens:
            server.listen()
        with pytest.raises(StarVeriError, match="no Dask scheduler answers at"):
            cluster.check_cluster(f"127.0.0.1:{server.getsockname()[1]}")


@pytest.mark.parametrize("address", ["", "127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:65536"])
def test_what_is_no_address_is_wrong_input(address):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        simulate(load_scenario("demo"), cluster=address)


def test_without_dask_the_extra_is_named(dask, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(StarVeriError, match=r"pip install 'starveri\[cluster\]'"):
        cluster.check_cluster(dask.address)
