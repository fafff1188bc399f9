"""One node's network stack, as the controller holds it."""

import fcntl
import os
import struct
from contextlib import AbstractContextManager
from ipaddress import IPv6Address
from pathlib import Path

from starveri.emulation.host.kernel import firewall, netlink
from starveri_agent import namespace
from starveri_agent.protocol.addresses import NETWORK_PREFIX

UNSERVED_CHAIN = "no-agent"
_GET_MTU, _INTERFACE_REQUEST = 0x8921, struct.Struct("16si20x")


class Stack:
    """Takes over the namespace's descriptor."""

    def __init__(self, namespace_fd: int) -> None:
        self.namespace_fd = namespace_fd
        with self.entered():
            self.routing = netlink.Netlink(netlink.ROUTE)
            self.netfilter = netlink.Netlink(netlink.NETFILTER)

    @property
    def path(self) -> str:
        """Where another of the owner's processes finds the namespace."""
        return f"/proc/{os.getpid()}/fd/{self.namespace_fd}"

    def entered(self) -> AbstractContextManager[None]:
        return namespace.inside(self.namespace_fd)

    def read_proc(self, name: str) -> str:
        with self.entered():
            return Path("/proc/thread-self/net", name).read_text()

    def routes(self) -> list[tuple[str, str]]:
        """Those within the network: each one's destination and interface."""
        rows = (line.split() for line in self.read_proc("ipv6_route").splitlines())
        return [
            (f"{IPv6Address(int(address, 16))}/{int(length, 16)}", interface)
            for address, length, *_, interface in rows
            if address.startswith(NETWORK_PREFIX.hex())
        ]

    def mtu_bytes(self, interface: str) -> int:
        request = _INTERFACE_REQUEST.pack(interface.encode(), 0)
        return int(
            _INTERFACE_REQUEST.unpack(fcntl.ioctl(self.routing.socket, _GET_MTU, request))[1]
        )

    def sent(self, interface: str) -> tuple[int, int]:
        """Packets and bytes."""
        rows = (line.partition(":") for line in self.read_proc("dev").splitlines())
        counters = next(row for name, _, row in rows if name.strip() == interface).split()
        return int(counters[9]), int(counters[8])

    def delivered_packets(self) -> int:
        return int(self.read_proc("snmp6").partition("Ip6InDelivers")[2].split(maxsplit=1)[0])

    def queue_drops(self) -> int:
        """Packets that found a netfilter queue, or its socket, full."""
        rows = (line.split() for line in self.read_proc("netfilter/nfnetlink_queue").splitlines())
        return sum(int(row[5]) + int(row[6]) for row in rows)

    def unserved_drops(self) -> int:
        """Packets that found no agent."""
        return firewall.dropped_packets(self.netfilter, UNSERVED_CHAIN)

    def close(self) -> None:
        self.routing.close()
        self.netfilter.close()
        os.close(self.namespace_fd)
