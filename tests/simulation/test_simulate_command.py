import csv
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest


@contextmanager
def long_run(output):
    """A run with two workers that has written some rows, in a process group of its own."""
    command = [sys.executable, "-m", "starveri", "simulate", "demo", "--json", "--jobs", "2"]
    command += ["--steps", "1000000", "--output", str(output)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            while not (output.exists() and output.stat().st_size > 2000):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def output_once_all_have_ended(process):
    """Workers hold the same pipes, so these close only when no worker is left."""
    return process.communicate(timeout=60)


def test_ctrl_c_keeps_the_rows_and_their_summary_and_leaves_no_worker(tmp_path):
    with long_run(output := tmp_path / "rows.csv") as process:
        os.killpg(process.pid, signal.SIGINT)
        stdout, stderr = output_once_all_have_ended(process)
    result, rows = json.loads(stdout), list(csv.DictReader(output.read_text().splitlines()))
    assert (process.returncode, result["interrupted"]) == (1, True)
    assert len(rows) == result["steps"] * len(result["flows"])
    assert rows[-1]["risk_satellites"] is not None
    assert stderr.startswith("interrupted after")


def test_workers_end_when_the_command_is_killed(tmp_path):
    with long_run(tmp_path / "rows.csv") as process:
        process.kill()
        assert output_once_all_have_ended(process) == ("", "")


def test_an_existing_file_is_overwritten_only_by_force(starveri, tmp_path):
    (output := tmp_path / "rows.csv").write_text("precious")
    arguments = ("simulate", "demo", "--steps", 2, "--jobs", 1, "--output", output)
    refused = starveri(*arguments)
    assert (refused.returncode, output.read_text()) == (2, "precious")
    assert "--force" in refused.stderr
    forced = starveri(*arguments, "--force")
    assert forced.returncode == 0
    assert "Lisbon -> Mumbai" in forced.stdout
    assert "2 of 2 steps" in forced.stderr
    assert output.read_text().startswith("time_s,")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_a_failure_with_a_message(starveri):
    result = starveri("simulate", "demo", "--jobs", 1, "--output", "/dev/full", "--force")
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.startswith("/dev/full: the run stopped part-way")
