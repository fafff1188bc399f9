"""One network across two Docker engines, whose clocks are 1,000 s apart."""

import io
import json
import os
import signal
import socket
import ssl
import statistics
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

import starveri
from scripts.two_engines import IMAGE, two_engines
from starveri.capture.recording import Recording, tcpdump_command
from starveri.emulation.cluster import membership, remote_command, transit
from starveri.emulation.cluster.keys import new_keys
from starveri.emulation.cluster.swarm import Swarm
from starveri.scenario.model import Routing
from starveri_agent import namespace
from tests.emulation import rough_links
from tests.emulation.watching import TOY, eventually, host_network, replied

pytestmark = [pytest.mark.live, pytest.mark.docker]
# The plan is 25, 33, 41, 42, and ids from 40 on are the second host's. A hijack ends at 41.
SRC, DST = "Lisbon", "Beijing"
FRAME = """
import socket
link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
link.bind(("to-{}", 0x8847)), link.settimeout(20), print(flush=True)
if {}:
    for _ in range(50):  # the link loses some
        link.send(bytes.fromhex("09002b0000050253000000018847") + bytes(50))
else:
    print(link.recv(100)[:14].hex())
"""


@pytest.fixture(scope="module")
def engines():
    before, image = host_network(), os.environ.get("STARVERI_NODE_IMAGE", IMAGE)
    with two_engines(image) as both, pytest.MonkeyPatch.context() as patch:
        patch.setenv("DOCKER_HOST", both[0].url)
        with open(both[0].network_path) as own, namespace.inside(own.fileno()):  # noqa: PTH123
            yield both
    assert host_network() == before


def leftovers(engines):
    found = [engines[0].docker(kind, "ls", "--quiet") for kind in ("service", "secret")]
    for engine in engines:
        found += engine.docker("ps", "--all", "--quiet"), engine.run("ss", "-Hlntu", "sport = 7953")
        found += [line for line in engine.run("ip", "-o", "link").splitlines() if "vxlan" in line]
    return "".join(found)


@contextmanager
def demo(said=None):
    say = (said if said is not None else []).append
    with starveri.Testbed("demo", runtime="swarm", at_s=20, say=say) as net:
        yield net


def pings(net, count=10):
    return net.ping(SRC, DST, count, 0.02)


def problem(net):
    return net.status()["hosts"][1]["problem"]


def assert_hijacks_are_rejected(net):
    net.attack("hijack")
    assert {(r.entered_risk, r.accepted) for r in pings(net)} == {(True, False)}
    net.stop_attack()


@pytest.fixture(scope="class")
def said():
    return []


@pytest.fixture(scope="class")
def net(engines, said):
    with demo(said) as testbed:
        yield testbed


class TestOneNetwork:
    def test_honest_pings_are_accepted_and_true_to_the_model(self, net):
        results = net.ping("Madrid", "Dubai", 50, 0.02) + pings(net, 50)
        assert all({satellite < 40 for satellite in r.path} == {True, False} for r in results)
        assert len(replied(results)) == 100
        errors_ms = [result.rtt_ms - result.expected_rtt_ms for result in results]
        assert min(errors_ms) > -0.5 and statistics.median(errors_ms) <= 2
        hosts = net.status()["hosts"]
        assert [(host["name"], host["nodes"]) for host in hosts] == [("host-0", 45), ("host-1", 40)]
        assert all(0 < host["clock_error_ms"] < 2.5 for host in hosts)
        uptimes = [
            net.run(n, ["python3", "-c", "import time; print(time.monotonic())"]) for n in (1, 41)
        ]
        assert 1000 < float(uptimes[1].stdout) - float(uptimes[0].stdout) < 1030

    def test_a_link_shorter_than_the_way_between_its_hosts_is_a_warning(self, net, monkeypatch):
        assert not any("ms away" in warning for warning in net.health()["warnings"])
        monkeypatch.setitem(net.network.host._members.transit_us, (0, 1), 30_000)
        assert any("host-1, which is 30.00 ms away" in w for w in net.health()["warnings"])

    def test_attacks_are_rejected(self, net):
        assert_hijacks_are_rejected(net)
        net.attack("tamper-payload")  # its tap is on the link between the hosts
        results = pings(net)
        net.stop_attack()
        # The tap waits for the controller. If that stalls, the relay rejects the packet first.
        late = [r for r in results if r.verdict == "detour" and r.rejected_at != DST]
        assert {r.verdict for r in results if r not in late} == {"bad-source-mac"}

    def test_commands_work_on_either_host(self, net):
        assert "1460 bytes from" in net.run(60, ["ping", "-c1", "-s1452", "lisbon"]).stdout
        hops = net.run(SRC, ["traceroute", "-6", "-q1", "beijing"]).stdout.splitlines()[1:]
        assert [hop.split()[1] for hop in hops] == ["sat25", "sat33", "sat41", "sat42", "beijing"]
        data = os.urandom(3_000_000)
        with net.popen(
            60, ["sh", "-c", "cat; echo over >&2; exit 7"], stdin=-1, stdout=-1, stderr=-1
        ) as cat:
            assert (*cat.communicate(data), cat.returncode) == (data, b"over\n", 7)
        with net.popen(60, ["sh", "-c", "echo; sleep 60"], stdout=-1) as sleeper:
            sleeper.stdout.readline()
            sleeper.terminate()
            assert sleeper.wait(30) == -signal.SIGTERM
        assert net.iperf(SRC, DST, "--time", "1")["end"]["sum_received"]["bytes"] > 100_000
        assert min(net.link_traffic(33, 41)) > 50

    def test_a_port_of_the_host_and_a_capture_reach_the_second_host(self, net):
        serve = ["python3", "-um", "http.server", "--bind", "::", "-d", "/etc", "80"]
        with net.popen(60, serve, stdout=-1) as server, net.forward(41, 60, 80) as forward:
            server.stdout.readline()
            with Recording(net.command_line(60, tcpdump_command(None, 4))) as recording:
                url = f"http://127.0.0.1:{forward.port}/hosts"
                assert b" beijing\n" in subprocess.check_output(
                    ["curl", "-sS", "--noproxy", "*", url]
                )
                recording.copy_to(io.BytesIO())
            assert recording.packets == 4
            server.kill()

    def test_only_the_controller_s_key_commands_a_worker(self, net, engines, tmp_path):
        (worker,) = engines[1].docker("ps", "--quiet").split()
        keys = {"another run's": new_keys()[0]}
        keys["a worker's"] = engines[1].docker("exec", worker, "cat", "/run/secrets/key").encode()
        request = {"command": ["touch", "/owned"], "terminal": None, "ignored": [], "nice": 0}
        request = remote_command.frame(remote_command.COMMAND, json.dumps(request).encode())

        def answer(key, is_tls=True):
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
            if key:
                (tmp_path / "key").write_bytes(key)
                context.load_cert_chain(tmp_path / "key")
            try:
                plain = socket.create_connection((engines[1].address, 7953), 10)
                with context.wrap_socket(plain) if is_tls else plain as connection:
                    connection.sendall(request)
                    return connection.recv(100) if is_tls else connection.recv(100)[7:]  # an alert
            except (ssl.SSLError, ConnectionResetError, BrokenPipeError):
                return b""

        assert [answer(None, False), answer(None), *map(answer, keys.values())] == [b""] * 4
        assert "owned" not in engines[1].docker("exec", worker, "ls", "/")
        assert answer(Path(net.network.host._engine.key_path).read_bytes())
        listening = engines[1].run("ss", "-Hlnt", "sport = 7953").split()
        assert listening[3::5] == [f"{engines[1].address}:7953"]

    @pytest.mark.parametrize("kind", ["step", "drift"])
    def test_a_clock_that_goes_wrong_lets_no_hijack_through(self, net, said, monkeypatch, kind):
        """No process can set a monotonic clock, so the readings are falsified. The controller then
        believes them, and the second host really has the wrong time: worse than a true step."""
        offset, began_s = net.network.host._remotes[1].offset, time.monotonic()
        note = offset.note

        def falsified(asked_us, its_us, answered_us):
            elapsed_s = time.monotonic() - began_s
            skew_us = 60_000 * (elapsed_s > 0.5) if kind == "step" else min(elapsed_s, 1.5) * 40_000
            note(asked_us, its_us + round(skew_us), answered_us)

        net.attack("hijack")
        said.clear()
        with monkeypatch.context() as patch:
            patch.setattr(offset, "note", falsified)
            results = net.ping(SRC, DST, 100, 0.02)
            assert "host-1 is out of service: its clock may be" in said[0]
            eventually(lambda: not problem(net) and net.plan(SRC, DST).path[-1] == 42)
            assert_hijacks_are_rejected(net)
        assert not any(result.accepted and result.entered_risk for result in results)
        eventually(lambda: problem(net))
        eventually(lambda: not problem(net) and net.plan(SRC, DST).path[-1] == 42)
        assert len(replied(pings(net))) == 10

    @pytest.mark.parametrize("fault", ["killed", "cut off"])
    def test_a_lost_host_is_planned_around_and_joins_again(self, net, said, engines, fault):
        said.clear()
        if fault == "killed":
            engines[1].docker("kill", engines[1].docker("ps", "--quiet").strip())
        else:
            engines[1].run("ip", "link", "set", "wire", "down")
        try:
            eventually(
                lambda: len(net.step_state(net.network.current_step)["failed_satellites"]) == 40
            )
            assert "host-1 is out of service: its worker's connection" in said[0]
            assert max(net.plan(SRC, DST).path, default=0) < 40
            if fault == "cut off":
                assert len(replied(net.ping(SRC, "Mumbai", 5, 0.02))) == 5
                with pytest.raises(starveri.StarVeriError, match="host-1 is out of service"):
                    net.run(60, ["true"])
        finally:
            engines[1].run("ip", "link", "set", "wire", "up")
        eventually(lambda: not problem(net) and net.plan(SRC, DST).path[-1:] == (42,))
        assert len(replied(pings(net))) == 10
        assert any("host-1 is out of service" in warning for warning in net.health()["warnings"])
        assert_hijacks_are_rejected(net)


def test_on_links_with_every_property_no_attack_succeeds_and_no_packet_is_seen_early(engines):
    with starveri.Testbed(rough_links.rough_demo(), runtime="swarm", at_s=20) as net:
        assert {satellite < 40 for satellite in net.plan(SRC, DST).path} == {True, False}
        rough_links.assert_no_capture_sees_a_packet_early(net, SRC, DST)
        assert len(rough_links.assert_no_attack_succeeds(net, SRC, DST)) >= 12
        listen, send = (["python3", "-c", FRAME.format(*each)] for each in ((33, 0), (41, 1)))
        with net.popen(41, listen, stdout=-1) as listener:
            listener.stdout.readline()
            net.run(33, send)
            assert listener.stdout.read() == b"09002b0000050253000000018847\n"
    eventually(lambda: not leftovers(engines))


def test_ospf_converges_across_hosts(engines):
    scenario = replace(starveri.load_scenario(TOY), routing=Routing())
    with starveri.Testbed(scenario, runtime="swarm") as net:
        assert replied(net.ping(0, 11, 2, 0.02)) and replied(net.ping("Lisbon", "Sydney", 2, 0.02))
    eventually(lambda: not leftovers(engines))


def test_a_killed_controller_leaves_nothing(engines, run_folder):
    command = [sys.executable, "-m", "starveri"]
    with subprocess.Popen([*command, "up", TOY, "--runtime", "swarm"], stdout=-1, text=True) as up:
        assert "in swarm" in up.stdout.readline()
        shown = subprocess.check_output([*command, "status"], text=True)
        assert "host host-1: " in shown and leftovers(engines)
        up.kill()
    eventually(lambda: not leftovers(engines))
    assert not list(Path("/tmp").glob("starveri-key-*"))


def test_what_a_host_lacks_is_named(engines, monkeypatch):
    engines[0].docker("tag", os.environ.get("STARVERI_NODE_IMAGE", IMAGE), "only-here:1")
    with monkeypatch.context() as patch:
        patch.setenv("STARVERI_NODE_IMAGE", "only-here:1")
        with (
            pytest.raises(starveri.StarVeriError, match="host-1 lacks the image only-here:1"),
            demo(),
        ):
            pass
    monkeypatch.setattr(membership, "code_version", lambda: "older")
    with pytest.raises(starveri.StarVeriError, match="worker on host-0 has other code"), demo():
        pass
    eventually(lambda: not leftovers(engines))


@pytest.mark.parametrize(
    ("protocol", "words"),
    [("tcp", "host-1 runs, but .* TCP port 7953"), ("udp", "host-0 to host-1 on UDP port 7953")],
)
def test_a_closed_port_is_named(engines, monkeypatch, protocol, words):
    if protocol == "tcp":
        monkeypatch.setattr("starveri.emulation.cluster.swarm._PORT_PATIENCE_S", 0)
        monkeypatch.setattr(
            Swarm, "check", lambda own, m, check=Swarm.check: m.name == "host-0" or check(own, m)
        )
    rule = "ipproto", protocol, "sport", "7953", "blackhole"
    engines[1].run("ip", "rule", "add", *rule)
    try:
        with pytest.raises(starveri.StarVeriError, match=words), demo():
            pass
    finally:
        engines[1].run("ip", "rule", "delete", *rule)
    eventually(lambda: not leftovers(engines))


def test_a_way_that_loses_large_packets_is_told_from_one_that_does_not(engines):
    with open(engines[1].network_path) as far, namespace.inside(far.fileno()):  # noqa: PTH123
        echo = transit.Echo(engines[1].address, 7954)
    with closing(echo):
        assert transit.measure(engines[1].address, 7954).takes_full_packets
        engines[1].run("ip", "link", "set", "wire", "mtu", "1300")
        try:
            delay_us, takes_full_packets = transit.measure(engines[1].address, 7954)
        finally:
            engines[1].run("ip", "link", "set", "wire", "mtu", "1500")
    assert delay_us > 0 and not takes_full_packets
