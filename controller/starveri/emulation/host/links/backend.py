"""What a host asks of a back end that delays links."""

from typing import NamedTuple, Protocol

from starveri.emulation.host.interface import Link
from starveri.emulation.host.kernel.firewall import Chain
from starveri.emulation.host.kernel.stack import Stack

# Below this lie the interfaces that the kernel makes, and a ground node's inner pair.
FIRST_LINK_IFINDEX = 128
# Where a user could hold a packet up, no more than this is taken for the host's lateness.
MOST_MADE_UP_US = 1000
LATENESS_MEMORY_S = 2.0


class VethPair(NamedTuple):
    """Interface indexes are unique on the host, and the first is even."""

    stacks: tuple[Stack, Stack]
    ifindexes: tuple[int, int]
    watched: tuple[bool, bool]  # whether something besides its agent may see a node's packets
    beyond: tuple[bool, bool] = (
        False,
        False,
    )  # the node is another host's, and this end the border's

    def may_hold(self, end: int, link: Link) -> bool:
        """Whether a user's own rules or queues could hold up what that end forwards."""
        return self.watched[end] and not (end and link.is_ground_link)


class LinkDelay(Protocol):
    def chains(self) -> list[Chain]:
        """The firewall chains that each node needs."""

    def attach(self, node: int, stack: Stack) -> None:
        """Serve a new node, in place of any earlier one of that number."""

    def setup_messages(self, ifindex: int) -> list[bytes]:
        """The requests that each end of a link needs before it carries a packet."""

    def shape(self, veth: VethPair, link: Link) -> None:
        """Set both directions of a link, keeping the packets that are on it."""

    def forget(self, veth: VethPair, link: Link) -> None:
        """The link is about to be deleted."""

    def uncounted(self, ifindex: int) -> tuple[int, int]:
        """The packets and bytes that an interface has sent, and that its counters lack."""

    def is_queueing(self, veth: VethPair, link: Link, end: int) -> bool:
        """Whether packets from that end, 0 or 1, have lately filled half of the link's buffer."""

    def lateness_ms(self, veth: VethPair, end: int) -> float:
        """The most by which the host has, within the last two seconds, made a packet from that end
        late in a way that counts against its leg. It is 0 where the back end cannot tell."""

    def start_trace(self, zero_us: int) -> None:
        """Replay the traces as if they had begun at that monotonic time."""

    def health(self) -> dict[str, float]:
        """Figures about its own accuracy. Raises StarVeriError if it has stopped working.

        `unsupported_frames` and `overflow_drops`, where it has them, count what it dropped because
        it cannot carry that kind, or that many. `health` warns of each.
        """

    def close(self) -> None: ...
