"""What the emulation asks of a machine.

Only plain data goes in and comes out, with no descriptor, socket or function among it, so a host
can as well be at the far end of a socket. A call that fails raises `StarVeriError`.
"""

from bisect import bisect_right
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple, Protocol

from msgspec import Struct

from starveri.emulation.host.backends import Backends
from starveri.scenario.model import MAX_FRAME_BYTES, BandwidthTrace, DelayTrace, LinkQuality, Mount
from starveri_agent.messages import NodeCommand, Report, Work

Pair = tuple[int, int]  # a link's ends, the lower node first

# A satellite's routing daemon announces the kernel's routes that have this metric.
ANNOUNCE_METRIC = 16
_USUAL_LINK_MTU_BYTES = MAX_FRAME_BYTES - 14  # for 1,500 bytes and StarVeri's longest option
_ON_FIRST_HOST = 16  # ground nodes, so that a few flows outlive the loss of any other host


def pair(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)


def interface_name(neighbour: int) -> str:
    return f"to-{neighbour}"


class Share(NamedTuple):
    """Which nodes of a network one of several hosts holds."""

    host: int
    addresses: tuple[str, ...]  # of every host
    tunnel_port: int
    satellite_ends: tuple[int, ...]  # host k has the ids from entry k - 1 up to entry k

    def owner(self, node: int) -> int:
        if node < self.satellite_ends[-1]:
            return bisect_right(self.satellite_ends, node)
        on_ground = node - self.satellite_ends[-1]
        return 0 if on_ground < _ON_FIRST_HOST else on_ground % len(self.addresses)


class Traces(NamedTuple):
    """All that a network's links replay. A `Channel` names them by position."""

    delay: tuple[DelayTrace, ...] = ()
    bandwidth: tuple[BandwidthTrace, ...] = ()


class HostSettings(NamedTuple):
    network_name: str
    backends: Backends
    node_image: str | None
    verifies: bool  # else ground nodes' programs send and receive past their agents
    grid_link_count: int
    traces: Traces
    router_count: int  # the nodes below this forward; those from it on are places
    has_daemons: bool  # which need every link open, to multicast too
    plane_ends: tuple[int, ...] = ()  # the ids at which satellites may be split between hosts
    most_clock_error_us: float = 0.0  # of a machine that stays in service
    mount_sources: tuple[str, ...] = ()  # what nodes may mount
    header_room_bytes: int = 0  # the most that a baseline adds to a packet
    share: Share | None = None  # None for a host that has the whole network

    @property
    def programs_mtu_bytes(self) -> int:
        """A long header lowers it, down to the least that IPv6 allows."""
        return min(max(_USUAL_LINK_MTU_BYTES - self.header_room_bytes, 1280), 1500)

    @property
    def link_mtu_bytes(self) -> int:
        return max(self.programs_mtu_bytes + self.header_room_bytes, _USUAL_LINK_MTU_BYTES)


class NodeKind(StrEnum):
    SATELLITE = "sat"
    GROUND = "ground"


class NodeSpec(NamedTuple):
    node: int
    kind: NodeKind
    image: str | None = None
    mounts: tuple[Mount, ...] = ()


class Channel(NamedTuple):
    """One direction of a link. Times are since the zero of `Host.start_trace`."""

    quality: LinkQuality  # without its trace, which is too large to send at each step
    delay_trace: int | None = None
    bandwidth_trace: int | None = None
    # With a bandwidth trace, a packet that would wait longer for it is dropped like one that does
    # not fit the buffer.
    most_wait_ms: float | None = None
    outage_us: tuple[int, int] | None = None  # it loses what enters from then until then

    @property
    def is_perfect(self) -> bool:
        return self.quality.is_perfect and self.delay_trace is None and self.outage_us is None


class Link(NamedTuple):
    ends: Pair
    delay_us: int
    channels: tuple[Channel, ...]  # from each of its ends; only one, if they are alike
    is_ground_link: bool  # a place's; not a relay station's
    tunnel_id: int = 0  # if its ends are on different hosts

    def channel(self, end: int) -> Channel:
        """What that end, 0 or 1, sends on."""
        return self.channels[-end]


class _Rule(Struct, tag=True):
    """What a node does with packets for one address."""

    node: int
    address: bytes


class StaticRoute(_Rule):
    next_hop: int  # the node itself stands for its agent, which reports its programs' packets
    metric: int = 1024  # the lowest wins


class ArrivalRoute(_Rule):
    """Goes before static routes, for packets from one neighbour or, if None, the node's own."""

    came_from: int | None
    next_hop: int


class Bounce(_Rule):
    """A ground node forwards them, which it otherwise never does."""

    came_from: int


class Intercept(_Rule):
    """As they enter the link, `HostEvents.on_intercepted` says what is sent in their place."""

    next_hop: int
    tap_id: int
    hold_ms: float


Rule = StaticRoute | ArrivalRoute | Bounce | Intercept


class LinkTraffic(NamedTuple):
    """Since the link was made, probes included."""

    sent_packets: int
    sent_bytes: int
    received_packets: int
    received_bytes: int


class RouteChange(NamedTuple):
    """A routing daemon's, in its node's kernel."""

    node: int
    prefix: str
    next_hop: int | None  # None if the route has gone


class HostHealth(NamedTuple):
    drops: dict[str, int]  # by cause
    links: dict[str, float]  # how true their delays were
    work: dict[int, Work]  # by node


class Machine(NamedTuple):
    """One of the computers that a network runs on."""

    name: str
    nodes: int
    clock_error_ms: float = 0.0  # its clock is within this of the controller's
    problem: str | None = None  # why its nodes are out of service
    warnings: tuple[str, ...] = ()
    transit_ms: float = 0.0  # the longest real delay to another host
    sent_bytes: int = 0  # by the controller to it
    received_bytes: int = 0


class HostEvents(Protocol):
    """What a host tells its controller, from threads of its own."""

    def on_progress(self, message: str) -> None: ...

    def on_report(self, report: Report) -> None: ...

    def on_sniffed(self, satellite: int, headers: bytes) -> None: ...

    def on_intercepted(self, tap_id: int, packet: bytes) -> list[bytes]: ...

    def on_agent_lost(self) -> None:
        """Or a machine has gone or come back."""

    def on_failure(self, error: Exception) -> None: ...


class Host(Protocol):
    def now_us(self) -> int:
        """Its monotonic clock, which its agents' clocks are offsets from."""

    def start_nodes(self, specs: Sequence[NodeSpec]) -> dict[int, bytes]:
        """Start nodes with their agents, and return their public keys."""

    def take_lost_nodes(self) -> list[int]:
        """Those whose agent has gone since the last call."""

    def machines(self) -> list[Machine]: ...

    def absent_nodes(self) -> dict[int, str]:
        """Those that are out of service with their machine, each with the reason."""

    def restart_nodes(self, specs: Sequence[NodeSpec]) -> dict[int, bytes]:
        """Like `start_nodes`, for lost ones. They keep their links, but perhaps no rule."""

    def set_links(self, links: Sequence[Link]) -> None:
        """Change links, keeping the packets on them. A new one is made once both its ends run."""

    def remove_link(self, ends: Pair) -> None: ...

    def ifindex(self, node: int, neighbour: int) -> int: ...

    def start_trace(self, zero_us: int) -> None:
        """Replay the links' traces as if they had begun then."""

    def install(self, name: str, rules: Sequence[Rule]) -> None: ...

    def uninstall(self, name: str) -> None:
        """Take out the rules of that name, if there are any."""

    def sniff_only(self, satellites: set[int]) -> None: ...

    def watch(self, node: int) -> None:
        """Programs run there from now on.

        No packet reaches the node ahead of its time, and its agent reports those without a route.
        """

    def delivered_packets(self, node: int) -> int:
        """How many have ended at its own address."""

    def is_queueing(self, path: tuple[int, ...]) -> bool:
        """Whether a link on it has lately had half of its buffer full."""

    def lateness_ms(self, path: tuple[int, ...]) -> float:
        """The most that the host has lately added to a leg's time, as far as it has measured."""

    def send(self, commands: Sequence[NodeCommand]) -> None:
        """It never waits for an agent."""

    def sync(self, nodes: set[int], patience_s: float) -> None:
        """Wait until those nodes' agents have obeyed and reported everything so far."""

    def command_prefix(self, node: int) -> list[str]:
        """Put before a command, this runs it on the node until the network ends at the latest."""

    def program_prefix(self, node: int) -> list[str]:
        """Likewise, and the command has the network's names, the node's files and its settings."""

    def python_prefix(self, node: int) -> list[str]:
        """Likewise, for the arguments of a Python that has the agent's package."""

    def add_names(self, lines: str) -> None:
        """Append to every node's `/etc/hosts`, also that of nodes to come."""

    def config_path(self, node: int) -> str:
        """Where the node's commands find its routing daemon's file, in a folder of its own."""

    def write_config(self, node: int, text: str) -> None: ...

    def take_route_changes(self) -> list[RouteChange]:
        """Those since the last call, in order."""

    def routes(self, node: int) -> list[tuple[str, int]]:
        """The kernel's: each one's destination, and the neighbour that it leads to."""

    def link_traffic(self, node: int, neighbour: int) -> LinkTraffic: ...

    def check(self) -> None:
        """Called at each step, and at least once a second. Raises if links have stopped working."""

    def health(self, nodes: set[int]) -> HostHealth:
        """Drops are counted on those nodes alone, as each takes a while."""

    def close(self) -> None: ...
