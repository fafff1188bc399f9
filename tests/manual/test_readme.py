"""The README's commands, as a user types them. `scripts/test` has built the image already."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.emulation.watching import containers, eventually, host_network

pytestmark = [pytest.mark.live, pytest.mark.docker]
ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(autouse=True)
def own_compose_project(monkeypatch):
    monkeypatch.setenv("COMPOSE_PROJECT_NAME", f"starveri-test-{os.getpid()}")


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
    has_v2 = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
    compose = ["docker", "compose"] if has_v2 else ["docker-compose"]
    before = host_network()

    def inside(*arguments):
        command = [*compose, "exec", "-T", "controller", "starveri", *arguments]
        return subprocess.check_output(command, cwd=ROOT, text=True, stdin=subprocess.DEVNULL)

    with subprocess.Popen([*compose, "up"], cwd=ROOT, stdout=subprocess.PIPE, text=True) as up:
        try:
            assert any("rtt=" in line and "accepted" in line for line in up.stdout)
            assert len(containers("starveri.network=demo")) == 84
            assert json.loads(inside("ping", "London", "Delhi", "-i", "0.1", "--json"))["rtt_ms"]
            inside("attack", "hijack")
            assert any("REJECTED" in line and "risk satellite" in line for line in up.stdout)
            up.send_signal(signal.SIGINT)
            up.communicate(timeout=150)
            assert containers("starveri.network=demo") == []
        finally:
            subprocess.run([*compose, "down"], cwd=ROOT, check=True)
    eventually(lambda: host_network() == before)
