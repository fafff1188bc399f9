"""Full links, traffic that a scenario asks for, and which data plane carries it."""

import json
import os
import random
import socket
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace

import pytest

from starveri import Testbed, load_scenario
from starveri.emulation.host import preflight
from starveri.emulation.telemetry.results_file import read_results
from starveri_agent.core.library import FLAGS_VARIABLE
from tests.emulation.conftest import FALLBACK
from tests.emulation.watching import TOY, burst, open_socket

pytestmark = pytest.mark.live
SRC, DST = "Lisbon", "Mumbai"


def assert_dropped_early(totals, data_plane):
    """A full buffer leaves a leg 1 ms, and only the fast path makes up for a later timer."""
    assert totals["accepted"] > 100 and totals["rejected"].keys() <= {"link-full", "congested"}
    most_late = totals["accepted"] / 10 if data_plane == FALLBACK else 0
    assert totals["rejected"].get("congested", 0) <= most_late, totals


@pytest.mark.alone
@pytest.mark.parametrize(
    "options", [("-u", "-b", "4M", "-l", "1000"), ("-C", "cubic", "-l", "8K")], ids=["udp", "tcp"]
)
def test_a_link_that_is_offered_twice_its_rate_delivers_and_accuses_nobody(data_plane, options):
    scenario = load_scenario("demo")
    if data_plane == FALLBACK and "-u" not in options:
        # There each stall of the machine rejects a packet, and TCP's rate would measure those.
        scenario = replace(scenario, risk_areas=())
    with Testbed(scenario, runtime="namespaces", at_s=30, **data_plane) as net:
        net.set_link(*net.plan(SRC, DST).path[1:3], bandwidth_mbps=2)
        with net.start_ping(SRC, DST, 30, 0.2) as ping:
            report = net.iperf(SRC, DST, "-t", "8", *options)
            assert any(
                result.rtt_ms > result.expected_rtt_ms + 20 for result in ping if result.rtt_ms
            )
        status = net.status()
    assert 1.7e6 <= report["end"]["sum_received"]["bits_per_second"] <= 2e6
    assert_dropped_early(status["flows"][0]["there"], data_plane)
    assert not any("off the model" in warning for warning in status["health"]["warnings"])


@pytest.mark.alone
def test_flows_that_share_a_full_link_are_dropped_early_and_never_late(data_plane):
    with Testbed("demo", runtime="namespaces", at_s=30, **data_plane) as net:
        near, path = "38.9,-9.2", net.plan(SRC, DST).path
        assert net.plan(near, DST).path == path
        net.set_link(*path[1:3], bandwidth_mbps=2)
        with ExitStack() as opened:
            sink, *senders = (
                opened.enter_context(open_socket(net, end, socket.SOCK_DGRAM))
                for end in (DST, SRC, near)
            )
            sink.bind((net.address(DST), 9))
            draw = random.Random(0)
            for _ in range(1500):  # twice the link's rate between them
                draw.choice(senders).sendto(bytes(1000), sink.getsockname())
                time.sleep(0.002)
        status = net.status()
    totals = [flow["there"] for flow in status["flows"] if flow["path"] == [*path]]
    assert status["health"]["links"]["buffer_drops"] > 50
    # A buffer that drops at its tail is not fair: one paced flow can keep the other out.
    accepted = sum(of_flow["accepted"] for of_flow in totals)
    rejected = sum((Counter(of_flow["rejected"]) for of_flow in totals), Counter())
    assert len(totals) == 2 and accepted > 500
    assert_dropped_early({"accepted": accepted, "rejected": rejected}, data_plane)


def test_a_leg_that_its_own_link_makes_slow_is_congested_and_a_hijack_is_still_a_detour():
    with Testbed("demo", runtime="namespaces", at_s=30) as net:
        link = net.plan(SRC, DST).path[1:3]
        net.set_link(*link, bandwidth_mbps=0.2)  # a probe is quick, and a large packet is not
        assert {r.verdict for r in net.ping(SRC, DST, 3, 0.3, size_bytes=1400)} == {"congested"}
        for segment in net.plan(SRC, DST).segments:
            net.set_link(*segment.path[:2], bandwidth_mbps=10)
        net.set_link(*link, bandwidth_mbps=10)
        net.attack("hijack")
        time.sleep(1)  # for which a link counts as queueing
        assert {result.verdict for result in net.ping(SRC, DST, 3, 0.1)} == {"detour"}


@pytest.mark.alone
@pytest.mark.parametrize("links", ["ebpf", "delay-line"])
@pytest.mark.parametrize(("buffer_ms", "data_bytes"), [(40, 138), (400, 138), (400, 938), (0, 938)])
def test_a_buffer_holds_its_time_s_worth_of_bytes(links, buffer_ms, data_bytes):
    with Testbed(TOY, runtime="namespaces", links=links) as net:
        net.set_link(5, 6, bandwidth_mbps=0.4, buffer_ms=buffer_ms)
        arrived, sending_ms = burst(net, 5, 6, data_bytes)
    holds_bytes, frame_bytes = max(buffer_ms * 50, 1814), data_bytes + 62
    assert holds_bytes // frame_bytes <= arrived <= (holds_bytes + sending_ms * 50) / frame_bytes


TRAFFIC = """
[[flows]]
src = "Sydney"
dst = "Lisbon"
traffic = [
    { kind = "udp", rate_mbps = 2, start_s = 1, end_s = 4 },
    { kind = "tcp", rate_mbps = 3, start_s = 7, end_s = 11 },
    { kind = "ping", rate_pps = 10, start_s = 14, end_s = 16 },
]
"""


def test_run_plays_a_flow_s_traffic_and_reports_it_everywhere(starveri, run_folder, tmp_path):
    (tmp_path / "s.toml").write_text(TOY.read_text() + TRAFFIC)
    options = ["--runtime", "namespaces", "-c", 1, "--output", tmp_path / "out", "--json"]
    done = starveri("run", tmp_path / "s.toml", *options, "--html", tmp_path / "out.html")
    assert done.returncode == 0, done.stderr
    idle, flow = json.loads(done.stdout)["flows"]
    udp, tcp, ping = flow["traffic"]
    assert idle["traffic"] == []
    assert [each["start_s"] for each in flow["traffic"]] == pytest.approx([1, 7, 14], abs=0.5)
    assert 1.6 < udp["goodput_mbps"] <= 2.05 and udp["loss_percent"] < 5 and udp["accepted"] > 700
    assert 2 < tcp["goodput_mbps"] < 3.3 and tcp["rtt_ms"] > flow["expected_rtt_ms"][0] - 1
    assert ping["sent"] >= 20 and ping["loss_percent"] <= 10
    assert ping["goodput_mbps"] == pytest.approx(10 * 56 * 8e-6, rel=0.11)
    for each in flow["traffic"]:
        assert each["delay_ms"] == pytest.approx(flow["expected_rtt_ms"][0] / 2, abs=2)
    lines = [line for line in read_results(tmp_path / "out") if line.pop("kind") == "traffic"]
    assert lines == flow["traffic"]


def test_traffic_that_an_attack_stops_is_reported_and_counted(starveri, run_folder, tmp_path):
    traffic = '[[flows]]\nsrc = "Sydney"\ndst = "Lisbon"\ntraffic = { kind = "tcp", end_s = 2 }\n'
    (tmp_path / "s.toml").write_text(TOY.read_text() + traffic)
    done = starveri(
        "run", tmp_path / "s.toml", "--runtime", "namespaces", "-c", 1, "--attack", "hijack"
    )
    assert done.returncode == 0, done.stderr
    line = done.stdout.splitlines()[-1]
    assert (
        "tcp from" in line
        and "iperf3 failed" in line
        and " 0 accepted" in line
        and "detour" in line
    )


def test_bulk_traffic_that_entered_risk_and_was_accepted_counts_as_missed():
    with Testbed(load_scenario("demo", threshold="paper"), runtime="namespaces") as net:
        net.attack("hijack")
        net.iperf(SRC, DST, "-t", "1", "-u", "-b", "2M")
        there = net.status()["flows"][0]["there"]
    assert there["missed"] == there["accepted"] > 100


def test_the_fast_path_is_the_default_and_leaves_the_agents_time_in():
    with Testbed(TOY, runtime="namespaces") as net:
        facts = net.status()
    assert facts["links"] == ("ebpf" if preflight._no_netem() else "netem")
    assert (facts["datapath"], facts["absorb_processing"]) == ("compiled", False)
    with Testbed(TOY, runtime="namespaces", links="ebpf", absorb_processing=True) as net:
        assert net.facts()["absorb_processing"] and net.ping("Lisbon", "Sydney", 1)[0].accepted


def test_a_core_that_cannot_be_built_is_said_aloud_and_refused_if_asked_for(starveri, run_folder):
    env = os.environ | {FLAGS_VARIABLE: "-include openssl/missing.h"}
    options = [
        "run",
        TOY,
        "--runtime",
        "namespaces",
        "--links",
        "ebpf",
        "-c",
        2,
        "-i",
        0.1,
        "--json",
    ]
    done = starveri(*options, env=env)
    assert done.stderr.count("agents fall back to Python") == 1 and "libssl-dev" in done.stderr
    report = json.loads(done.stdout)
    assert (report["datapath"], report["absorb_processing"]) == ("python", True)
    assert report["flows"][0]["rtt_ms"]
    asked = starveri(*options, "--datapath", "compiled", env=env)
    assert asked.returncode == 1 and "openssl/missing.h" in asked.stderr
    assert "absent  the compiled core" in starveri("doctor", env=env).stdout


def test_links_without_netem_or_ebpf_fall_back_aloud(monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "vax")
    monkeypatch.setattr(preflight, "_no_netem", lambda: "it has none")
    said = []
    with Testbed(TOY, runtime="namespaces", say=said.append) as net:
        assert net.facts()["links"] == "delay-line"
    assert "links fall back to the delay line" in said[0]
