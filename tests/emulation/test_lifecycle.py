"""Starting and ending networks by the command line, however badly."""

import json
import os
import resource
import shutil
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest

from starveri.emulation.telemetry.results_file import read_results
from tests.emulation.watching import TOY, containers, eventually, host_network, processes_with

pytestmark = pytest.mark.live
COMMAND = [sys.executable, "-m", "starveri"]


@pytest.fixture
def name(run_folder):
    return "test-" + Path(run_folder).name[-8:]


@pytest.fixture
def assert_nothing_is_left(run_folder, name, runtime):
    before = host_network()

    def check():
        eventually(lambda: set(processes_with(run_folder)) <= {os.getpid()})
        assert runtime != "docker" or containers(f"starveri.network={name}") == []
        assert host_network() == before

    return check


def started(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], start_new_session=True, **pipes)


def read_until(stream, text):
    assert any(text in line for line in stream), f"it never said {text!r}"


def replies(starveri, *options):
    done = starveri("ping", "Lisbon", "Sydney", "-c", 3, "-i", 0.02, "--json", *options)
    assert done.returncode == 0, done.stderr
    return len(json.loads(done.stdout)["rtt_ms"])


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=repr)
def test_a_signal_at_any_moment_leaves_nothing_and_the_next_start_works(
    starveri, runtime, name, ending, tmp_path, assert_nothing_is_left
):
    up = ["up", TOY, "--runtime", runtime, "--name", name, "--ping"]
    with started(*up) as controller:
        read_until(controller.stderr, "starting")
        time.sleep({"namespaces": 0.03, "docker": 1.0}[runtime])
        os.killpg(controller.pid, ending)
        assert "Traceback" not in controller.stderr.read()
    assert controller.returncode != 0
    assert_nothing_is_left()

    results = tmp_path / "results.jsonl"
    with started(*up, "--output", results) as controller:
        read_until(controller.stdout, "accepted")
        daemon = starveri("exec", "1", "--", "sh", "-c", "setsid sleep 600 >/dev/null 2>&1 &")
        assert daemon.returncode == 0
        os.killpg(controller.pid, ending)
        assert "Traceback" not in controller.stderr.read()
    assert controller.returncode == (-ending if ending == signal.SIGKILL else 0)
    assert_nothing_is_left()
    assert {entry["kind"] for entry in read_results(results)} == {"run", "step", "ping"}


def test_a_network_stays_up_through_its_commands_and_goes_down_cleanly(
    starveri, runtime, name, run_folder, tmp_path, assert_nothing_is_left
):
    scenario = shutil.copy(TOY, tmp_path)
    up = ["up", scenario, "--detach", "--runtime", runtime, "--name", name]
    done = starveri(*up)
    assert done.returncode == 0, done.stderr
    assert f"14 nodes in {runtime}, delays by" in done.stdout
    again = starveri(*up)
    assert (again.returncode, f"a network called {name} is up" in again.stderr) == (1, True)
    Path(scenario).unlink()

    for command, sign in (
        (["ping", "Lisbon", "Sydney", "-c", 1000], "accepted"),
        (["exec", "Lisbon", "--", "ping", "@Sydney"], "bytes from"),
        (["status"], None),
    ):
        with started(*command) as client:
            read_until(client.stdout, sign) if sign else time.sleep(0.15)
            os.killpg(client.pid, signal.SIGINT)
            client.communicate(timeout=20)
    assert replies(starveri) >= 2

    assert starveri("attack", "hijack").returncode == 0
    hijacked = starveri("ping", "Lisbon", "Sydney", "-c", 2, "-i", 0.02)
    assert hijacked.returncode == 0
    assert hijacked.stdout.count("REJECTED at") == hijacked.stdout.count("risk satellite 0") == 2
    assert "attack: hijack" in starveri("status").stdout
    for command in (["attack", "stop"], ["fail", 5], ["link", 1, 2, "--loss-percent", 0]):
        assert starveri(*command).returncode == 0
    assert json.loads(starveri("status", "--json").stdout)["failed_satellites"] == [5]
    assert starveri("exec", 2, "--", "sh", "-c", "exit 7").returncode == 7
    for wrong, fix in (
        (["ping", "Lisbon", "Mumbay"], "Mumbai"),
        (["attack", "hijak"], "hijack"),
        (["fail", 1, 11], "only to"),
        (["exec", 99, "--", "true"], "0 to 11"),
    ):
        done = starveri(*wrong)
        assert (done.returncode, fix in done.stderr) == (2, True), done.stderr

    control = Path(run_folder, f"{name}.sock")
    assert stat.S_IMODE(control.stat().st_mode) == 0o600
    control.chmod(0o666)  # even then, it answers only its owner
    control.parent.chmod(0o755)
    stranger = (
        "import os, socket, sys; os.setuid(65534); s = socket.socket(socket.AF_UNIX);"
        's.connect(sys.argv[1]); print("connected", s.recv(99))'
    )
    answer = subprocess.run(
        [sys.executable, "-c", stranger, control], capture_output=True, timeout=20
    )
    assert answer.stdout == b"connected b''\n"

    assert [starveri("down").returncode for _ in range(2)] == [0, 0]
    assert runtime != "docker" or containers(f"starveri.network={name}") == []
    assert_nothing_is_left()
    assert list(Path(run_folder).iterdir()) == []
    assert "no network is up" in starveri("status").stderr


def test_two_networks_run_side_by_side(starveri, runtime, name):
    names = [f"{name}-a", f"{name}-b"]
    starts = [started("up", TOY, "-d", "--runtime", runtime, "--name", each) for each in names]
    for start in starts:
        _, errors = start.communicate()
        assert start.returncode == 0, errors
    assert "--name" in starveri("status").stderr
    assert starveri("attack", "hijack", "--name", names[0]).returncode == 0
    assert replies(starveri, "--name", names[0]) == 0
    assert replies(starveri, "--name", names[1]) >= 2
    assert starveri("down", "--name", names[0]).returncode == 0
    assert replies(starveri) >= 2


def test_up_fails_when_no_packet_crosses(starveri, runtime, name, tmp_path, assert_nothing_is_left):
    cut = tmp_path / "cut.toml"
    cut.write_text(TOY.read_text() + "[links]\nsatellite = { loss_percent = 100 }\n")
    done = starveri("up", cut, "--detach", "--runtime", runtime, "--name", name)
    assert (done.returncode, done.stdout) == (1, "")
    assert "no ping came back from Sydney" in done.stderr
    assert_nothing_is_left()


def assert_refused_before_the_start(done, *words):
    assert done.returncode == 1
    (message,) = done.stderr.splitlines()
    assert all(word in message for word in words), message


def test_too_few_descriptors_are_found_before_the_start(starveri, runtime):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200))

    done = starveri("run", "demo", "--runtime", runtime, preexec_fn=limit)
    assert_refused_before_the_start(done, "the limit is 200", "ulimit")


def test_too_little_memory_is_found_before_the_start(runtime, tmp_path):
    (tmp_path / "meminfo").write_text("MemAvailable: 102400 kB\n")
    with_little = 'mount --bind "$0" /proc/meminfo && exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", with_little, tmp_path / "meminfo", *COMMAND]
    done = subprocess.run(
        [*command, "run", "demo", "--runtime", runtime], capture_output=True, text=True
    )
    assert_refused_before_the_start(done, "100 MB are available", "Free some")


def test_missing_rights_are_found_before_the_start():
    command = ["setpriv", "--bounding-set=-net_admin", "--inh-caps=-all", *COMMAND]
    for arguments in (["run", "demo"], ["up", "demo", "--detach"]):
        done = subprocess.run([*command, *arguments], capture_output=True, text=True)
        assert_refused_before_the_start(done, "NET_ADMIN", "sudo")
    done = subprocess.run([*command, "doctor"], capture_output=True, text=True)
    assert (done.returncode, "MISSING rights" in done.stdout) == (1, True)


def test_a_missing_tool_is_found_before_the_start(starveri, tmp_path):
    for tool in ("nsenter", "unshare"):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    only_those = os.environ | {"PATH": str(tmp_path)}
    done = starveri("run", "demo", "--runtime", "namespaces", env=only_those)
    assert_refused_before_the_start(done, "`ping` is missing", "apt install iputils-ping")


def test_without_docker_namespaces_are_the_default(starveri, run_folder, tmp_path):
    no_docker = os.environ | {"DOCKER_HOST": f"unix://{tmp_path}/absent.sock"}
    done = starveri("run", TOY, "--runtime", "docker", env=no_docker)
    assert_refused_before_the_start(done, "Docker does not answer", "--runtime namespaces")
    done = starveri("run", TOY, "--count", 2, "--interval", 0.02, "--json", env=no_docker)
    report = json.loads(done.stdout)
    assert (report["runtime"], report["nodes"], report["flows"][0]["sent"]) == ("namespaces", 14, 2)


def test_netem_is_used_exactly_where_the_kernel_has_it(starveri, run_folder):
    attempt = ["unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem"]
    has_netem = subprocess.run(attempt, capture_output=True).returncode == 0
    done = starveri("run", TOY, "--runtime", "namespaces", "--links", "netem", "--count", 1)
    if has_netem:
        assert (done.returncode, "delays by netem" in done.stdout) == (0, True)
    else:
        assert_refused_before_the_start(done, "modprobe sch_netem", "--links delay-line")


def test_read_only_settings_are_found_before_the_start():
    read_only = 'mount --bind -o ro /proc/sys /proc/sys && exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", read_only, "-", *COMMAND, "run", TOY]
    done = subprocess.run([*command, "--runtime", "namespaces"], capture_output=True, text=True)
    assert_refused_before_the_start(done, "/proc/sys is read-only", "STARVERI_HOST_PROC")
