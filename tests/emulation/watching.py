"""Looks at a live network from outside, with none of the controller's own bookkeeping."""

import re
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from starveri.emulation.host.kernel.netlink import NETFILTER
from starveri_agent.constants import SO_RCVBUFFORCE, SO_SNDBUFFORCE

TOY = Path(__file__).with_name("toy.toml")
# Docker plugs Compose's controller into its bridge, and unplugs it in its own time.
_DOCKERS_OWN = re.compile(r"(?m)^.*\b(docker0|veth[0-9a-f]{7})\b.*\n")
_ALL_PROTOCOLS = socket.htons(3)


@contextmanager
def captures(net, nodes):
    """When the block ends, the dict holds the packets that each node received from its links."""
    sockets, found = {}, {}
    for node in nodes:
        net.command_line(node, ["tcpdump"])  # as any capture does, or packets might come early
        with net.network.host.stacks[node].entered():
            sockets[node] = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, _ALL_PROTOCOLS)
        sockets[node].setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
        sockets[node].setblocking(False)
    try:
        yield found
        for node, listening in sockets.items():
            with net.network.host.stacks[node].entered():  # where the interfaces have names
                found[node] = list(_received(listening))
    finally:
        for listening in sockets.values():
            listening.close()


def _received(listening):
    while True:
        try:
            frame, (interface, _, kind, *_) = listening.recvfrom(4096)
        except BlockingIOError:
            return
        if kind != socket.PACKET_OUTGOING and interface.startswith("to-"):
            yield Ether(frame)[IPv6]


def snmp(net, name, counter):
    """One of the kernel's IPv6 counters on a node."""
    rows = net.network.host.stacks[net.node(name)].read_proc("snmp6").splitlines()
    return next(int(row.split()[1]) for row in rows if row.split()[0] == counter)


def open_socket(net, name, kind, protocol=0):
    """A program's socket on a node."""
    with net.network.host.stacks[net.node(name)].entered():
        opened = socket.socket(socket.AF_INET6, kind, protocol)
    opened.settimeout(30)
    return opened


def burst(net, a, b, data_bytes):
    """How many of 300 datagrams in a burst cross a link, and how long the sending took."""
    net.command_line(a, []), net.command_line(b, [])
    with (
        open_socket(net, a, socket.SOCK_DGRAM) as sender,
        open_socket(net, b, socket.SOCK_DGRAM) as receiver,
    ):
        receiver.bind((net.address(b), 0))
        receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
        sender.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 8 << 20)
        began_s = time.monotonic()
        for _ in range(300):
            sender.sendto(bytes(data_bytes), receiver.getsockname())
        while _unread_by_queues(net, a):  # a delay line's link takes a packet when it is read
            time.sleep(0.001)
        sending_ms = 1000 * (time.monotonic() - began_s) + 1
        receiver.settimeout(0.7)
        arrived = 0
        with suppress(TimeoutError):
            while receiver.recv(2000):
                arrived += 1
    return arrived, sending_ms


def _unread_by_queues(net, node):
    rows = map(str.split, net.network.host.stacks[node].read_proc("netlink").splitlines()[1:])
    return sum(int(row[4]) for row in rows if row[1] == str(NETFILTER))


def eventually(condition, patience_s=60):
    deadline_s = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "it did not happen in time"
        time.sleep(0.05)
    return value


def replied(results):
    return [result for result in results if result.rtt_ms is not None]


def assert_nearly_all_replied(results):
    """A stall of the whole machine can make any one honest packet late."""
    assert len(replied(results)) >= len(results) - max(1, len(results) // 10), results


def containers(label):
    listing = ["docker", "ps", "--all", "--quiet", "--filter", f"label={label}"]
    return subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split()


def processes_with(marker):
    """The living processes that inherited an environment with that text in it."""
    found = []
    for environment in Path("/proc").glob("[0-9]*/environ"):
        try:
            if marker.encode() in environment.read_bytes():
                found.append(int(environment.parent.name))
        except OSError:
            pass
    return found


def host_network():
    commands = (
        ["ip", "-brief", "link"],
        ["ip", "netns"],
        ["ip", "-6", "rule"],
        ["ip", "-6", "route"],
    )
    listings = (without_timers(subprocess.check_output(c, text=True)) for c in commands)
    return [_DOCKERS_OWN.sub("", listing) for listing in listings]


def without_timers(listing):
    """A route that a router announced counts down, as in "expires 1795sec"."""
    return re.sub(r" expires -?\d+sec", "", listing)
