"""What a host asks of a place to run nodes."""

import re
import socket
from collections.abc import Iterator, Sequence
from typing import Protocol

from starveri.emulation.host.interface import NodeKind, NodeSpec
from starveri.emulation.host.kernel.stack import Stack

_EVERYWHERE = {
    "net.ipv6.conf.default.disable_ipv6": "0",
    "net.ipv6.conf.lo.disable_ipv6": "0",
    "net.ipv6.conf.default.addr_gen_mode": "1",  # no link-local address to announce
    # A ground node's firewall lets nothing get that far, but what an attack bounces there.
    "net.ipv6.conf.all.forwarding": "1",
    "net.ipv6.fwmark_reflect": "1",  # the kernel's answer to a packet keeps that packet's time
    "net.ipv6.conf.default.hop_limit": "255",  # a path can be longer than 64 hops
}
_ON_THE_GROUND = {
    "net.ipv4.ip_default_ttl": "255",
    "net.ipv4.ping_group_range": "0 65535",  # else each ping reads all others' replies
}
SYSCTLS = {NodeKind.SATELLITE: _EVERYWHERE, NodeKind.GROUND: _EVERYWHERE | _ON_THE_GROUND}


# A routing daemon's folder, as programs see it. BIRD's own tool looks there.
DAEMON_FOLDER = "/run/bird"
CONFIG_NAME = "routing.conf"
LOCAL_NAMES = "127.0.0.1 localhost\n::1 localhost\n"


def names_for(kind: NodeKind, lines: str) -> str:
    """A satellite has no IPv4, and some programs would choose a place's IPv4 address."""
    return lines if kind is NodeKind.GROUND else re.sub(r"(?m)^10\..*\n", "", lines)


class Runtime(Protocol):
    python: str  # on a node, with the agent's package
    shares_agent: bool  # one agent serves all nodes, rather than one each

    def start(self, specs: Sequence[NodeSpec]) -> Iterator[tuple[NodeSpec, Stack]]:
        """Start nodes, in place of any earlier ones of those numbers, and give each when ready."""

    def connect_agent(self, node: int, stack: Stack) -> socket.socket:
        """A connection to the node's agent; if the agent is shared, to a new one."""

    def agent_pid(self, node: int) -> int: ...

    def command_prefix(self, node: int, stack: Stack) -> list[str]: ...

    def program_prefix(self, spec: NodeSpec, stack: Stack) -> list[str]: ...

    def add_names(self, lines: str) -> None: ...

    def config_path(self, node: int) -> str: ...

    def write_config(self, node: int, text: str) -> None:
        """Replaces it in one step, as a daemon may be reading."""

    def close(self) -> None: ...
