"""What the emulation asks of a way to delay links."""

from typing import NamedTuple, Protocol

from starveri.emulation.kernel.firewall import Chain
from starveri.emulation.kernel.stack import Stack
from starveri.scenario.model import LinkQuality

# Below this lie the interfaces that the kernel makes, and a ground node's inner pair.
FIRST_LINK_PORT = 128
# A link with a bandwidth drops what would wait longer than this to be sent.
BUFFER_MS = 100


class Wire(NamedTuple):
    """A link's veth pair. Ports are unique in the whole network, and the first is even."""

    stacks: tuple[Stack, Stack]
    ports: tuple[int, int]
    is_ground_link: bool = False  # so the scenario's delay trace applies


class LinkDelay(Protocol):
    name: str

    def chains(self) -> list[Chain]:
        """The firewall chains that each node needs."""

    def attach(self, node: int, stack: Stack) -> None:
        """Serve a new node, in place of any earlier one of that number."""

    def shape(self, wire: Wire, delay_us: int, quality: LinkQuality) -> None:
        """Set both directions of a link, keeping the packets that are on it."""

    def start_trace(self, zero_ns: int) -> None:
        """Replay the delay trace, if there is one, as if it had begun at that monotonic time."""

    def health(self) -> dict[str, float]:
        """Figures about its own accuracy. Raises StarVeriError if it has stopped working."""

    def close(self) -> None: ...
