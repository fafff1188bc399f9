"""Nodes' TCP is the same whatever the host's is, and a program's own choice always holds."""

import hashlib
import subprocess
from pathlib import Path

import pytest

from starveri import Testbed
from starveri.emulation.host.runtimes import cubic, tcp
from tests.emulation.watching import TOY

SRC, DST = "Lisbon", "Sydney"
SETTINGS = Path("/proc/sys/net/ipv4")
# Its arguments: its role, an address, and what it chooses before and after it has a connection.
PROGRAM = """
import socket, sys
role, address, before, after = sys.argv[1:]
end = socket.socket(socket.AF_INET6)
end.settimeout(60)
def choose(name):
    if name:
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
choose(before)
if role == "server":
    end.bind(("", 0))
    end.listen()
    print(end.getsockname()[1], flush=True)
    end = end.accept()[0]
else:
    end.connect((address, int(role)))
choose(after)
print(end.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).rstrip(b"\\0").decode())
"""


def of_host(name):
    return (SETTINGS / name).read_text().split()


@pytest.fixture(scope="module")
def said():
    return []


@pytest.fixture(scope="module")
def net(runtime, said):
    with Testbed(TOY, runtime=runtime, links="ebpf", say=said.append) as testbed:
        yield testbed


def algorithms(net, client, server, before="", after=""):
    """At the two ends of a connection."""
    python, choices = [net.network.host.runtime.python, "-ISc", PROGRAM], [before, after]
    serve = [*python, "server", "", *choices]
    with net.popen(server, serve, stdout=subprocess.PIPE, text=True) as serving:
        port = serving.stdout.readline().strip()
        done = net.run(client, [*python, port, f"@{server}", *choices])
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), serving.stdout.read().strip()


@pytest.mark.live
@pytest.mark.parametrize("node", [SRC, 5])
def test_only_the_greatest_buffers_grow(net, node):
    for name in ("tcp_rmem", "tcp_wmem"):
        *usual, most = net.run(node, ["cat", str(SETTINGS / name)]).stdout.split()
        assert usual == of_host(name)[:2]
        assert int(most) >= 2 * 0.6 * 1e9 / 8  # a geostationary gigabit, and the kernel's overhead


@pytest.mark.live
@pytest.mark.parametrize("ends", [(SRC, DST), (5, 6)])
def test_the_default_is_cubic_at_both_ends(net, said, ends):
    assert algorithms(net, *ends) == ("cubic", "cubic"), said


@pytest.mark.live
@pytest.mark.parametrize("when", ["before", "after"])
def test_a_program_s_own_choice_holds(net, when):
    for choice in {"reno", *of_host("tcp_congestion_control")}:
        assert algorithms(net, 5, 6, **{when: choice}) == (choice, choice)


@pytest.mark.live
def test_iperf3_gets_cubic_or_what_it_asks_for(net):
    for choice in (None, *of_host("tcp_congestion_control")):
        end = net.iperf(SRC, DST, "--bytes", "1K", *(["-C", choice] if choice else []))["end"]
        used = end["sender_tcp_congestion"], end["receiver_tcp_congestion"]
        assert used == (choice or "cubic",) * 2


@pytest.mark.live
def test_iperf3_runs_between_satellites_too(net):
    assert net.iperf(5, 6, "--bytes", "1K")["end"]["sender_tcp_congestion"] == "cubic"


@pytest.mark.live
def test_cubic_does_not_end_slow_start_for_a_train_of_acks_that_never_was(net):
    assert net.iperf(SRC, DST, "--bytes", "1M", "--length", "8K", "--parallel", "10")
    counters = net.run(SRC, ["nstat", "-asz", "TcpExtTCPHystartTrainDetect"]).stdout
    assert counters.split()[2] == "0"


@pytest.mark.live
def test_the_host_is_left_as_it_was():
    names = "tcp_rmem", "tcp_wmem", "tcp_congestion_control", "tcp_allowed_congestion_control"
    before = [*map(of_host, names)]
    with Testbed(TOY, runtime="namespaces", links="ebpf") as net:
        net.popen(5, ["sleep", "600"])
        made = [Path(word).parent for word in net.command_line(5, []) if "cgroup.procs" in word]
        assert all(group.is_dir() for group in made)
    assert [*map(of_host, names)] == before and not any(group.exists() for group in made)


def host_with(folder, monkeypatch, default, allowed):
    settings = {
        "tcp_rmem": f"4096\t131072\t{1 << 30}",
        "tcp_wmem": "4096\t16384\t4194304",
        "tcp_congestion_control": default,
        "tcp_allowed_congestion_control": allowed,
        "tcp_available_congestion_control": "reno bbr",
    }
    for name, value in settings.items():
        (folder / name).write_text(f"{value}\n")
    monkeypatch.setattr(tcp, "_SETTINGS", folder)


def test_a_host_that_allows_cubic_needs_only_a_setting(tmp_path, monkeypatch):
    host_with(tmp_path, monkeypatch, "bbr", "reno cubic bbr")
    of_nodes = tcp.NodeTcp(pytest.fail)
    assert of_nodes.sysctls["net.ipv4.tcp_congestion_control"] == "cubic" and not of_nodes.prefix
    assert of_nodes.sysctls["net.ipv4.tcp_rmem"] == f"4096 131072 {1 << 30}"  # never lowered


def test_a_host_that_leaves_no_way_gets_a_warning_and_keeps_its_default(tmp_path, monkeypatch):
    host_with(tmp_path, monkeypatch, "bbr", "reno bbr")
    of_nodes = tcp.NodeTcp((said := []).append)
    assert "net.ipv4.tcp_congestion_control" not in of_nodes.sysctls and not of_nodes.prefix
    assert said[0].startswith("warning: nodes' TCP uses bbr") and "tcp_cubic" in said[0]


def test_the_shipped_object_was_built_from_its_source():
    digest = hashlib.sha256(cubic.OBJECT.with_suffix(".c").read_bytes()).hexdigest()
    assert digest.encode() in cubic.OBJECT.read_bytes(), "run scripts/build-ebpf"
