"""Files that the second release wrote, in `format-2/`. They must always open, and mean the same."""

import csv
import shutil
from pathlib import Path

import pytest

from starveri import load_scenario
from starveri.report.map.replay import replay_html
from tests.report.map.test_replay_files import data_of

STORED = Path(__file__).with_name("format-2")


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("name", ["results.jsonl", "rows.csv"])
def test_results_are_replayed_with_the_plans_that_they_hold(name):
    said = []
    data = data_of(
        replay_html(load_scenario(STORED / "beside.toml"), STORED / name, say=said.append)
    )
    assert not said and data["world"]["planner"] == "optimal"
    assert [flow["relays"] for flow in data["steps"][0]["flows"]] == [[4, 20], [34]]


def test_a_simulation_gives_the_rows_that_it_gave_then(starveri, tmp_path):
    starveri("simulate", STORED / "beside.toml", "--steps", "16", "--output", tmp_path / "rows.csv")
    assert rows_of(tmp_path / "rows.csv") == rows_of(STORED / "rows.csv")


def test_a_sweep_runs_again_in_its_folder_and_keeps_every_column(starveri, tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    options = "--vary", "verification.theta=1,2", "--steps", "16", "--jobs", "1"
    assert starveri("sweep", STORED / "beside.toml", *options, "--output", folder).returncode == 0
    then, now = rows_of(STORED / "sweep" / "sweep.csv"), rows_of(folder / "sweep.csv")
    planned = [(old, new) for old, new in zip(then, now, strict=True) if old["mean_delay_ms"]]
    assert len(planned) == 3
    for old, new in planned:
        assert old == {column: new.get(column, "0") for column in old}
