"""The demo on links that have every property at once, and checks that work on any runtime."""

import json
import math
import random
from contextlib import ExitStack
from dataclasses import replace
from itertools import accumulate, pairwise

from skyfield.api import wgs84

import starveri
from starveri.emulation.attacks.catalogue import ATTACKS
from starveri.scenario.model import BandwidthTrace, DelayTrace, LinkQuality, Links

LIGHT_KM_PER_MS = 299.792458
DRIFT_MS = 0.05  # a link's delay is that of the step, and its ends move within it

_LISTEN = """
import json, socket, struct, sys
link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
link.setsockopt(socket.SOL_SOCKET, 35, 1), link.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)
print(flush=True), sys.stdin.read(), link.setblocking(False)
ages_ms = []
try:
    while True:
        frame, [(_, _, stamp)], *_ = link.recvmsg(2000, 64)
        if frame[-12:-8] == b"sent":
            seconds, nanoseconds = struct.unpack("qq", stamp)
            ages_ms.append((seconds * 10**9 + nanoseconds - int.from_bytes(frame[-8:])) / 1e6)
except BlockingIOError:
    print(json.dumps(ages_ms))
"""
_SEND = """
import socket, sys, time
sender = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
for number in range(200):  # alone, and in bursts that fill the links
    time.sleep(0.01 if number % 40 < 25 else 0)
    sender.sendto(bytes(1000) + b"sent" + time.time_ns().to_bytes(8), (sys.argv[1], 4000))
time.sleep(0.6)
"""


def rough_demo():
    draw = random.Random(0)
    rates = BandwidthTrace(
        "rates", tuple(sorted([*range(1, 201), *draw.choices(range(200), k=90)]))
    )
    delays = DelayTrace("delays", 10, tuple(draw.choices([0, 0.3, 1], k=50)))
    each = LinkQuality(20, loss_percent=0.5, jitter_ms=0.05, loss_burst_packets=2)
    downlink = replace(each, bandwidth_mbps=rates.mean_mbps, bandwidth_trace=rates)
    uplink = replace(each, bandwidth_mbps=40)
    links = Links(each, ground_trace=delays, uplink=uplink, downlink=downlink)
    return replace(starveri.load_scenario("demo"), links=links)


def least_ms(net, nodes, since_s):
    """From the first of the demo's nodes to each, at the speed of light, at any time so far."""

    def along(snapshot):
        places = net.network.nodes.places
        at_km = [
            wgs84.latlon(places[n].lat_deg, places[n].lon_deg).itrs_xyz.km
            if n in places
            else snapshot.position_km[n]
            for n in nodes
        ]
        return accumulate((math.dist(*hop) / LIGHT_KM_PER_MS for hop in pairwise(at_km)), initial=0)

    times_s = range(math.floor(since_s), math.ceil(net.time_s) + 1)
    steps = [along(starveri.snapshot("demo", at_s)) for at_s in times_s]
    return [min(times) - DRIFT_MS for times in zip(*steps, strict=True)]


def assert_no_capture_sees_a_packet_early(net, src, dst):
    """At every other node of the path, so that packets run ahead between them."""
    path, since_s = net.plan(src, dst).path, net.time_s
    nodes = net.node(src), *path, net.node(dst)
    with ExitStack() as running:
        listeners = {
            at: running.enter_context(
                net.popen(nodes[at], ["python3", "-c", _LISTEN], stdin=-1, stdout=-1)
            )
            for at in range(len(nodes) - 1, 0, -2)
        }
        for listener in listeners.values():
            listener.stdout.readline()
        assert net.run(src, ["python3", "-c", _SEND, net.address(dst)]).returncode == 0
        ages_ms = {at: json.loads(each.communicate()[0]) for at, each in listeners.items()}
    assert net.plan(src, dst).path == path
    bounds_ms = least_ms(net, nodes, since_s)
    clock_error_ms = max(host["clock_error_ms"] for host in net.status()["hosts"])
    for at, ages in ages_ms.items():
        on_the_wire_ms = (at - 1) * 1000 * 8 / 40_000
        assert len(ages) >= 50 and min(ages) >= bounds_ms[at] + on_the_wire_ms - 2 * clock_error_ms


def assert_no_attack_succeeds(net, src, dst):
    """By the count of the destination's own kernel. `advertise` needs routing daemons."""

    def echoes():
        counters = net.run(dst, ["cat", "/proc/net/snmp6"]).stdout
        return int(counters.partition("Icmp6InEchos")[2].split()[0])

    applied = []
    for kind in (kind for kind in ATTACKS if kind != "advertise"):
        if (src, dst) not in net.attack(kind):
            applied.append(kind)
            before, results = echoes(), net.ping(src, dst, 10, 0.02)
            # These two leave the packet itself alone, and only its copy must not count.
            honest = sum(r.accepted for r in results) if kind in ("replay", "copy") else 0
            assert echoes() - before == honest == sum(r.accepted for r in results), kind
            assert any(result.attacked for result in results), (kind, results)
    net.stop_attack()
    return applied
