import json

import pytest

from starveri.constellation.constellation import Constellation
from starveri.scenario.loading import load_scenario

TOY = """
[[shells]]
planes = 5
satellites_per_plane = 5
altitude_km = 550
inclination_deg = 53

[[flows]]
src = { name = "[bold]:smile: camp[/x]", lat = 89, lon = 0 }
dst = { name = "base", lat = 0, lon = 0 }
"""


def test_json_has_each_satellite_and_each_link_once(starveri):
    shown = json.loads(starveri("snapshot", "demo", "--at", 12.5, "--json").stdout)
    snapshot = Constellation(load_scenario("demo")).snapshot(12.5)
    assert shown["time_s"] == 12.5
    assert shown["risk_satellites"] == list(snapshot.risk_satellites)
    assert [satellite["id"] for satellite in shown["satellites"]] == list(range(80))
    assert shown["satellites"][11] == {
        "id": 11,
        "shell": 0,
        "plane": 1,
        "slot": 3,
        "lat_deg": pytest.approx(snapshot.lat_deg[11]),
        "lon_deg": pytest.approx(snapshot.lon_deg[11]),
        "alt_km": pytest.approx(snapshot.altitude_km[11]),
    }
    links = [(link["a"], link["b"], link["delay_ms"]) for link in shown["links"]]
    assert sorted(links) == sorted(snapshot.graph().edges(data="delay_ms"))


def test_the_summary_shows_names_as_written_and_counts_blocked_links_out(starveri, tmp_path):
    (tmp_path / "toy.toml").write_text(TOY)
    result = starveri("snapshot", tmp_path / "toy.toml")
    up = Constellation(load_scenario(str(tmp_path / "toy.toml"))).snapshot(0).link_up.sum()
    assert result.returncode == 0
    assert up < 50 and f"Links: {up} of 50 up" in result.stdout
    assert "[bold]:smile: camp[/x]" in result.stdout


def test_a_time_that_is_no_number_is_wrong_input(starveri):
    result = starveri("snapshot", "demo", "--at", "nan", "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert "Traceback" not in result.stderr
