"""Compare cubic and BBR between two terminals that replay traces, across handovers. Needs root.

    python examples/cubic_and_bbr.py --delay-trace pings.txt --bandwidth-trace mahimahi.txt

Each algorithm gets a network of its own, so both meet the same satellites and the same traces.
"""

import argparse
import inspect
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from starveri import Scenario, StarVeriError, Testbed, load_scenario, plan
from starveri.emulation.host.backends import LinksName

Run = dict[str, Any]
SERVER, CLIENT = "Warsaw", "Munich"
COLOURS = {"cubic": "#0072B2", "bbr": "#D55E00"}
START_S, SAMPLE_S = 2, 0.1
SCENARIO = """
[[shells]]
planes = 20
satellites_per_plane = 16
altitude_km = 550
inclination_deg = 53

[ground]
min_elevation_deg = 10
handover_outage_s = 0.1

[verification]
ground_links = "untimed"   # measured traces have spikes that no limit has room for

[links]
ground = {{ delay_trace = {delay} }}
downlink = {{ bandwidth_trace = {bandwidth} }}

[[flows]]
src = "{server}"
dst = "{client}"
"""


def receive() -> None:
    """Runs on the client's node."""
    import socket

    with socket.create_server(("", 5000), family=socket.AF_INET6) as listener:
        print(flush=True)
        connection, _ = listener.accept()
        while connection.recv(1 << 20):
            pass


def send(address: str, algorithm: str, start_s: float, seconds: float, sample_s: float) -> None:
    """Runs on the server's node. Prints the time, the bytes delivered and the round trip in ms."""
    import socket
    import struct
    import time
    from contextlib import suppress

    connection = socket.socket(socket.AF_INET6)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, algorithm.encode())
    time.sleep(max(start_s - time.monotonic(), 0))
    connection.settimeout(30)
    connection.connect((address, 5000))
    connection.settimeout(sample_s / 10)
    for sample in range(1, round(seconds / sample_s) + 1):
        while time.monotonic() < start_s + sample * sample_s:
            with suppress(TimeoutError):
                connection.send(bytes(1 << 16))
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 196)
        segment_bytes, rtt_us, delivered = struct.unpack("16x I 48x I 120x I", info)  # tcp_info
        print(time.monotonic(), delivered * segment_bytes, rtt_us / 1000)


def as_command(function: Callable[..., None], *arguments: object) -> list[str]:
    return [sys.executable, "-c", f"{inspect.getsource(function)}{function.__name__}(*{arguments})"]


def run(scenario: Scenario, algorithm: str, seconds: int, links: LinksName | None) -> Run:
    with Testbed(scenario, runtime="namespaces", links=links) as net:
        zero_s = time.monotonic() - net.time_s
        ready = net.popen(CLIENT, as_command(receive), stdout=subprocess.PIPE).stdout
        assert ready
        with ready:
            ready.readline()
        start_s = max(zero_s + START_S, time.monotonic())
        arguments = net.address(CLIENT), algorithm, start_s, seconds, SAMPLE_S
        done = net.run(SERVER, as_command(send, *arguments), seconds + 60)
        if done.returncode:
            raise StarVeriError(f"{algorithm} failed: {done.stderr.strip().splitlines()[-1]}")
        links, warnings = net.facts()["links"], net.health()["warnings"]
    times_s, total_bytes, rtts_ms = np.loadtxt(done.stdout.splitlines(), unpack=True)
    print(
        f"{algorithm} on {links} links: {total_bytes[-1] * 8e-6 / seconds:.1f} Mbit/s, median round"
        f" trip {np.median(rtts_ms):.0f} ms"
    )
    for warning in warnings:
        print(f"warning: {warning}")
    samples = {"times_s": times_s - zero_s, "total_bytes": total_bytes, "rtts_ms": rtts_ms}
    return samples | {"links": links}


def handovers_s(scenario: Scenario, seconds: int) -> list[int]:
    """When either end takes another satellite."""
    paths = {t: plan(scenario, t)[0].path for t in range(START_S, START_S + seconds)}
    ends = [(t, (path[0], path[-1])) for t, path in paths.items() if path]
    return [t for (_, before), (t, now) in pairwise(ends) if now != before]


def draw(scenario: Scenario, runs: dict[str, Run], seconds: int) -> Figure:
    delays, downlink = scenario.links.ground_trace, scenario.links.downlink
    rates = downlink.bandwidth_trace if downlink else None
    assert delays and rates
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    rate, delay = figure.subplots(2, sharex=True)
    edges_s = np.arange(START_S, START_S + seconds + 0.1, 0.5)
    per_bin_mbps = 8e-6 / 0.5
    once_ms = np.array(rates.times_ms)
    laps, rest_ms = np.divmod(1000 * edges_s, once_ms[-1])
    offered = 1500 * (laps * len(once_ms) + np.searchsorted(once_ms, rest_ms))
    rate.stairs(np.diff(offered) * per_bin_mbps, edges_s, fill=True, color="0.88", label="trace")
    for algorithm, seen in runs.items():
        style = {"color": COLOURS[algorithm], "linewidth": 1.3}
        delivered = np.diff(np.interp(edges_s, seen["times_s"], seen["total_bytes"], left=0))
        rate.stairs(delivered * per_bin_mbps, edges_s, baseline=None, label=algorithm, **style)
        delay.plot(seen["times_s"], seen["rtts_ms"], **style)
    print("handovers at", times_s := handovers_s(scenario, seconds), "s")
    for number, time_s in enumerate(times_s):
        rate.axvline(time_s, color="black", linestyle=":", label=None if number else "handover")
        delay.axvline(time_s, color="black", linestyle=":")
    rate.set(ylabel="Delivered (Mbit/s)", ylim=(0, None))
    delay.set(ylabel="Round trip (ms)", xlabel="Time (s)", ylim=(0, None), xlim=edges_s[[0, -1]])
    title = f"TCP from {SERVER} to {CLIENT}: {delays.name} and {rates.name}, {seen['links']} links"
    figure.legend(loc="outside upper center", ncols=4, frameon=False, title=title)
    return figure


def load(delay: Path | None, bandwidth: Path | None) -> Scenario:
    with tempfile.TemporaryDirectory() as folder:
        if not delay:
            print("no --delay-trace was given, so the delays are made up")
            delays_ms = (f"{25 + 5 * math.sin(line / 50):.1f}\n" for line in range(314))
            (delay := Path(folder, "made-up-delay.txt")).write_text("".join(delays_ms))
        if not bandwidth:
            print("no --bandwidth-trace was given, so the rates are made up")
            times_ms = [*range(1, 5000), *range(5000, 10_001, 2)]  # 12 Mbit/s, and then 6
            bandwidth = Path(folder, "made-up-bandwidth.txt")
            bandwidth.write_text("\n".join(map(str, times_ms)))
        files = {"delay": delay, "bandwidth": bandwidth}
        quoted = {k: json.dumps(str(v.resolve()), ensure_ascii=False) for k, v in files.items()}
        path = Path(folder, "cubic-and-bbr.toml")
        path.write_text(SCENARIO.format(server=SERVER, client=CLIENT, **quoted))
        return load_scenario(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--delay-trace", type=Path, help="a round trip in ms for each 10 ms")
    parser.add_argument("--bandwidth-trace", type=Path, help="in Mahimahi's format")
    parser.add_argument("--seconds", type=int, default=60, help="for each algorithm")
    parser.add_argument("--links", choices=["ebpf", "netem", "delay-line"])
    parser.add_argument("--output", type=Path, default=Path("cubic-and-bbr.png"))
    options = parser.parse_args()
    if options.seconds < 1:
        parser.error("--seconds must be 1 or more")
    if options.output.suffix not in (".png", ".svg", ".pdf") or not options.output.parent.is_dir():
        parser.error("--output must be a .png, .svg or .pdf file in a folder that exists")
    try:
        scenario = load(options.delay_trace, options.bandwidth_trace)
        for note in scenario.notes:
            print(note)
        runs = {name: run(scenario, name, options.seconds, options.links) for name in COLOURS}
        draw(scenario, runs, options.seconds).savefig(options.output, dpi=130)
    except (StarVeriError, OSError) as error:
        sys.exit(f"error: {error}")
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
