"""The README's commands, as a user types them. `scripts/test` has built the image already."""

import json
import os
import signal
import socket
import subprocess
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.emulation.watching import TOY, containers, eventually, host_network
from tests.scenario.features.map_files import AREA_KML

pytestmark = [pytest.mark.live, pytest.mark.docker]
ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(autouse=True)
def own_compose_project(monkeypatch):
    monkeypatch.setenv("COMPOSE_PROJECT_NAME", f"starveri-test-{os.getpid()}")
    with socket.create_server(("127.0.0.1", 0)) as free:
        monkeypatch.setenv("STARVERI_MAP_PORT", str(free.getsockname()[1]))


def test_the_demo_script_shows_honest_pings_accepted_and_hijacked_ones_rejected():
    before = set(containers("starveri.network"))
    done = subprocess.run([ROOT / "scripts" / "demo"], capture_output=True, text=True, cwd="/")
    assert done.returncode == 0, done.stderr
    assert "84 nodes in docker" in done.stdout
    assert "relays=2,18  accepted" in done.stdout and "relays=17  accepted" in done.stdout
    assert "hijacked: Lisbon -> Mumbai: 5 sent, 0 accepted, 5 rejected" in done.stdout
    assert "5 entered risk, 0 missed" in done.stdout
    assert set(containers("starveri.network")) <= before


def test_compose_pings_takes_commands_and_ends_on_ctrl_c_leaving_nothing():
    compose = [ROOT / "scripts" / "compose"]
    before = host_network()

    def inside(*arguments):
        command = [*compose, "exec", "-T", "controller", "starveri", *arguments]
        return subprocess.check_output(command, cwd=ROOT, text=True, stdin=subprocess.DEVNULL)

    with subprocess.Popen([*compose, "up"], cwd=ROOT, stdout=subprocess.PIPE, text=True) as up:
        try:
            assert any("rtt=" in line and "accepted" in line for line in up.stdout)
            assert len(containers("starveri.network=demo")) == 84
            assert json.loads(inside("ping", "London", "Delhi", "-i", "0.1", "--json"))["rtt_ms"]
            port = os.environ["STARVERI_MAP_PORT"]
            with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/world") as world:
                assert json.load(world)["source"] == "live"
            listening = subprocess.check_output(["ss", "-Hltn", f"sport = {port}"], text=True)
            assert [line.split()[3] for line in listening.splitlines()] == [f"127.0.0.1:{port}"]
            inside("attack", "hijack")
            assert any("REJECTED" in line and "risk satellite" in line for line in up.stdout)
            up.send_signal(signal.SIGINT)
            up.communicate(timeout=150)
            assert containers("starveri.network=demo") == []
        finally:
            subprocess.run([*compose, "down"], cwd=ROOT, check=True)
    eventually(lambda: host_network() == before)


def under_compose(folder, *arguments):
    command = [ROOT / "scripts" / "compose", "run", "--rm", "-T", "controller", "starveri", "run"]
    options = ["--count", "5", "--interval", "0.1", "--json"]
    done = subprocess.run(
        [*command, *arguments, *options],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "names are unknown" not in done.stderr, done.stderr
    return json.loads(done.stdout)


def test_a_shipped_topology_too_large_for_containers_runs_under_compose(tmp_path):
    report = under_compose(tmp_path, "kuiper-egypt")
    assert report["runtime"] == "namespaces" and any(flow["rtt_ms"] for flow in report["flows"])


def test_a_users_own_files_run_under_compose_and_the_results_are_theirs(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "area.kml").write_text(AREA_KML)
    (tmp_path / "mine.toml").write_text(f"""{TOY.read_text()}
        [[risk_areas]]
        file = "data/area.kml"
        [[programs]]
        on = "Sydney"
        command = ["cp", "/mnt/data/area.kml", "/mnt/data/copy.kml"]
        files = [{{ source = "data", target = "/mnt/data", writable = true }}]
    """)
    os.chown(tmp_path, 4321, 4321)
    assert under_compose(tmp_path, "mine.toml", "--output", "results.jsonl")["runtime"] == "docker"
    assert (tmp_path / "data" / "copy.kml").read_text() == AREA_KML
    assert (tmp_path / "results.jsonl").stat().st_uid == 4321
    assert '"accepted"' in (tmp_path / "results.jsonl").read_text()
