"""netem, and our netlink and nftables messages, on Debian's own kernel. One boot serves all."""

import json
import math
import os
import shutil
import statistics
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest
from skyfield.api import wgs84

import starveri
from starveri_agent.core.binding import core
from tests.emulation.conformance.judge import failures, table
from tests.emulation.host import channels
from tests.emulation.host.netem import guest, machine
from tests.emulation.host.test_channels import Checks, lost_share
from tests.system import is_debian

pytestmark = pytest.mark.timeout(1200)  # not `live`: only the guest needs root

GUEST = "tests.emulation.host.netem.guest"
SCENARIO = Path(__file__).with_name("wide-margins.toml")
LIGHT_KM_PER_S = 299_792.458
NO_LIMIT_BYTES_PER_S = 10**12


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    give_up = pytest.fail if os.environ.get("CI") and is_debian() else pytest.skip
    if missing := [package for tool, package in machine.TOOLS.items() if not shutil.which(tool)]:
        give_up(f"needs these Debian packages: {' '.join(missing)}")
    if not (package := machine.kernel_package()):
        give_up("apt knows no linux-image-amd64: this needs Debian, after `apt-get update`")
    # The guest cannot keep what it compiles, and compiles slowly.
    warm_up = f"import {GUEST}, starveri.emulation.host.local, starveri_agent.agent"
    core()  # which it cannot build either
    subprocess.run([sys.executable, "-c", warm_up], cwd=machine.CHECKOUT, check=True)
    kernel, folder = machine.unpacked_kernel(package), tmp_path_factory.mktemp("guest")
    return json.loads(machine.run_module(kernel, GUEST, folder, timeout_s=900))


def path_queues(step):
    """The queue of each direction of each link on the flow's path."""
    hops = list(pairwise(step["nodes"]))
    return {(a, b): step["queues"][str(a)][str(b)] for hop in hops for a, b in (hop, hop[::-1])}


def delay_s(queue):
    return queue["options"]["delay"]["delay"]


def quality(queue):
    """Bytes a second, and the share that is lost."""
    options = queue["options"]
    return options["rate"]["rate"], options.get("loss-random", {"loss": 0})["loss"]


def test_netem_is_chosen_unasked_for_containers_and_ebpf_for_namespaces(seen):
    assert seen["unasked"] == {"docker": "netem", "namespaces": "ebpf"}
    assert seen["links"] == "netem"


@pytest.mark.parametrize("when", ["first step", "later step"])
def test_the_kernels_delays_are_the_distances_at_the_speed_of_light(seen, when):
    step, scenario = seen[when], starveri.load_scenario(SCENARIO)
    positions_km = [*starveri.snapshot(scenario, step["time_s"]).position_km]
    positions_km += [wgs84.latlon(p.lat_deg, p.lon_deg).itrs_xyz.km for p in scenario.places]
    on_path = path_queues(step)
    assert len(on_path) >= 8
    for node, queues in step["queues"].items():
        for neighbour, queue in queues.items():
            a, b = int(node), int(neighbour)
            model_s = math.dist(positions_km[a], positions_km[b]) / LIGHT_KM_PER_S
            # Both we and tc round to a microsecond. An unused link may be slower by ten.
            most_s = 2e-6 if (a, b) in on_path else 12e-6
            assert queue["kind"] == "netem"
            assert -2e-6 <= delay_s(queue) - model_s <= most_s


def test_delays_change_while_their_queues_count_on(seen):
    first, later = path_queues(seen["first step"]), path_queues(seen["later step"])
    changed = [link for link in first if abs(delay_s(later[link]) - delay_s(first[link])) > 5e-6]
    assert len(changed) >= 4
    replies = sum(ping["rtt_ms"] is not None for ping in seen["honest again"])
    for link in changed:
        # The last pings took more than a step, so a queue made anew each step would have fewer.
        assert later[link]["packets"] >= first[link]["packets"] + replies > replies
        assert later[link]["drops"] == 0


def test_bandwidth_and_loss_come_from_the_scenario(seen):
    assert [*map(quality, seen["from the scenario"]["queues"])] == [(1_250_000, 0.05)] * 2
    step = seen["first step"]
    ground = {step["nodes"][0], step["nodes"][-1]}
    for link, queue in path_queues(step).items():
        assert quality(queue) == (6_250_000 if ground & {*link} else NO_LIMIT_BYTES_PER_S, 0)


@pytest.mark.parametrize(
    ("change", "bytes_per_s", "loss"),
    [
        ("slow", 12_500, 0),
        ("very fast", 12_500_000_000, 0),  # past 32 bits
        ("lossy", 12_500_000_000, 1),
        ("back to zero", NO_LIMIT_BYTES_PER_S, 0),
        ("failed", NO_LIMIT_BYTES_PER_S, 1),
        ("recovered", NO_LIMIT_BYTES_PER_S, 0),
    ],
)
def test_a_change_while_running_reaches_the_kernel_and_the_packets(seen, change, bytes_per_s, loss):
    queues, rtts_ms = seen[change]["queues"], seen[change]["rtts_ms"]
    assert [*map(quality, queues)] == [(bytes_per_s, loss)] * 2
    assert len(rtts_ms) == (0 if loss else 3)
    if not loss:
        expected_ms = 2000 * (delay_s(queues[0]) + 1250 / bytes_per_s)
        assert expected_ms - 1 <= min(rtts_ms) <= expected_ms + 80


def test_jitter_adds_an_exponential_wait_each_way_and_never_takes_any_off(seen):
    least_ms = 2000 * delay_s(seen["jitter"]["queues"][0])
    waits_ms = [rtt_ms - least_ms for rtt_ms in seen["jitter"]["rtts_ms"]]
    # Two waits of 50 ms have a deviation of 71, so the mean of 60 has one of 9.
    assert len(waits_ms) >= 58 and min(waits_ms) > -1
    assert 65 < statistics.fmean(waits_ms) < 160 and 35 < statistics.stdev(waits_ms) < 140
    assert [queue["options"]["delay"]["jitter"] for queue in seen["no jitter"]["queues"]] == [0, 0]


@pytest.mark.parametrize(("buffer_ms", "data_bytes"), guest.BURSTS)
def test_a_buffer_holds_its_time_s_worth_of_bytes_as_in_the_delay_line(seen, buffer_ms, data_bytes):
    arrived, sending_ms = seen[f"burst {buffer_ms} {data_bytes}"]
    holds_bytes, frame_bytes = buffer_ms * 50, data_bytes + 62
    assert holds_bytes // frame_bytes <= arrived <= (holds_bytes + sending_ms * 50) / frame_bytes
    assert seen["after the bursts"][0] == 300


def test_ebpf_gives_the_times_and_verdicts_that_netem_does(seen):
    errors_ms = {}
    for links, run in seen["both"].items():
        assert run["datapath"] == "compiled"
        assert {(ping["verdict"], ping["risk_satellite"]) for ping in run["hijack"]} == {
            ("detour", 2)
        }
        errors_ms[links] = [ping["rtt_ms"] - ping["expected_rtt_ms"] for ping in run["honest"]]
    print({links: (min(e), statistics.median(e)) for links, e in errors_ms.items()})
    # netem has a timer for each link, and each fires a little late.
    assert -0.1 < min(errors_ms["ebpf"]) <= min(errors_ms["netem"]) < 15
    assert statistics.median(errors_ms["ebpf"]) < 2
    by_leg = (
        zip(*(p["legs_ms"] for p in run["honest"]), strict=True) for run in seen["both"].values()
    )
    for netem_ms, ebpf_ms in zip(*by_leg, strict=True):
        assert -0.1 < min(netem_ms) - min(ebpf_ms) < 5


def test_ground_links_follow_a_trace(seen):
    by_second = [], []
    for ping in seen["trace"]["pings"]:
        sent_s = ping["time_s"] and ping["time_s"] - sum(ping["legs_ms"]) / 1000
        if ping["verdict"] == "accepted" and 0.35 < sent_s % 1 < 0.95:
            by_second[int(sent_s) % 2].append(ping["uplink_ms"] - seen["trace"]["uplink_ms"])
    calm_ms, spike_ms = map(statistics.median, by_second)
    assert -1 < calm_ms < 60 and 299 < spike_ms < 360


@pytest.mark.parametrize("when", ["honest", "honest again"])
def test_honest_pings_pass_in_the_models_time(seen, when):
    replied = [ping for ping in seen[when] if ping["rtt_ms"] is not None]
    assert len(replied) >= len(seen[when]) / 2
    assert all(ping["relays"] and ping["risk_satellite"] is None for ping in replied)
    assert -1 < min(ping["rtt_ms"] - ping["expected_rtt_ms"] for ping in replied) < 40


def test_hijacked_pings_cross_a_risk_satellite_and_are_rejected(seen):
    assert {(ping["verdict"], ping["risk_satellite"]) for ping in seen["hijack"]} == {("detour", 2)}


def test_a_tap_works_on_this_kernel(seen):
    verdicts = [ping["verdict"] for ping in seen["tamper-payload"]]
    assert "bad-source-mac" in verdicts and "accepted" not in verdicts


def test_the_drop_counters_can_be_read_on_this_kernel(seen):
    assert (seen["health"]["queue_drops"], seen["health"]["no_agent_drops"]) == (0, 0)


def test_the_command_runs_with_netem_asked_for(seen):
    assert seen["run"]["links"] == "netem"
    assert seen["run"]["flows"][0]["rtt_ms"]


def test_netem_behaves_as_tbf_and_theory_do(seen):
    print(table([seen["conformance"]]))
    wrong = failures(seen["conformance"])
    assert not wrong, "\n".join(wrong)


def test_a_policer_is_changed_in_place_and_so_counts_on(seen):
    first, second = seen["policer"]
    assert "rate 1Mbit" in first and " 3 pkt" in first
    assert "rate 2Mbit" in second and " 6 pkt" in second and "total acts 1" in second


def test_a_pause_in_a_trace_holds_packets_until_the_link_gets_a_steady_rate(seen):
    assert seen["trace given up"] == [0, True, 4]


class TestChannels(Checks):
    """And some sharper checks, as no stall of the host reaches the guest's clock."""

    @pytest.fixture
    def observed(self, seen):
        return seen["channels"]

    def test_each_second_delivers_what_its_bandwidth_trace_does(self, observed):
        seconds = [us // 10**6 for _, us in observed["bandwidth"]["arrived_us"]]
        for second, expected in enumerate(channels.OPPORTUNITIES):
            # A pause lets out the one packet that the token bucket has in hand.
            assert seconds.count(second) == pytest.approx(expected, rel=0.05, abs=2)

    def test_an_outage_begins_and_ends_on_time(self, observed):
        (from_ms, until_ms), stream = channels.OUTAGE_MS, observed["outage"]
        assert lost_share(stream, lambda ms: from_ms + 30 < ms < until_ms - 1) == 1
        assert lost_share(stream, lambda ms: not from_ms - 1 < ms < until_ms + 30) == 0

    def test_health_counts_the_changes_that_traces_needed(self, observed):
        health = observed["health"]
        assert health["trace_changes"] > 400 and health["late_trace_changes"] < 100
