"""What a host asks of a back end that delays links."""

from typing import NamedTuple, Protocol

from starveri.emulation.host.interface import Link
from starveri.emulation.host.kernel.firewall import Chain
from starveri.emulation.host.kernel.stack import Stack

# Below this lie the interfaces that the kernel makes, and a ground node's inner pair.
FIRST_LINK_IFINDEX = 128
# A link with a bandwidth drops what would wait longer than this to be sent.
BUFFER_MS = 100


class VethPair(NamedTuple):
    """Interface indexes are unique on the host, and the first is even."""

    stacks: tuple[Stack, Stack]
    ifindexes: tuple[int, int]


class LinkDelay(Protocol):
    def chains(self) -> list[Chain]:
        """The firewall chains that each node needs."""

    def attach(self, node: int, stack: Stack) -> None:
        """Serve a new node, in place of any earlier one of that number."""

    def shape(self, veth: VethPair, link: Link) -> None:
        """Set both directions of a link, keeping the packets that are on it."""

    def start_trace(self, zero_us: int) -> None:
        """Replay the delay trace, if there is one, as if it had begun at that monotonic time."""

    def health(self) -> dict[str, float]:
        """Figures about its own accuracy. Raises StarVeriError if it has stopped working."""

    def close(self) -> None: ...
