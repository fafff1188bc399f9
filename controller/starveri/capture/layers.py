"""StarVeri for scapy. As with scapy's own layers, importing this makes it dissect them.

The layers read whatever is there, and compute no MAC: keys never leave their nodes.
"""

import socket
from typing import Any, ClassVar

from scapy.fields import (
    ByteField,
    ConditionalField,
    FieldLenField,
    FieldListField,
    IntField,
    LongField,
    PacketListField,
    ShortField,
    SignedShortField,
    StrField,
    X3BytesField,
    XByteField,
    XIntField,
    XLongField,
    XShortField,
    XStrFixedLenField,
)
from scapy.layers import inet6
from scapy.packet import Packet, Padding, bind_layers

from starveri_agent.protocol import epic, option, probe
from starveri_agent.protocol.addresses import read_label


class _Listed(Packet):
    """What follows it is the next item of a list, and not its payload."""

    def default_payload_class(self, payload: bytes) -> type[Packet]:
        return Padding


class _Option(_Listed):
    def alignment_delta(self, position: int) -> int:
        """Scapy asks how much padding to put before it. None: it leads its header."""
        return 0


class RelaySlot(_Listed):
    name = "StarVeri relay"
    fields_desc: ClassVar[list[Any]] = [
        IntField("relay", 0),
        IntField("limit_us", 0),
        IntField("time_us", 0),
        XIntField("mac", 0),
    ]


class AuthOption(_Option):
    name = "StarVeri AUTH option"
    fields_desc: ClassVar[list[Any]] = [
        XByteField("otype", option.OPTION_TYPE),
        FieldLenField("optlen", None, length_of="relays", fmt="B", adjust=lambda _, n: n + 20),
        IntField("source_time_us", 0),
        XIntField("source_mac", 0),
        IntField("last_time_us", 0),
        XIntField("last_mac", 0),  # the first satellite's, until the last one stamps
        PacketListField(
            "relays", [], RelaySlot, length_from=lambda p: max(p.optlen // 16 - 1, 0) * 16
        ),
        # Format 1, of the first release, has padding here.
        ConditionalField(
            IntField("first_time_us", 0), lambda p: p.optlen is None or p.optlen % 16 > 0
        ),
    ]


class EpicHop(_Listed):
    name = "EPIC hop"
    fields_desc: ClassVar[list[Any]] = [ShortField("satellite", 0), X3BytesField("proof", 0)]


def _is_epic(layer: Packet) -> bool:
    """In format 1 its fields were in the first option itself."""
    return bool(layer.optlen != 1 or layer.scheme == epic.SCHEME)


def _is_in_two_options(layer: Packet) -> bool:
    return layer.optlen == 1 and _is_epic(layer)


class EpicOption(_Option):
    """The option that names a baseline, with those after it that hold its fields."""

    name = "EPIC option"
    fields_desc: ClassVar[list[Any]] = [
        XByteField("otype", epic.OPTION_TYPE),
        FieldLenField("optlen", 1, length_of="hops", fmt="B", adjust=lambda _, n: n + 24),
        ConditionalField(ByteField("scheme", epic.SCHEME), lambda p: p.optlen == 1),
        ConditionalField(XByteField("fields_type", option.OPTION_TYPE), _is_in_two_options),
        ConditionalField(
            FieldLenField(
                "fields_len", None, length_of="hops", fmt="B", adjust=lambda _, n: n + 24
            ),
            _is_in_two_options,
        ),
        ConditionalField(LongField("time_us", 0), _is_epic),
        ConditionalField(XStrFixedLenField("mac", bytes(16), 16), _is_epic),
        PacketListField(
            "hops", [], EpicHop, length_from=lambda p: max((p.fields_len or p.optlen) - 24, 0)
        ),
        ConditionalField(StrField("pieces", b""), lambda p: not _is_epic(p)),
    ]


class Probe(Packet):
    name = "StarVeri probe"
    fields_desc: ClassVar[list[Any]] = [
        XLongField("nonce", 0),
        IntField("inside_nodes_us", 0),
        ShortField("crossed", 1),
        FieldLenField("nodes", None, count_of="path"),
        FieldListField("path", [], ShortField("", 0), count_from=lambda p: p.nodes, max_count=900),
        XLongField("mac", 0),
    ]


class Label(Packet):
    """A destination address that names a plan and a leg."""

    name = "StarVeri label"
    fields_desc: ClassVar[list[Any]] = [
        XShortField("prefix", 0xFD53),
        ShortField("stop", 0),  # the next checkpoint
        ShortField("kind", 1),
        SignedShortField("leg", 0),  # -1 is the uplink
        IntField("session", 0),
        ShortField("reserved", 0),  # on an untimed downlink: the last satellite, plus 1
        XShortField("balance", 0),
    ]

    @property
    def address(self) -> str:
        return socket.inet_ntop(socket.AF_INET6, bytes(self))


def label_of(packet: Packet) -> Label | None:
    """The label in a packet's destination address, if that is one."""
    if inet6.IPv6 not in packet:
        return None
    address = socket.inet_pton(socket.AF_INET6, packet[inet6.IPv6].dst)
    return Label(address) if read_label(address) else None


# Scapy has no public way to add a hop-by-hop option.
_options: dict[int, Any] = inet6._hbhoptcls
_options.update({option.OPTION_TYPE: AuthOption, epic.OPTION_TYPE: EpicOption})
bind_layers(inet6.IPv6, Probe, nh=probe.NEXT_HEADER)
