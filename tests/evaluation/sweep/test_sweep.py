import csv
import subprocess
import sys
import time
from dataclasses import asdict, replace

import pytest

from starveri import InputError, load_scenario, simulate
from starveri.evaluation.sweep import running
from starveri.evaluation.sweep.combinations import combine
from starveri.evaluation.sweep.findings import sweep_chart
from starveri.evaluation.sweep.running import run_sweep
from starveri.evaluation.sweep.variations import parse_variation
from starveri.scenario.loading import shipped_topologies
from tests.command_line import run_here

DEMO = shipped_topologies()["demo"].read_text()


def combined(*varied, source="demo", **options):
    return combine(source, [*map(parse_variation, varied)], **options)


def parts(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("starveri-work/*.zip")}


@pytest.mark.parametrize(
    ("listed", "values"),
    [
        ("5, 1.5,1e3,true", [5, 1.5, 1000, True]),
        ("North Korea,Côte d'Ivoire", ["North Korea", "Côte d'Ivoire"]),
        ('"48.1,11.5",London,"7"', ["48.1,11.5", "London", "7"]),
        ("{lat=1,lon=2},[3,4]", [{"lat": 1, "lon": 2}, [3, 4]]),
        ("5 # five,6]#", ["5 # five", "6]#"]),
    ],
)
def test_values_are_toml_or_plain_text(listed, values):
    assert [value.parsed for value in parse_variation(f"key={listed}").values] == values


@pytest.mark.parametrize(
    ("varied", "message"),
    [
        (["step_s"], "not KEY=V1,V2"),
        (["step_s=1,"], "a value is empty"),
        (["step_s=1,1.0"], "given twice"),
        (['name="a,b'], "Close every quote"),
        (["verification.margin=1"], 'Did you mean "margin_ms"'),
        (["shells[1].planes=2"], r"there is no shells\[1\]"),
        (["shells.planes=2"], r"as in shells\[0\].planes"),
        (["flows[0].src.lat=2"], r"Vary flows\[0\].src itself"),
        (["failures[0].at_s=2"], "has no failures"),
        (["flows=[]"], "no flow to simulate"),
        (["ground={}", "ground.access=best"], "--vary ground sets that too"),
        (["duration_s=5"], "--steps sets that too"),
        (["verification.theta=1,2"], "--theta sets that too"),
        ([f"{key}={','.join(map(str, range(101)))}" for key in "ab"], "10,201 combinations"),
        (
            ["verification.margin_ms=20,4", "verification.clock_error_ms=0,2"],
            "with verification.margin_ms=4, verification.clock_error_ms=2: .*4 times",
        ),
    ],
)
def test_any_wrong_combination_is_refused_before_a_file_is_made(varied, message, tmp_path):
    options = [word for each in varied for word in ("--vary", each)]
    with pytest.raises(InputError, match=message):
        run_here("sweep", "demo", *options, "--steps", 1, "--theta", 1, "--output", tmp_path / "o")
    assert not any(tmp_path.iterdir())


def test_joined_parts_give_the_summary_of_one_simulation(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_STEPS_IN_A_PART", 3)
    satellite = "{jitter_ms=1,loss_percent=5,loss_burst_packets=3}"
    (combination,) = combined("step_s=150", f"links.satellite={satellite}", steps=40)
    (flows,) = run_sweep([combination], tmp_path).flows
    whole = simulate(combination.scenario, steps=40).flows
    assert any(flow.refused_steps and flow.relay_changes for flow in whole)
    for joined, flow in zip(flows, whole, strict=True):
        for name, value in asdict(flow).items():
            is_mean = name.startswith("mean_") or name == "lost_percent"
            wanted = pytest.approx(value, rel=1e-12) if is_mean else value
            assert getattr(joined, name) == wanted, name


def test_a_part_is_reused_until_a_file_that_the_scenario_names_changes(tmp_path):
    (source := tmp_path / "s.toml").write_text(DEMO.replace('country = "Egypt"', 'file = "a.json"'))

    def kept(last_lat, margins):
        # Only its far end differs, which the repr of a polygon leaves out.
        ring = [[20 + x / 7, 20 + x % 2 / 7] for x in range(40)] + [[23, last_lat], [20, 20]]
        (tmp_path / "a.json").write_text(f'{{"type": "Polygon", "coordinates": [{ring}]}}')
        each = combined(f"verification.margin_ms={margins}", source=source, steps=1)
        return run_sweep(each, tmp_path / "work").kept_parts

    assert [kept(30, "5"), kept(30, "10,5"), kept(31, "10,5")] == [0, 1, 0]


def test_a_killed_sweep_resumes_and_its_table_holds_each_simulation(tmp_path, capsys):
    arguments = ["sweep", "demo", "--steps", "10", "--jobs", "1", "--output", str(tmp_path)]
    arguments += ["--vary", "shells[0].altitude_km=2000,2100,2200,2300,2400,2500"]
    arguments += ["--vary", 'flows[1].dst={name="=$x^$",lat=25,lon=55},Delhi']
    command = [sys.executable, "-m", "starveri", *arguments]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while len(parts(tmp_path)) < 3 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
    damaged, *whole = before = parts(tmp_path)
    damaged.write_bytes(damaged.read_bytes()[:100])

    run_here(*arguments)
    said = capsys.readouterr()
    assert f"{len(whole)} of 12 parts are from earlier runs" in said.err
    assert "12 of 12 parts\n" in said.err and str(tmp_path / "sweep.png") in said.out
    assert all(parts(tmp_path)[path] == before[path] for path in whole)

    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text("utf-8").splitlines()))
    assert len(rows) == 6 * 2 * 2 and rows[1]["dst"] == "'=$x^$"
    demo = load_scenario("demo")
    for row in rows[::4]:
        shell = replace(demo.shells[0], altitude_km=float(row["shells[0].altitude_km"]))
        flow = simulate(replace(demo, shells=(shell,), flows=demo.flows[:1]), steps=10).flows[0]
        assert int(row["planned_steps"]) == flow.planned_steps
        assert float(row["mean_delay_ms"] or 0) == pytest.approx(flow.mean_delay_ms or 0)


def test_the_chart_has_the_first_key_in_order_and_a_line_for_each_value_of_the_next(tmp_path):
    varied = "shells[0].altitude_km=2100,2000", "step_s=2", "risk_areas[0].country=Chile,Egypt"
    combinations = combined(*varied, steps=1)
    flows = run_sweep(combinations, tmp_path).flows
    chart = sweep_chart([*map(parse_variation, varied)], combinations, flows)
    chile, egypt = next(panel for panel in chart.panels if "delay, ms" in panel.y_label).series
    assert (chile.label, egypt.label) == ("country = Chile", "country = Egypt")
    assert egypt.x == [2000, 2100] and egypt.y[0] > chile.y[0]
    at_2000_km = simulate(replace(load_scenario("demo"), step_s=2), steps=1)
    assert egypt.y[0] == pytest.approx(sum(f.mean_delay_ms for f in at_2000_km.flows) / 2)


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "sweep.csv").write_text("mine")
    with pytest.raises(InputError, match="holds other files"):
        run_here("sweep", "demo", "--vary", "step_s=1", "--output", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
