"""The controller's work and bytes for each step, on one and two engines of a Swarm.

    python -m benchmarks.hosts

The baseline is the same network without workers, whose process also does the kernel's part.
"""

import os
import statistics
import time
from dataclasses import replace
from pathlib import Path

from scripts.two_engines import IMAGE, two_engines
from starveri import Testbed, load_scenario
from starveri_agent import namespace

PLANES, STEPS = (18, 72), 15


def measure(scenario, runtime):
    with Testbed(scenario, runtime=runtime) as net:
        results = net.ping("Lisbon", "Mumbai", 50, 0.02)
        before, cpu_s = net.facts()["hosts"], time.process_time()
        time.sleep(STEPS * scenario.step_s)
        after, cpu_ms = net.facts()["hosts"], 1000 * (time.process_time() - cpu_s) / STEPS
        step_ms = net.health()["step_work_ms"]["median"]
    sent, received = (
        sum(b[key] - a[key] for a, b in zip(before, after, strict=True)) / STEPS / 1000
        for key in ("sent_bytes", "received_bytes")
    )
    errors_ms = [abs(r.rtt_ms - r.expected_rtt_ms) for r in results if r.rtt_ms]
    print(
        f"{scenario.satellite_count} satellites, {runtime}, {len(after)} hosts: up after"
        f" {net.startup_s:.1f} s; a step takes {step_ms:.1f} ms, {cpu_ms:.1f} ms of processor,"
        f" sends {sent:.1f} kB and gets {received:.1f} kB; {len(errors_ms)} of 50 pings,"
        f" median error {statistics.median(errors_ms or [float('nan')]):.2f} ms; clocks within"
        f" {max(host['clock_error_ms'] for host in after):.2f} ms",
        flush=True,
    )
    return cpu_ms


def main(manager):
    first_shell = load_scenario("starlink-egypt")
    shells = [replace(first_shell.shells[0], planes=planes) for planes in PLANES]
    scenarios = [replace(first_shell, shells=(shell,)) for shell in shells]
    alone_ms = [measure(scenario, "namespaces") for scenario in scenarios]
    for availability in ("active", "pause"):
        manager.docker("node", "update", f"--availability={availability}", "host-1")
        for scenario, baseline_ms in zip(scenarios, alone_ms, strict=True):
            print(
                f"  {measure(scenario, 'swarm') / baseline_ms:.2f} times the baseline's processor"
            )


if __name__ == "__main__":
    with two_engines(os.environ.get("STARVERI_NODE_IMAGE", IMAGE)) as (first, _):
        os.environ["DOCKER_HOST"] = first.url
        with Path(first.network_path).open() as own, namespace.inside(own.fileno()):
            main(first)
