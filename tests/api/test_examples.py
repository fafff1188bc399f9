import csv
import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def lines_of(name, *arguments):
    command = [sys.executable, EXAMPLES / f"{name}.py", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_each_example_has_a_test_here():
    own_text = Path(__file__).read_text()
    tested = re.findall(r'(?:lines_of\(|EXAMPLES / )"(\w+)', own_text)
    assert {*tested} == {p.stem for p in EXAMPLES.glob("*.py")}


def test_own_planner_trades_delay_for_a_wider_threshold():
    optimal, own = ([*map(float, re.findall(r"([\d.]+) ms", s))] for s in lines_of("own_planner"))
    assert own[0] > optimal[0] and own[1] > optimal[1]


def test_sweep_shows_that_a_wider_margin_never_gives_more_plans():
    rows = list(csv.DictReader(lines_of("sweep")))
    planned = [int(row["planned_steps"]) for row in rows]
    assert len(planned) == 4 and planned == sorted(planned, reverse=True)
    assert float(rows[2]["mean_inflation_percent"]) > float(rows[0]["mean_inflation_percent"])


@pytest.mark.live
def test_own_attack_is_caught():
    honest, held = lines_of("own_attack")
    assert "accepted" in honest
    assert "detour" in held and "accepted" not in held


@pytest.mark.live
def test_tcp_flows_before_during_and_after_a_failure():
    rows = [line.split(" Mbit/s over ") for line in lines_of("failure_and_recovery")]
    relay = rows[1][0].split()[1].rstrip(":")
    assert [relay in path.split() for _, path in rows] == [True, False, True]
    assert all(float(title.split()[-1]) > 0 for title, _ in rows)


@pytest.mark.live
def test_own_scheme_catches_the_attack_that_its_page_names(starveri, run_folder):
    scheme = ["--scheme", EXAMPLES / "own_scheme.py", "--attack", "skip-relay"]
    done = starveri("run", "demo", "--runtime", "namespaces", "-c", 2, "-i", 0.1, *scheme)
    assert "Lisbon -> Mumbai: 2 sent, 0 accepted, 2 rejected" in done.stdout, done.stderr


@pytest.mark.live
def test_cubic_and_bbr_are_compared_across_a_handover(tmp_path):
    chart = tmp_path / "chart.svg"
    lines = lines_of("cubic_and_bbr", "--seconds", "5", "--links", "ebpf", "--output", chart)
    assert sum("made up" in line for line in lines) == 2 and "handovers at [5] s" in lines
    rates = dict(re.findall(r"(\w+) on ebpf links: ([\d.]+) Mbit/s", "\n".join(lines)))
    # No more than the made-up trace's highest rate. How much less depends on TCP and on the host.
    assert rates.keys() == {"cubic", "bbr"} and all(0 < float(r) <= 12 for r in rates.values())
    assert "ebpf links" in chart.read_text()


def test_cubic_and_bbr_names_a_bad_trace(tmp_path):
    (tmp_path / "rates.txt").write_text("5\n3\n")
    command = [sys.executable, EXAMPLES / "cubic_and_bbr.py", "--bandwidth-trace", "rates.txt"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 1 and "rates.txt: line 2" in done.stderr
    assert "Traceback" not in done.stderr
