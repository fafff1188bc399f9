"""Sends real traffic between cities beside a risk area, whose plans have thin margins.

python -m benchmarks.neighbours [--seconds 300] [--at T] [--fallback] [--ospf] [--mbps N] [AREA]
"""

import argparse
import hashlib
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from benchmarks.live import verdict
from starveri import Testbed, load_scenario
from starveri.scenario.areas.risk_areas import country_area
from starveri.scenario.ground.places import find_place
from starveri.scenario.model import Flow, LinkQuality, Links, Routing

PAIRS = {
    "Russia": ("Warsaw", "Tokyo"),
    "Egypt": ("Jeddah", "Madrid"),
    "North Korea": ("Seoul", "Los Angeles"),
}
PINGS_PER_S, HIJACKED_S, CHUNK_BYTES = 20, 30, 50_000
# Ten chunks a second for the whole time, so that the download meets every change of plan.
SERVER = """
import random, socket, sys, time
server = socket.create_server(("::", 8080), family=socket.AF_INET6)
with server.accept()[0] as out:
    draw = random.Random(0)
    for _ in range(int(sys.argv[1])):
        out.sendall(draw.randbytes(int(sys.argv[2])))
        time.sleep(0.1)
"""
CLIENT = """
import hashlib, socket, sys
with socket.create_connection((sys.argv[1], 8080), 30) as server:
    print(hashlib.file_digest(server.makefile("rb"), "sha256").hexdigest())
"""


def scenario_of(area, options):
    flow = Flow(*(find_place(name, ()) for name in PAIRS[area]))
    scenario = replace(
        load_scenario("starlink-egypt"), risk_areas=(country_area(area),), flows=(flow,)
    )
    if options.ospf:  # two cores cannot run 1,584 daemons
        shell = replace(scenario.shells[0], planes=30, satellites_per_plane=15, altitude_km=900)
        scenario = replace(scenario, shells=(shell,), routing=Routing())
    return replace(scenario, links=Links(ground=LinkQuality(options.mbps)))


def downloads_whole(net, src, dst, seconds):
    chunks, draw, expected = 10 * seconds, random.Random(0), hashlib.sha256()
    for _ in range(chunks):
        expected.update(draw.randbytes(CHUNK_BYTES))
    net.popen(dst, ["python3", "-c", SERVER, str(chunks), str(CHUNK_BYTES)])
    time.sleep(1)
    done = net.run(src, ["python3", "-c", CLIENT, f"@{dst}"], timeout_s=4 * seconds)
    return done.stdout.strip() == expected.hexdigest()


def measure(area, options):
    (src, dst), plans = PAIRS[area], []
    backends = {"links": "delay-line", "datapath": "python"} if options.fallback else {}
    with Testbed(
        scenario_of(area, options), runtime="namespaces", at_s=options.at, **backends
    ) as net:
        net.step_listeners.append(lambda step: plans.append(next(iter(step.plans.values()))))
        with ThreadPoolExecutor(1) as pool:
            download = pool.submit(downloads_whole, net, src, dst, options.seconds)
            honest = net.ping(src, dst, options.seconds * PINGS_PER_S, 1 / PINGS_PER_S)
            is_whole = download.result()
        status, margins = (
            net.status(),
            Counter(p.concessions.margin_ms or 10 for p in plans if p.ok),
        )
        changes = len({(plan.path, plan.relays) for plan in plans})
        net.attack("hijack")
        pings = net.ping(src, dst, HIJACKED_S * PINGS_PER_S, 1 / PINGS_PER_S)
    sent = [result for result in honest if result.path or result.verdict == "lost"]
    failed = Counter((r.verdict, r.reply_verdict) for r in sent if r.rtt_ms is None)
    hijacked = [result for result in pings if result.attacked]
    (flow,) = status["flows"]
    print(f"{src} to {dst}, {status['links']}, {status['datapath']}: {changes} plans")
    print(f"  steps by margin in ms: {dict(sorted(margins.items()))}")
    print(
        f"  honest pings: {len(sent) - failed.total()} of {len(sent)} answered, and"
        f" {len(honest) - len(sent)} without a plan; {dict(failed)};"
        f" {verdict(failed.total() <= len(sent) / 1000)}"
    )
    print(
        f"  {options.seconds * CHUNK_BYTES / 1e5:.0f} MB over TCP:"
        f" {flow['back']['accepted']} packets accepted,"
        f" {flow['back']['rejected']} rejected; {verdict(is_whole)}"
    )
    print(
        f"  hijacked pings: {dict(Counter(result.verdict for result in hijacked))};"
        f" {verdict(hijacked and not any(result.accepted for result in hijacked))}"
    )
    for warning in status["health"]["warnings"]:
        print(f"  warning: {warning}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("areas", nargs="*", help=f"any of {', '.join(PAIRS)}; all by default")
    parser.add_argument("--seconds", type=int, default=300)
    parser.add_argument("--at", type=float, default=0, help="the time in the scenario")
    parser.add_argument("--fallback", action="store_true", help="the delay line, and Python")
    parser.add_argument("--ospf", action="store_true", help="on a shell of 450 satellites")
    parser.add_argument("--mbps", type=float, default=0, help="the rate of the ground links")
    options = parser.parse_args()
    for area in options.areas or PAIRS:
        measure(area, options)
