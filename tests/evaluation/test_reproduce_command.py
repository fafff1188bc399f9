import csv
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

SIMULATED = ("--smoke", "--no-live", "--jobs", 1)


def data(folder):
    return {path.name: path.read_bytes() for path in (folder / "data").iterdir()}


def rows(folder, name):
    with (folder / "data" / f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def parts(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("starveri-work/*.npz")}


@pytest.fixture(scope="module")
def accuracy_alone(starveri, tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    done = starveri("reproduce", *SIMULATED, "--only", "accuracy", "--output", folder)
    assert done.returncode == 0, done.stderr
    assert done.stdout == f"{folder / 'report-accuracy.html'}\n"
    return folder


@pytest.fixture(scope="module")
def without_root(tmp_path_factory):
    """Every experiment, by a process that has none of root's powers."""
    folder = tmp_path_factory.mktemp("unprivileged")
    powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    command = [sys.executable, "-m", "starveri", "reproduce", "--smoke", "--jobs", "2"]
    done = subprocess.run(
        [*powerless, *command, "--output", folder], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return folder


def test_without_root_the_simulated_experiments_run_and_the_live_are_named(without_root):
    page = (without_root / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'href="#(\w+)">[^<]*</a> \(live trials left out\)', page) == [
        "accuracy",
        "verification",
        "flows",
    ]
    assert re.search(r"Left out: [^<]*root", page)
    assert {"distance.csv", "inflation.csv", "probing.csv"} < data(without_root).keys()
    assert "verification.csv" not in data(without_root)


def test_page_stands_alone_says_what_ran_and_marks_every_figure(without_root):
    page = (without_root / "report.html").read_text(encoding="utf-8")
    assert {"Version", "Scenario", "Seed", "Machine"} < set(re.findall("<dt>(.*?)</dt>", page))
    assert set(re.findall('src="(.{5})', page)) == {"data:"}
    headings = re.findall("<h3>(.*?)</h3>", page)
    assert len(headings) == len(data(without_root))
    assert all(re.search('class="kind (simulated|computed)"', heading) for heading in headings)
    for link in re.findall('href="([^#].*?)"', page):
        assert (without_root / link).read_bytes().startswith(b"%PDF" if ".pdf" in link else b'"')


def test_experiment_alone_gives_its_figures_in_the_whole_run_and_no_others(
    accuracy_alone, without_root
):
    whole = data(without_root)
    assert data(accuracy_alone) == {n: csv for n, csv in whole.items() if n.startswith("accuracy")}
    assert 0 < len(parts(accuracy_alone)) < len(parts(without_root))


def test_another_seed_changes_only_what_has_jitter(starveri, accuracy_alone, tmp_path):
    starveri("reproduce", *SIMULATED, "--only", "accuracy", "--seed", 1, "--output", tmp_path)
    first, second = (rows(folder, "accuracy-honest") for folder in (accuracy_alone, tmp_path))
    changed = [a for a, b in zip(first, second, strict=True) if a != b]
    assert changed
    assert all(float(row["Mean wait at each link (ms)"]) > 0 for row in changed)


def test_interrupted_run_resumes_and_remakes_only_what_is_missing_or_damaged(
    starveri, without_root, tmp_path
):
    arguments = ["reproduce", *map(str, SIMULATED), "--output", tmp_path]
    arguments += ["--only", "changes", "--only", "sensitivity"]
    command = [sys.executable, "-m", "starveri", *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while len(parts(tmp_path)) < 2 and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal.SIGTERM)
        assert "run the same command to resume" in process.communicate()[1]
    assert process.returncode == 1
    damaged, *whole = before = parts(tmp_path)
    damaged.write_bytes(damaged.read_bytes()[:500])

    assert starveri(*arguments).returncode == 0
    assert all(parts(tmp_path)[path] == before[path] for path in whole)
    assert "changes-paths.csv" in data(tmp_path)
    assert data(tmp_path).items() < data(without_root).items()


def test_stations_file_supplies_the_relays_and_its_name_stays_text(starveri, tmp_path):
    stations = tmp_path / "<b>&.csv"
    stations.write_text("name,lat,lon\nAsyut,27.2,31.2\n")  # inside Egypt, so of use to nobody
    only = ("--only", "inflation", "--only", "accuracy")
    done = starveri(
        "reproduce", *SIMULATED, *only, "--stations", stations, "--output", tmp_path / "o"
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    page = (tmp_path / "o" / "report-accuracy-inflation.html").read_text(encoding="utf-8")
    assert "1: &lt;b&gt;&amp;.csv" in page
    for row in rows(tmp_path / "o", "inflation-alibi"):
        assert [n for heading, n in row.items() if heading.startswith("Pairs with")] == ["0"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--only", "inflaton", "--output", "new"], 2, "Use one of: distance, accuracy, inflation"),
        (["--output", "."], 2, "holds other files"),
        (["--stations", "report.html", "--output", "new"], 2, "report.html"),
        (["--only", "flows", "--output", "new"], 1, "nothing was measured"),
    ],
)
def test_run_that_cannot_work_says_why_and_harms_no_file(
    starveri, tmp_path, arguments, status, message
):
    (tmp_path / "report.html").write_text("mine")
    done = starveri("reproduce", *SIMULATED, *arguments, cwd=tmp_path)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False)
    assert message in done.stderr
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.live
def test_smoke_run_measures_real_packets(starveri, tmp_path):
    live = ("--only", "accuracy", "--only", "verification", "--only", "flows")
    done = starveri("reproduce", "--smoke", *live, "--output", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "trials left out" not in Path(done.stdout.strip()).read_text(encoding="utf-8")

    _, sound = rows(tmp_path, "accuracy-live")
    for attack in ("hijack", "hijack-and-return"):
        missed, entered_risk = map(int, sound[f"{attack}, accepted"].split(" of "))
        assert missed == 0 < entered_risk
    rejected, judged = map(int, sound["Honest, rejected"].split(" of "))
    assert rejected < judged

    (timed,) = rows(tmp_path, "verification")
    assert int(timed["StarVeri on satellites alone, µs"]) > 0
    assert int(timed["EPIC on satellites alone, µs"]) > 0
    for row in rows(tmp_path, "flows"):
        for scheme in ("StarVeri", "No verification"):
            assert float(row[f"{scheme}: median, ms"]) > 0.95 * float(row["Model, ms"])
    assert all(float(row["Load average"]) >= 0 for row in rows(tmp_path, "flows-host"))
