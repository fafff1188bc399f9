"""What the controller and an agent say to each other. No secret of StarVeri's is among it.

Every message names the node that it concerns, as one agent may serve many.
"""

from typing import NamedTuple

from msgspec import Struct

from starveri_agent.protocol.icmp import Echo
from starveri_agent.protocol.session import Route, SendingRule, Window


class Message(Struct, tag=True, array_like=True, gc=False):
    node: int


class Serve(Message):
    """Take the node's packets, under a new identity. `Serving` or `CannotServe` answers."""

    namespace_path: str | None  # None for the agent's own network namespace
    is_compiled: bool
    carries_ipv4: bool = False


class Sync(Message):
    """`Synced` answers at once. Commands are obeyed in order, so it confirms all earlier ones."""

    token: int


class SetClock(Message):
    offset_us: int  # from the host's monotonic clock
    absorbs_processing: bool


class LearnKey(Message):
    peer: int
    public_key: bytes


class ForgetKey(Message):
    peer: int


class Join(Message):
    route: Route
    baseline: str | None  # see `baselines.scheme.load`; None is StarVeri
    # The link from the source, at the first satellite; from the last satellite, at the destination.
    ground_ifindex: int
    max_age_us: int
    encrypts: bool = False
    dealt_keys: tuple[tuple[int, bytes], ...] = ()  # a baseline's, if more than two nodes hold them


class Leave(Message):
    session: int


class SetLimits(Message):
    session: int
    window: Window


class SetSendingRule(Message):
    dst: int
    rule: SendingRule


class SendProbe(Message):
    path: tuple[int, ...]


class SendPacket(Message):
    """Send a refused packet again, now that it has a way."""

    packet: bytes


class SendUnreachable(Message):
    """Tell the program that sent a refused packet that there is no way."""

    packet: bytes


class Serving(Message):
    public_key: bytes


class CannotServe(Message):
    cause: str


class Work(NamedTuple):
    """What a node's agent has done with packets other than probes."""

    packets: int
    busy_ns: int
    unsent: int
    late: int = 0  # of the packets, those that waited over 5 ms for it
    shed: int = 0  # dropped, as it was too far behind


class Synced(Message):
    token: int
    work: dict[int, Work]  # by node
    unreported: int


class Behind(Message):
    """A packet left a node over 1 ms late. Of many in a row, only some are told."""

    late_us: int
    is_backdated: bool  # its time on the next link counts from when it should have left


class PacketReport(Message):
    """A packet was sent, accepted or rejected."""

    time_us: int
    outcome: str
    session: int
    mark: int  # see `node.packet_mark`
    echo: Echo | None
    fingerprint: int | None  # of a sealed packet
    leg: int | None  # at fault
    legs_us: list[int]
    edge_us: int = 0  # when it left its program, or was handed to the other one


class TrafficReport(Message):
    """Many packets that were sent or accepted, in place of a report for each. None is a ping."""

    session: int
    sent: int
    accepted_marks: list[int]
    total_delay_us: int  # of those accepted, from stamp to arrival


class RefusalReport(Message):
    """A source did not send a packet."""

    time_us: int
    dst: int
    reason: str
    echo: Echo | None
    packet: bytes = b""  # if it is the first for its destination, for which a way may be made


class ProbeReport(Message):
    path: tuple[int, ...]
    delay_us: int


_SessionCommand = LearnKey | ForgetKey | Join | Leave | SetLimits | SetSendingRule
NodeCommand = SetClock | _SessionCommand | SendProbe | SendPacket | SendUnreachable
Command = Serve | Sync | NodeCommand
Report = PacketReport | TrafficReport | RefusalReport | ProbeReport
Answer = Serving | CannotServe | Synced | Behind | Report
