"""TCP over links that have more than a delay.

    python -m benchmarks.links [settings] [rates] [--links BACK_END]

`settings`: properties that should cost TCP nothing, as ratios to links with only a delay.
`rates`: a connection that has a link to itself, as a share of that link's rate.
"""

import argparse
import statistics
from collections import Counter
from dataclasses import replace

from benchmarks.live import long_path, verdict
from benchmarks.throughput import IPERF, SECONDS, WARM_UP_S, mbps
from starveri import Testbed, load_scenario
from starveri.scenario.ground.places import find_place
from starveri.scenario.model import Flow, Ground, LinkQuality, Links, Scenario, WalkerShell

ROUNDS = 5
SETTINGS = {
    "only a delay": LinkQuality(),
    "10 Gbit/s": LinkQuality(bandwidth_mbps=10_000),
    "a loss of 1 in 10^8": LinkQuality(loss_percent=1e-6),
    "0.05 ms of jitter": LinkQuality(jitter_ms=0.05),
    "all three": LinkQuality(10_000, 1e-6, 0.05),
}


def settings(links):
    scenario, at_s, plan = long_path(SECONDS + WARM_UP_S + 6)
    rates, rejected = {name: [] for name in SETTINGS}, Counter()
    for _ in range(ROUNDS):
        for name, quality in SETTINGS.items():
            varied = replace(scenario, links=Links(quality))
            with Testbed(varied, runtime="namespaces", at_s=at_s, links=links) as net:
                rates[name].append(mbps(net.iperf(plan.flow.src, plan.flow.dst, *IPERF)))
                assert net.plan(plan.flow.src, plan.flow.dst).path == plan.path
                flow = net.status()["flows"][0]
            rejected.update(flow["there"]["rejected"])
            rejected.update(flow["back"]["rejected"])
    print(f"{len(plan.path)} satellites, {len(plan.relays)} relays, {links}: rejected {rejected}")
    plain = statistics.median(rates["only a delay"])
    ratios = {name: statistics.median(each) / plain for name, each in rates.items()}
    for name, each in rates.items():
        print(f"{name:20} {ratios[name]:.2f}  Mbit/s: {', '.join(f'{rate:.0f}' for rate in each)}")
    print(verdict(min(ratios.values()) >= 0.8 and not rejected["detour"]))


def rates(links):
    slow = LinkQuality(bandwidth_mbps=20)
    low = replace(load_scenario("demo"), links=Links(slow, slow))
    high = Scenario(
        "geostationary",
        (WalkerShell(1, 3, 0, altitude_km=35_786),),
        ground=Ground(min_elevation_deg=5),
        flows=(Flow(find_place("Lisbon", ()), find_place("Rome", ())),),
        links=Links(ground=LinkQuality(bandwidth_mbps=100, buffer_ms=600)),
    )
    shares = []
    for name, scenario, scheme, ends, warm_up_s in (
        ("verified", low, "starveri", ("Lisbon", "Mumbai"), 3),
        ("unverified", low, "unverified", ("Lisbon", "Mumbai"), 3),
        ("between two satellites", low, "starveri", (25, 26), 3),
        ("geostationary", high, "starveri", ("Lisbon", "Rome"), 12),
    ):
        with Testbed(scenario, runtime="namespaces", at_s=20, scheme=scheme, links=links) as net:
            rate = mbps(net.iperf(*ends, "--time", str(SECONDS), "--omit", str(warm_up_s)))
            warnings = net.health()["warnings"]
        shares.append(rate / scenario.links.ground.bandwidth_mbps)
        print(f"{name:24} {shares[-1]:.2f}  {rate:.1f} Mbit/s, {links}", *warnings, sep="\n  ")
    print(verdict(min(shares) >= 0.85))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["settings", "rates"])
    parser.add_argument("--links", default="ebpf")
    options = parser.parse_args()
    for part in options.parts:
        {"settings": settings, "rates": rates}[part](options.links)
