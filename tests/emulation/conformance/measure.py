"""Sends UDP over links of each kind, and notes when each packet left and arrived. Judges nothing.

Each experiment has a lane of four satellites, whose middle link has the property under test. All
run at once. The lanes are alike, so the one with plain links shows what the host itself adds.
"""

import random
import socket
import struct
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from starveri import Place, Testbed, load_scenario, snapshot
from starveri.emulation.host.kernel import routing
from starveri.emulation.host.kernel.stack import Stack
from starveri.scenario.model import Circle, RiskArea
from starveri_agent import namespace
from starveri_agent.constants import SO_RCVBUFFORCE
from starveri_agent.protocol import option
from starveri_agent.protocol.addresses import address_text, node_address
from tests.emulation.watching import open_socket

TRAFFIC = "verified", "unverified", "satellites"
FRAME_BYTES = 500  # on a link, whatever headers the traffic has
BUFFER_MS = 100
LOSS_PERCENT = 20
BURST_PACKETS = 4
JITTER_MS = 3
JITTER_GAP_MS = 10

_RING = Path(__file__).with_name("ring.toml")
_RISK_SATELLITE = 25
# The first and the last satellite of each flow. The far one crosses the plain lane too.
_LANES = {
    "rate": (0, 3),
    "loss": (3, 6),
    "bursts": (6, 9),
    "jitter": (9, 12),
    "poisson": (12, 15),
    "plain": (15, 18),
    "near": (18, 21),
    "far": (15, 21),
}
_LINK_PPS = 250
_LIGHT_KM_PER_MS = 299.792458
_HEADER_BYTES = 14 + 40 + 8
_SO_TIMESTAMPNS = 35
_LEAD_S = 0.2  # for the far flow to set out before the others
_DRAIN_S = 1.0


def measure(links, scale=1.0, duration_s=5.0, traffic=TRAFFIC):
    """Plain data for `judge`. `scale` multiplies the rates of links and of senders."""
    scenario, below = _scenario()
    seen = {}
    for scheme, kinds in (
        ("starveri", ("verified", "satellites")),
        ("unverified", ("unverified",)),
    ):
        if wanted := [kind for kind in kinds if kind in traffic]:
            with Testbed(scenario, runtime="namespaces", links=links, scheme=scheme) as net:
                _set_links(net, scale)
                for kind in wanted:
                    seen[kind] = _run(net, kind, below, scale, duration_s)
    settings = {"links": links, "link_pps": _LINK_PPS * scale, "duration_s": duration_s}
    return settings | {"traffic": {kind: seen[kind] for kind in traffic}}


def schedules(link_pps, duration_s):
    """When each flow's packets should reach its link, in seconds. It is the same at each call."""
    draw, scale, half_s = random.Random(0), link_pps / _LINK_PPS, duration_s / 2

    def steady(pps):
        return [n / pps for n in range(round(pps * duration_s))]

    def poisson(load, from_s, until_s):
        times_s = []
        while (from_s := from_s + draw.expovariate(load * link_pps)) < until_s:
            times_s.append(from_s)
        return times_s

    # So close together that they would overtake each other if they could.
    train = [duration_s + n * JITTER_MS / 3000 for n in range(60)]
    return {
        "rate": steady(1.5 * link_pps),
        "loss": steady(250 * scale),
        "bursts": steady(500 * scale),
        "jitter": steady(min(scale, 1) * 1000 / JITTER_GAP_MS) + train,
        "poisson": poisson(0.7, 0, duration_s),
        "plain": steady(50 * scale),
        # Their link is busy for half of the time, and then overloaded.
        "near": poisson(0.35, 0, half_s) + poisson(0.7, half_s, duration_s),
        "far": poisson(0.35, 0, half_s) + poisson(0.7, half_s, duration_s),
    }


def _scenario():
    """And the place below each satellite that a flow begins or ends at."""
    scenario = load_scenario(_RING)
    position = snapshot(scenario, 0).position
    ends = sorted({end for lane in _LANES.values() for end in lane})
    below = {end: Place(f"below-{end}", *position(end)[:2]) for end in ends}
    area = RiskArea("risk", Circle(*position(_RISK_SATELLITE)[:2], radius_km=100))
    return replace(scenario, risk_areas=(area,), stations=(*below.values(),)), below


def _set_links(net, scale):
    limited = {"bandwidth_mbps": _LINK_PPS * scale * FRAME_BYTES * 8e-6, "buffer_ms": BUFFER_MS}
    for name, quality in {
        "rate": limited,
        "loss": {"loss_percent": LOSS_PERCENT},
        "bursts": {"loss_percent": LOSS_PERCENT, "loss_burst_packets": BURST_PACKETS},
        "jitter": {"jitter_ms": JITTER_MS},
        "poisson": limited,
        "near": limited,
    }.items():
        last = _LANES[name][1]
        net.set_link(last - 2, last - 1, **quality)


def _run(net, kind, below, scale, duration_s):
    with ExitStack() as opened:
        streams, lengths = {}, {}
        for name, (first, last) in _LANES.items():
            nodes, header_bytes = [*range(first, last + 1)], _HEADER_BYTES
            if kind == "satellites":
                net.command_line(first, [f"@{last}"]), net.command_line(last, [])  # as programs do
            else:
                plan = net.plan(below[first], below[last])
                assert [*plan.path] == nodes, (name, plan)
                nodes = [below[first], *nodes, below[last]]
                header_bytes += option.header_bytes(len(plan.relays)) if kind == "verified" else 0
            ends = [
                opened.enter_context(open_socket(net, node, socket.SOCK_DGRAM))
                for node in (nodes[0], nodes[-1])
            ]
            streams[name] = Stream(*ends, net.address(nodes[-1]), FRAME_BYTES - header_bytes)
            lengths[name] = sum(net.distance_km(*hop) for hop in pairwise(nodes)) / _LIGHT_KM_PER_MS
        streams["tbf"], lengths["tbf"] = opened.enter_context(_through_tbf(_LINK_PPS * scale)), 0
        times_s = schedules(_LINK_PPS * scale, duration_s)
        times_s["tbf"] = times_s["rate"]
        times_s["far"] = [t - (lengths["far"] - lengths["near"]) / 1000 for t in times_s["far"]]
        zero_ns = play({streams[name]: times_s[name] for name in streams})
        flows = {name: {"path_ms": lengths[name], **s.seen(zero_ns)} for name, s in streams.items()}
    return {"flows": flows, "warnings": net.health()["warnings"]}


class Stream:
    """Numbered datagrams. The kernel notes their arrivals, so they are read only at the end."""

    def __init__(self, sender, receiver, address, data_bytes):
        self._sender, self._receiver, self._data_bytes = sender, receiver, data_bytes
        self._sent_ns = []
        receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 512 << 20)
        receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        receiver.bind((address, 0))
        receiver.setblocking(False)
        self._to = receiver.getsockname()

    def send(self):
        data = len(self._sent_ns).to_bytes(4).ljust(self._data_bytes)
        # Not the kernel's stamp, which it takes after netfilter may have held the packet.
        self._sent_ns.append(time.time_ns())
        self._sender.sendto(data, self._to)

    def seen(self, zero_ns):
        """When each was sent; and in the order of arrival, each one's number and time."""
        arrived = []
        with suppress(BlockingIOError):
            while True:
                data, ((*_, stamp),), *_ = self._receiver.recvmsg(4, socket.CMSG_SPACE(16))
                whole_s, rest_ns = struct.unpack("qq", stamp)
                arrived.append(
                    [int.from_bytes(data), (whole_s * 10**9 + rest_ns - zero_ns) // 1000]
                )
        return {"sent_us": [(ns - zero_ns) // 1000 for ns in self._sent_ns], "arrived_us": arrived}


def play(times_s):
    """Send each stream's packets at its times, wait for the last, and return the zero of time."""
    events = [(t, stream) for stream, of_stream in times_s.items() for t in of_stream]
    events.sort(key=lambda event: event[0])
    zero_ns = time.time_ns() + round(_LEAD_S * 1e9)
    for due_s, stream in events:
        if (wait_s := due_s + (zero_ns - time.time_ns()) / 1e9) > 0:
            time.sleep(wait_s)
        stream.send()
    time.sleep(_DRAIN_S)
    return zero_ns


@contextmanager
def _through_tbf(link_pps):
    """A stream between two namespaces that are no part of the network."""
    with ExitStack() as opened:
        near, far = (opened.enter_context(closing(Stack(namespace.create()))) for _ in range(2))
        near.routing.request("link", routing.new_veth(2, 3, "out", "in", far.namespace_fd, 1500))
        far.routing.request("link", routing.link_up(3))
        near.routing.request("route", routing.link_query(2), routing.route(node_address(1), 2))
        ends = []
        for node, stack in enumerate((near, far)):
            address = routing.new_address(node_address(node))
            stack.routing.request("address", routing.loopback_up(), address)
            with stack.entered():
                ends.append(opened.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)))
        bytes_per_s = round(link_pps * FRAME_BYTES)
        tbf = ["rate", f"{8 * bytes_per_s}bit", "limit", str(bytes_per_s * BUFFER_MS // 1000)]
        tbf += ["burst", str(2 * FRAME_BYTES)]  # with less, each late timer would lower its rate
        with near.entered():
            subprocess.run(["tc", "qdisc", "add", "dev", "out", "root", "tbf", *tbf], check=True)
        yield Stream(*ends, address_text(node_address(1)), FRAME_BYTES - _HEADER_BYTES)
