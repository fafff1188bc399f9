"""Times a network's start against making its bare namespaces, or its bare containers.

python -m benchmarks.startup [shell] [five-shells] [docker]
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.live import family_mb, kernel_mb, process_mb, verdict
from starveri.constellation.constellation import Constellation
from starveri.emulation.host import preflight
from starveri.emulation.host.kernel import netlink, routing
from starveri.emulation.host.runtimes import engine, image
from starveri.emulation.host.runtimes.containers import PARALLEL_STARTS
from starveri.emulation.testbed import Testbed
from starveri.scenario.loading import load_scenario
from starveri_agent import namespace

FOUR_HUNDRED = """
[[shells]]
planes = 20
satellites_per_plane = 20
altitude_km = 1200
inclination_deg = 53
[[risk_areas]]
country = "Egypt"
[[flows]]
src = "Lisbon"
dst = "Mumbai"
"""


def settled_kernel_mb():
    """The kernel frees namespaces in the background."""
    earlier_mb = kernel_mb()
    while True:
        time.sleep(3)
        if (now_mb := kernel_mb()) > earlier_mb - 5:
            return now_mb
        earlier_mb = now_mb


def bare_namespaces_s(scenario):
    """Namespaces and veth pairs that are up, with no address, route, rule or agent."""
    preflight.choose(scenario, "namespaces", None)  # raises the limit on descriptors
    links = Constellation(scenario).layout.link_ends.tolist()
    started_s, descriptors, sockets = time.monotonic(), [], []
    for _ in range(scenario.satellite_count):
        descriptors.append(namespace.create())
        with namespace.inside(descriptors[-1]):
            Path("/proc/sys/net/ipv6/conf/default/addr_gen_mode").write_text("1")
            sockets.append(netlink.Netlink(netlink.ROUTE))
    for index, (a, b) in enumerate(links):
        near, far = 100 + 2 * index, 101 + 2 * index
        veth = routing.new_veth(near, far, f"to-{b}", f"to-{a}", descriptors[b], 1500)
        sockets[a].request("make a pair", veth)
        sockets[b].request("start it", routing.link_up(far))
    took_s = time.monotonic() - started_s
    for descriptor, opened in zip(descriptors, sockets, strict=True):
        opened.close()
        os.close(descriptor)
    return took_s


def first_reply(source, runtime):
    """Seconds from starting the command to its first verified reply, and megabytes by then."""
    before_mb, started_s = settled_kernel_mb(), time.monotonic()
    command = [
        sys.executable,
        "-m",
        "starveri",
        "run",
        source,
        "--runtime",
        runtime,
        "--count",
        "4",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
        if not any("rtt=" in line for line in run.stdout):
            raise SystemExit("no verified reply came")
        took_s = time.monotonic() - started_s
        memory_mb = kernel_mb() - before_mb + family_mb(run.pid)
        run.stdout.read()
    return took_s, memory_mb


def namespaces(source):
    scenario = load_scenario(source)
    settled_kernel_mb()
    bare_s = bare_namespaces_s(scenario)
    took_s, memory_mb = first_reply(source, "namespaces")
    count = scenario.satellite_count
    holds = took_s <= 2 * bare_s and memory_mb <= 1500 * count / 1584
    print(
        f"{source}, {count} satellites: {took_s:.1f} s against {bare_s:.1f} s bare,"
        f" {took_s / bare_s:.2f} times; {memory_mb:.0f} MB with the kernel's; {verdict(holds)}"
    )


def docker():
    client = engine.connect()
    tag, label = image.node_image(client, None, print), f"starveri.benchmark={os.getpid()}"

    def start_bare(_):
        labels = dict([label.split("=")])
        client.containers.run(
            tag, ["sleep", "900"], detach=True, network_mode="none", labels=labels
        )

    started_s = time.monotonic()
    try:
        with ThreadPoolExecutor(PARALLEL_STARTS) as pool:
            list(pool.map(start_bare, range(402)))
        bare_s = time.monotonic() - started_s
    finally:
        engine.remove_containers(client.api, label)
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        print(FOUR_HUNDRED, file=file, flush=True)
        with Testbed(file.name, runtime="docker") as net:
            replies = sum(r.rtt_ms is not None for r in net.ping("Lisbon", "Mumbai", 20, 0.05))
            agents_mb = [
                process_mb(net.network.host.runtime.agent_pid(n), "Rss") for n in range(402)
            ]
    holds = net.startup_s <= 1.5 * bare_s and max(agents_mb) <= 30
    print(
        f"Docker, 400 satellites: {net.startup_s:.0f} s against {bare_s:.0f} s bare,"
        f" {net.startup_s / bare_s:.2f} times; {replies} of 20 replies; the largest agent takes"
        f" {max(agents_mb):.1f} MB; {verdict(holds)}"
    )


PARTS = {
    "shell": lambda: namespaces("starlink-egypt"),
    "five-shells": lambda: namespaces("starlink-five-shells"),
    "docker": docker,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
