"""Users' own programs, by name, over IPv4 and IPv6, and from the host."""

import os
import pty
import random
import subprocess
import sys
from pathlib import Path

import pytest

import starveri
from tests.emulation.watching import TOY, eventually

pytestmark = pytest.mark.live
HANDOVER_S = 414  # Sydney takes another satellite
DATA = random.Random(0).randbytes(1_000_000)
PROGRAMS = """
[[programs]]
on = "Sydney"
command = ["python3", "-m", "http.server", "--bind", "::", "-d", "/starveri-test/www", "80"]
files = [{ source = "www", target = "/starveri-test/www" }]

[[programs]]
on = [2, "Oslo"]
command = ["sh", "-c", "echo $0 > /usr/starveri-test/$1; echo last words; exit $1", "$(id)", "3"]
files = [{ source = "out", target = "/usr/starveri-test", writable = true }]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory, runtime):
    folder = tmp_path_factory.mktemp(runtime)
    (folder / "out").mkdir()
    (folder / "www").mkdir()
    (folder / "www" / "data").write_bytes(DATA)
    (folder / "toy.toml").write_text(TOY.read_text() + PROGRAMS)
    return folder


@pytest.fixture(scope="module")
def net(folder, runtime):
    hosts = Path("/etc/hosts").read_bytes()
    with starveri.Testbed(folder / "toy.toml", runtime=runtime, at_s=HANDOVER_S - 6) as testbed:
        yield testbed
        assert Path("/etc/hosts").read_bytes() == hosts
        assert not any(map(os.path.exists, ["/starveri-test", "/usr/starveri-test"]))


def test_downloads_by_name_and_through_a_port_arrive_whole_across_a_handover(net):
    eventually(lambda: ":80 " in net.run("Sydney", ["ss", "-ltn"]).stdout)
    before, curl = net.plan("Lisbon", "Sydney").path, ["curl", "-sS", "--noproxy", "*"]
    with net.forward("Lisbon", "Sydney", 80) as forward:
        downloads = [
            net.popen("Lisbon", [*curl, version, "http://sydney/data"], stdout=subprocess.PIPE)
            for version in ("-4", "-6")
        ]
        url = f"http://127.0.0.1:{forward.port}/data"
        downloads.append(subprocess.Popen([*curl, url], stdout=subprocess.PIPE))
        began = [download.stdout.read(1) for download in downloads]
        assert net.plan("Lisbon", "Sydney").path == before
        eventually(lambda: net.plan("Lisbon", "Sydney").path != before)
        assert [download.poll() for download in downloads] == [None] * 3
        for first, download in zip(began, downloads, strict=True):
            with download:
                assert first + download.stdout.read() == DATA
    assert net.status()["flows"][0]["back"]["accepted"] > 3 * len(DATA) / 1500


def test_ipv4_has_the_mtu_that_its_wrapping_leaves(net):
    def ping(*options):
        return net.run("Lisbon", ["ping", "-4", "-c", "2", "-i", "0.05", *options, "sydney"])

    assert "1440 bytes from sydney (10.53.0.13)" in ping("-M", "do", "-s", "1432").stdout
    assert "message too long" in ping("-M", "do", "-s", "1433", "-w", "1").stderr.lower()
    assert "5008 bytes from sydney" in ping("-s", "5000").stdout


def test_traceroute_over_ipv4_shows_the_satellites(net):
    printed = net.run("Lisbon", ["traceroute", "-4", "-n", "-q", "1", "sydney"]).stdout
    hops = [line.split()[1] for line in printed.splitlines()[1:]]
    assert hops == [f"10.53.0.{node}" for node in (*net.plan("Lisbon", "Sydney").path, 13)]


def test_every_node_knows_every_name_and_no_other(net):
    with net.popen(
        5, ["sh", "-c", "echo; read _; getent hosts new-york"], stdin=-1, stdout=-1
    ) as old:
        old.stdout.readline()
        address = net.address("New York")
        assert old.communicate(b"\n")[0].split() == [address.encode(), b"new-york"]
    found = net.run("new-york", ["getent", "hosts", "sat11", "oslo"]).stdout.split()
    assert found == ["fd53:b::1", "sat11", net.address("Oslo"), "oslo"]
    unknown = net.run("Lisbon", ["timeout", "4", "getent", "hosts", "nowhere.invalid"])
    assert unknown.returncode == 2  # a resolver that asked a server would wait for 5 s


def test_files_are_read_only_unless_asked_and_only_on_their_nodes(net, folder):
    assert "Read-only" in net.run("Sydney", ["touch", "/starveri-test/www/new"]).stderr
    assert net.run("Lisbon", ["ls", "/starveri-test"]).returncode == 2
    assert (folder / "out" / "3").read_text() == "$(id)\n"


def test_a_program_that_fails_is_reported_with_its_last_lines(net):
    status = net.status()
    ends = {p["node"]: p["exit_status"] for p in status["programs"]}
    assert ends == {"sat2": 3, "Sydney": None, "Oslo": 3}
    told = [w for w in status["health"]["warnings"] if "on sat2 ended with status 3" in w]
    assert told[0].endswith("\n  last words")


def test_the_commands_shell_forward_routes_and_ping(starveri, run_folder, tmp_path):
    (tmp_path / "www").mkdir()
    (tmp_path / "www" / "index.html").write_text("over the constellation")
    (tmp_path / "toy.toml").write_text(TOY.read_text() + PROGRAMS[: PROGRAMS.rindex("[[")])
    done = starveri("up", tmp_path / "toy.toml", "-d", "--runtime", "namespaces", "--no-map")
    assert done.returncode == 0, done.stderr
    command = [sys.executable, "-m", "starveri"]

    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*command, "shell", "Lisbon"], stdin=theirs, stdout=theirs, stderr=theirs
    ) as shell:
        os.close(theirs)
        os.write(ours, b"ip -brief address show lo | cat; tty; exit 7\n")
        assert shell.wait(60) == 7
    shown = os.read(ours, 10_000).decode()
    os.close(ours)
    assert "lisbon# " in shown and "fd53:c::1/128" in shown and "/dev/pts/" in shown

    assert "unverified" in starveri("ping", "Lisbon", "sat7", "-c", 1).stdout
    assert "is not verified: sat7 and Lisbon" in starveri("status").stdout
    assert "fd53:7::1/128" in starveri("routes", "Lisbon").stdout
    for server, cause in (("Sydney", "a node and a port"), ("Sydney:0", "1 to 65535")):
        refused = starveri("forward", "Lisbon", server)
        assert refused.returncode == 2 and cause in refused.stderr

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "forward", "Lisbon", "Sydney:80"], **pipes) as forward:
        address = forward.stdout.readline().split()[0]
        fetched = subprocess.run(["curl", "-sS", "--noproxy", "*", address], **pipes)
        assert fetched.stdout == "over the constellation"
        taken = starveri("forward", "Lisbon", "Sydney:80", "--port", address.split(":")[1])
        assert taken.returncode == 2 and "in use" in taken.stderr
        starveri("down")
        assert forward.wait(60) == 1 and "Lisbon has gone" in forward.stderr.read()
