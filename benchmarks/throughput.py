"""Verified TCP against bare forwarding, and pings at a high rate, over 30 satellites or more.

    python -m benchmarks.throughput [tcp] [pings]

All with the default planner and threshold, and with the agents' time left in.
"""

import json
import os
import statistics
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from benchmarks.live import long_path, verdict
from starveri.emulation.host.kernel import routing
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.testbed import Testbed
from starveri.emulation.traffic.ping import follow
from starveri_agent import namespace
from starveri_agent.protocol.addresses import address_text, node_address

ROUNDS, SECONDS, WARM_UP_S = 5, 8, 3
IPERF = ["--congestion", "cubic", "--time", str(SECONDS), "--omit", str(WARM_UP_S)]
PINGS, PINGS_PER_S = 56, 40  # processes, and what each is asked for; it sends a little less


def mbps(report):
    return report["end"]["sum_received"]["bits_per_second"] / 1e6


def bare_mbps(links):
    """Over a chain of namespaces with no delay, rule or agent, a packet at a time."""
    with ExitStack() as held:
        stacks = [held.enter_context(closing(Stack(namespace.create()))) for _ in range(links + 1)]
        ends = node_address(0), node_address(links)
        for node, stack in enumerate(stacks):
            with stack.entered():
                Path("/proc/sys/net/ipv6/conf/all/forwarding").write_text("1")
                Path("/proc/sys/net/ipv6/conf/default/addr_gen_mode").write_text("1")
            stack.routing.request(
                "start", routing.loopback_up(), routing.new_address(node_address(node))
            )
        for a, b in pairwise(stacks):
            veth = routing.new_veth(200, 100, "on", "back", b.namespace_fd, 1500)
            a.routing.request("link", veth)
            b.routing.request("start", routing.link_up(100), routing.route(ends[0], 100))
            a.routing.request("route", routing.route(ends[1], 200))
        src, dst = (["nsenter", f"--net={stack.path}"] for stack in (stacks[0], stacks[-1]))
        for end, name in ((src, "on"), (dst, "back")):
            subprocess.run([*end, "ip", "link", "set", name, "gso_max_segs", "1"], check=True)
        serve = [*dst, "iperf3", "--server", "--one-off", "--forceflush"]
        with subprocess.Popen(serve, stdout=subprocess.PIPE) as server:
            server.stdout.readline()
            client = [*src, "iperf3", "--json", "--client", address_text(ends[1]), *IPERF]
            report = json.loads(subprocess.run(client, capture_output=True, check=True).stdout)
            server.stdout.read()
    return mbps(report)


def emulated(scenario, at_s, plan, encrypt, scheme):
    scenario = replace(scenario, verification=replace(scenario.verification, encrypt=encrypt))
    with Testbed(
        scenario, runtime="namespaces", at_s=at_s, absorb_processing=False, scheme=scheme
    ) as net:
        report = net.iperf(plan.flow.src, plan.flow.dst, *IPERF)
        assert net.plan(plan.flow.src, plan.flow.dst).path == plan.path
        status = net.status()
    return mbps(report), status


def tcp():
    for relays in (0, 2):
        tcp_over(long_path(SECONDS + WARM_UP_S + 6, relays))


def tcp_over(steady):
    rounds = {"bare": [], "verified": [], "with encrypt": [], "unverified": []}
    for _ in range(ROUNDS):
        rounds["bare"].append(bare_mbps(len(steady.plan.path) + 1))
        for name in [*rounds][1:]:
            scheme = "unverified" if name == "unverified" else "starveri"
            rate, status = emulated(*steady, name == "with encrypt", scheme)
            rounds[name].append(rate)
            if rejected := {
                **status["flows"][0]["there"]["rejected"],
                **status["flows"][0]["back"]["rejected"],
            }:
                print(f"{name}: rejected {rejected}")
    print(
        f"{len(steady.plan.path)} satellites, {len(steady.plan.relays)} relays, {status['links']},"
        f" {status['datapath']}, {len(os.sched_getaffinity(0))} cores"
    )
    ratios = {
        n: statistics.median(r) / statistics.median(rounds["bare"]) for n, r in rounds.items()
    }
    for name, rates in rounds.items():
        print(f"{name:13} {ratios[name]:.2f}  Mbit/s: {', '.join(f'{rate:.0f}' for rate in rates)}")
    print(verdict(ratios["verified"] >= 1.5))


def pings():
    scenario, at_s, plan = long_path(hold_s=2 * SECONDS + 12)
    with Testbed(scenario, runtime="namespaces", at_s=at_s, absorb_processing=False) as net:

        def send():
            with ExitStack() as running:
                load = plan.flow.src, plan.flow.dst, SECONDS * PINGS_PER_S, 1 / PINGS_PER_S
                started = [running.enter_context(net.start_ping(*load)) for _ in range(PINGS)]
                return [result for results in follow(started, 0.2) for result in results]

        honest = send()
        net.attack("hijack")
        hijacked = send()
    replied = [result for result in honest if result.rtt_ms is not None]
    times_s = sorted(result.time_s for result in replied)
    rate = 0.8 * len(times_s) / (times_s[len(times_s) * 9 // 10] - times_s[len(times_s) // 10])
    errors_ms = sorted(result.rtt_ms - result.expected_rtt_ms for result in replied)
    median_ms, accepted = statistics.median(map(abs, errors_ms)), sum(r.accepted for r in hijacked)
    is_fast = rate >= 2000 and median_ms <= 1
    print(
        f"{len(plan.path)} satellites, {len(plan.relays)} relays, {rate:.0f} pings a second:"
        f" {len(replied)} of {len(honest)} answered; error: least {errors_ms[0]:.2f} ms, median"
        f" {median_ms:.2f}, 99th percentile {errors_ms[len(errors_ms) * 99 // 100]:.2f}."
        f" Hijacked: {accepted} of {len(hijacked)} accepted,"
        f" {sum(r.entered_risk for r in hijacked)} seen on a risk satellite,"
        f" {dict(Counter(result.verdict for result in hijacked))};"
        f" {verdict(is_fast and len(replied) >= 0.999 * len(honest) and not accepted)}"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["tcp", "pings"]:
        {"tcp": tcp, "pings": pings}[part]()
