"""The package as users get it: in a clean environment, away from the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
NO_COMPILER = os.environ | {"CC": "false", "CXX": "false"}
# The command, as a user who is not root, on a system that is not Linux.
ELSEWHERE = """
import os, select, socket, sys
for name in ("netfilterqueue", "pyroute2", "fcntl", "resource", "docker"):
    sys.modules[name] = None
del os.memfd_create, os.sched_getaffinity, select.epoll, socket.AF_NETLINK, socket.AF_PACKET
os.geteuid = lambda: 1000
from starveri import *
from starveri.cli.main import main
main()
"""


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def install(requirement, folder, env=None):
    """The folder of a new environment's programs."""
    uv = [sys.executable, "-m", "uv"]
    run(*uv, "venv", "--python", sys.executable, folder / "env")
    run(*uv, "pip", "install", "--python", folder / "env", requirement, cwd=folder, env=env)
    return folder / "env" / "bin"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source archive, which shows that this is whole too."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "uv", "build", "--python", sys.executable, "-o", folder, CHECKOUT)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def origins(wheel):
    return {"wheel": wheel.as_uri(), "git": f"git+{CHECKOUT.as_uri()}"}


def test_planning_needs_no_compiler_no_root_and_nothing_of_linux(wheel, tmp_path):
    programs = install(wheel, tmp_path, NO_COMPILER)
    command = [programs / "python", "-c", ELSEWHERE]
    plans = json.loads(run(*command, "plan", "starlink-egypt", "--json", cwd=tmp_path))["plans"]
    assert [plan["status"] for plan in plans] == ["ok"] * 4
    simulated = json.loads(run(*command, "simulate", "demo", "--jobs", 1, "--json", cwd=tmp_path))
    assert simulated["flows"][0]["planned_steps"] == simulated["steps"] > 0
    assert json.loads(run(*command, "schema"))["required"] == ["shells"]
    assert Path(run(programs / "starveri", "dissector").strip()).is_relative_to(tmp_path)

    live = subprocess.run([programs / "starveri", "run", "demo"], capture_output=True, text=True)
    assert (live.returncode, "Traceback" in live.stderr) == (1, False)
    assert "NetfilterQueue" in live.stderr or os.geteuid() != 0


@pytest.mark.live
@pytest.mark.parametrize(
    ("origin", "runtime"),
    [pytest.param("wheel", "docker", marks=pytest.mark.docker), ("git", "namespaces")],
)
def test_the_installed_package_runs_the_demo(origins, origin, runtime, tmp_path):
    programs = install(f"starveri[live] @ {origins[origin]}", tmp_path)
    options = ["--runtime", runtime, "--count", 5, "--interval", 0.05, "--json"]
    report = json.loads(run(programs / "starveri", "run", "demo", *options, cwd=tmp_path))
    assert (report["runtime"], report["nodes"]) == (runtime, 84)
    assert all(len(flow["rtt_ms"]) >= 4 for flow in report["flows"])


def test_help_imports_nothing_heavy():
    listing = "import sys, starveri.cli.main; print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", listing).split())
    assert "typer" in loaded
    assert not loaded & {"numpy", "pydantic", "scapy", "docker", "matplotlib", "rich.console"}
