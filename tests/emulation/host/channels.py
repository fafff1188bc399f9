"""Works single links of one back end, with no network around them. It judges nothing."""

import fcntl
import random
import socket
import struct
import subprocess
import termios
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from starveri.emulation.host.backends import Backends
from starveri.emulation.host.interface import Channel, HostSettings, Link, Traces, interface_name
from starveri.emulation.host.kernel import firewall, routing
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links.veths import Veths
from starveri.scenario.model import BandwidthTrace, DelayTrace, LinkQuality
from starveri_agent import namespace
from starveri_agent.constants import SO_RCVBUFFORCE
from starveri_agent.protocol.addresses import address_text, node_address
from tests.emulation.conformance import measure

DELAY_MS = 30
PLAIN, FAILED = Channel(LinkQuality()), Channel(LinkQuality(loss_percent=100))
OUTAGE_MS = 1250, 2600
EXTRA_MS = 200  # in every other second
LOSS_PERCENT, BURST_PACKETS = 20, 4
OPPORTUNITIES = 400, 0, 900, 100  # in each second
MOST_WAIT_MS = 50
SEGMENTS = 10
SMALL_BUFFER = Channel(LinkQuality(bandwidth_mbps=0.4, buffer_ms=110))  # 5,500 bytes
FRAMES = {
    "LLC": "0041fefe03",
    "IPv4": "0800",
    "IPv6": "86dd",
    "MPLS": "8847",
    "VLAN": "810000070800",
}
_UDP_SEGMENT, _IPV6_RECVERR = 103, 25


def _opportunities_ms():
    draw = random.Random(0)
    each = (
        1000 * s + draw.randrange(1, 1000) for s, n in enumerate(OPPORTUNITIES) for _ in range(n)
    )
    return (*sorted(each)[:-1], 1000 * len(OPPORTUNITIES))


BANDWIDTH = BandwidthTrace("steps", _opportunities_ms())
TRACES = Traces(
    (DelayTrace("square", 1000, (0, EXTRA_MS)), DelayTrace("restless", 5, (0, 0.1))), (BANDWIDTH,)
)


class Wire:
    """One link between two nodes on which programs run."""

    def __init__(self, veths, stacks, ends, opened):
        self.veths, self.ends, self._opened = veths, ends, opened
        self.stacks = [stacks[node] for node in ends]
        self.names = [interface_name(node) for node in ends[::-1]]

    def set(self, *channels, delay_ms=DELAY_MS):
        self.veths.set([Link(self.ends, delay_ms * 1000, channels, False)])

    def socket(self, end, kind=socket.SOCK_DGRAM, family=socket.AF_INET6, protocol=0):
        with self.stacks[end].entered():
            opened = self._opened.enter_context(socket.socket(family, kind, protocol))
        opened.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
        opened.settimeout(60)
        return opened

    def address(self, end):
        return address_text(node_address(self.ends[end]))

    def udp(self):
        sender, receiver = self.socket(0), self.socket(1)
        receiver.bind((self.address(1), 0))
        sender.connect(receiver.getsockname())
        return sender, receiver

    def stream(self, data_bytes=100, end=0):
        sockets = self.socket(end), self.socket(1 - end)
        sockets[0].settimeout(None)
        return measure.Stream(*sockets, self.address(1 - end), data_bytes)

    def run(self, end, *command):
        with self.stacks[end].entered():
            return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@contextmanager
def wires(links, traces=TRACES):
    """Yields a function that makes a `Wire` with those channels."""
    backends, stacks = Backends("namespaces", links, "python"), {}
    settings = HostSettings("wires", backends, None, False, 64, traces, 128, False)
    with ExitStack() as opened:
        veths = opened.enter_context(closing(Veths(settings, stacks)))

        def new_wire(*channels, delay_ms=DELAY_MS, from_node=None):
            first = len(stacks) if from_node is None else from_node
            ends = first, max(len(stacks), first + 1)
            for node in sorted({*ends} - stacks.keys()):
                stacks[node] = stack = opened.enter_context(closing(Stack(namespace.create())))
                with stack.entered():  # or the kernel would send packets of its own
                    Path("/proc/sys/net/ipv6/conf/default/addr_gen_mode").write_text("1")
                firewall.install(stack.netfilter, veths.delay.chains())
                address = routing.new_address(node_address(node))
                stack.routing.request("set an address", routing.loopback_up(), address)
                veths.attach(node)
                veths.watch(node)
            wire = Wire(veths, stacks, ends, opened)
            wire.set(*channels, delay_ms=delay_ms)
            return wire

        yield new_wire
        veths.close()  # before its nodes go


def received(listening, expected=0, quiet_s=0.3):
    """It waits long for as many as are expected, and then until no more come."""
    found = []
    with suppress(TimeoutError):
        while True:
            listening.settimeout(20 if len(found) < expected else quiet_s)
            found.append(listening.recv(9000))
    return found


def over_time(new_wire):
    """Streams over links that change by themselves, with times from the traces' zero."""
    traced = LinkQuality(bandwidth_mbps=BANDWIDTH.mean_mbps, buffer_ms=500)
    bursty = LinkQuality(loss_percent=LOSS_PERCENT, loss_burst_packets=BURST_PACKETS)
    outage = PLAIN._replace(outage_us=tuple(1000 * ms for ms in OUTAGE_MS))
    uneven = new_wire(PLAIN._replace(delay_trace=0), outage)
    streams = {
        "delay": (uneven.stream(), 50),
        "outage": (uneven.stream(end=1), 100),
        "bursts": (new_wire(Channel(bursty, delay_trace=1), PLAIN).stream(), 200),
        "bandwidth": (new_wire(Channel(traced, None, 0), PLAIN).stream(1452), 1100),
        "most wait": (new_wire(Channel(traced, None, 0, MOST_WAIT_MS), PLAIN).stream(1452), 500),
    }
    times_s = {s: [n / pps for n in range(-pps // 10, 4 * pps)] for s, pps in streams.values()}
    wall_zero_ns, zero_us = time.time_ns() + 200_000_000, time.monotonic_ns() // 1000 + 200_000
    uneven.veths.delay.start_trace(zero_us)
    measure.play(times_s)
    seen = {name: stream.seen(wall_zero_ns) for name, (stream, _) in streams.items()}
    return seen | {"health": uneven.veths.delay.health()}


def frames(wire, expected):
    """Each kind of frame that arrived, with its time on the way in milliseconds."""
    sender = wire.socket(0, socket.SOCK_RAW, socket.AF_PACKET)
    listener = wire.socket(1, socket.SOCK_RAW, socket.AF_PACKET, socket.htons(3))
    sender.bind((wire.names[0], 0))
    sent_s, arrived = {}, []
    for name, kind in FRAMES.items():
        sent_s[name] = time.monotonic()
        sender.send(bytes.fromhex("09002b000005020000000001" + kind) + f"{name:>60} mine".encode())
    with suppress(TimeoutError):
        while True:
            listener.settimeout(20 if len(arrived) < expected else 0.3)
            if (frame := listener.recv(2000)).endswith(b" mine"):
                name = frame[-20:].split()[0].decode()
                arrived.append([name, 1000 * (time.monotonic() - sent_s[name])])
    return arrived


def large_datagrams(wire):
    """The sizes that arrive whole, over IPv6 and a user's own IPv4, where the kernel sums them."""
    for end in (0, 1):
        wire.run(end, "ip", "address", "add", f"192.0.2.{end + 1}/24", "dev", wire.names[end])
    sizes = {}
    for family, address in ((socket.AF_INET6, wire.address(1)), (socket.AF_INET, "192.0.2.2")):
        sender, receiver = (wire.socket(end, family=family) for end in (0, 1))
        receiver.bind((address, 0))
        for size in (1, 5000, 700):
            sender.sendto(b"x" * size, receiver.getsockname())
        sender.setsockopt(socket.SOL_UDP, _UDP_SEGMENT, 1000)
        sender.sendto(b"x" * 2500, receiver.getsockname())
        sizes[family.name] = [*map(len, received(receiver, 6))]
    return sizes


def segments(wire, bursts, expected):
    """How many of each burst arrive, where the sender hands each over in one call."""
    sender, receiver = wire.udp()
    sender.setsockopt(socket.SOL_UDP, _UDP_SEGMENT, 938)
    for number in range(bursts):
        sender.send(bytes([number]) * 938 * SEGMENTS)
    numbers = [datagram[0] for datagram in received(receiver, expected)]
    return [*map(numbers.count, range(bursts))]


def tcp_bytes(wire, size=40_000):
    listening, client = (wire.socket(end, socket.SOCK_STREAM) for end in (1, 0))
    listening.bind((wire.address(1), 0))
    listening.listen()
    client.connect(listening.getsockname())
    with listening.accept()[0] as server, ThreadPoolExecutor(1) as reader:
        server.settimeout(60)
        read = reader.submit(lambda: sum(map(len, iter(lambda: server.recv(size), b""))))
        client.sendall(bytes(size))
        client.shutdown(socket.SHUT_WR)
        return read.result()


def felt_by_sender(wire):
    """Errors, and the bytes that its socket is still charged for."""
    (sender, _), errors = wire.udp(), []
    sender.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, 1)
    for _ in range(40):
        try:
            sender.send(bytes(900))
        except OSError as error:
            errors.append(str(error))
    deadline_s = time.monotonic() + 10
    while True:
        (charged,) = struct.unpack("i", fcntl.ioctl(sender, termios.TIOCOUTQ, bytes(4)))
        if not charged or time.monotonic() > deadline_s:
            return {"errors": errors, "charged_bytes": charged}
        time.sleep(0.01)


def observe(links):
    lossy = Channel(LinkQuality(loss_percent=50))
    full_and_lossy = Channel(LinkQuality(bandwidth_mbps=0.4, loss_percent=20))
    with wires(links) as new_wire:
        seen = over_time(new_wire)
    with wires(links) as new_wire:
        wire = new_wire(PLAIN)
        seen["frames"] = frames(wire, len(FRAMES))
        seen["large"] = large_datagrams(wire)
        wire.set(FAILED)
        seen["frames, failed"] = frames(wire, 0)
        seen["segments, lossy"] = segments(new_wire(lossy), 30, 100)
        seen["segments, small buffer"] = segments(new_wire(SMALL_BUFFER), 1, 5)
        seen["tcp"] = tcp_bytes(new_wire(Channel(LinkQuality(bandwidth_mbps=4, buffer_ms=10))))
        seen["felt"] = felt_by_sender(new_wire(full_and_lossy, delay_ms=60_000))
    return seen
