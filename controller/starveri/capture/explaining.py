"""Says what each packet of a capture holds. With no key, it cannot say whether a MAC is true."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scapy.layers.inet6 import IPv6

from starveri.capture.files import Frame, read_file
from starveri.capture.layers import AuthOption, EpicOption, label_of
from starveri.errors import InputError
from starveri_agent.baselines import alibi, icing, opt
from starveri_agent.baselines import fields as baseline_fields
from starveri_agent.protocol import epic, ipv6, option, probe, sealing
from starveri_agent.protocol.addresses import NETWORK_PREFIX
from starveri_agent.protocol.timing import NO_LIMIT_US, elapsed_us
from starveri_agent.protocol.verdict import RejectedError

Facts = dict[str, Any]

# By link type (tcpdump.org's list): where the EtherType lies, and where the packet begins.
_ETHERNET, _COOKED, _COOKED_2 = 1, 113, 276
_TYPED_LINKS = {_ETHERNET: (12, 14), _COOKED: (14, 16), _COOKED_2: (0, 20)}
_BARE_LINKS = {0: 4, 12: 0, 101: 0, 108: 4, 228: 0, 229: 0}
_IPV6, _VLAN_TAGS = b"\x86\xdd", (b"\x81\x00", b"\x88\xa8")
_PROTOCOLS = {
    6: "TCP",
    17: "UDP",
    4: "IPv4",
    44: "fragment",
    ipv6.ICMP: "ICMPv6",
    sealing.NEXT_HEADER: "sealed",
}
_ICMP_TYPES = {3: "time exceeded", 128: "echo request", 129: "echo reply"}
_OPTION_AT = ipv6.HEADER_BYTES + 2
_FORMAT_1_PADDING = b"\1\2\0\0"


def explain_file(path: Path) -> Iterator[Facts]:
    """What `starveri inspect --json` lists, packet by packet."""
    for number, frame in enumerate(read_file(path), 1):
        if frame.link_type not in _TYPED_LINKS and frame.link_type not in _BARE_LINKS:
            raise InputError(
                f"{path}: packet {number} has link type {frame.link_type}, which is not Ethernet,"
                " Linux's cooked mode or bare IP. Capture with `starveri capture` or tcpdump."
            )
        yield {"number": number, "time_s": frame.time_s} | explain(_ipv6_packet(frame))


def explain(packet: bytes) -> Facts:
    """The facts of an IPv6 packet, which the capture may have cut short."""
    if len(packet) < ipv6.HEADER_BYTES or packet[0] >> 4 != 6:
        return {"kind": "other"}
    size = ipv6.HEADER_BYTES + int.from_bytes(packet[4:6])
    packet = packet[:size]  # a link may pad it
    header = IPv6(packet[: ipv6.HEADER_BYTES])
    label = label_of(header)
    facts = {
        "kind": "plain",
        "src": header.src,
        "dst": header.dst,
        "bytes": size,
        "label": label and {"stop": label.stop, "leg": label.leg, "session": label.session},
        "carries": _cargo(*ipv6.after_hop_by_hop(packet)),
    }
    if not packet[ipv6.DESTINATION].startswith(NETWORK_PREFIX):
        return facts  # the experimental numbers mean something else in other networks
    try:
        return facts | _protocol_facts(packet, size)
    except RejectedError:
        return facts | {"kind": "malformed"}


def _ipv6_packet(frame: Frame) -> bytes:
    if frame.link_type in _BARE_LINKS:
        return frame.data[_BARE_LINKS[frame.link_type] :]
    type_at, packet_at = _TYPED_LINKS[frame.link_type]
    while frame.data[type_at : type_at + 2] in _VLAN_TAGS:
        type_at, packet_at = packet_at + 2, packet_at + 4
    return frame.data[packet_at:] if frame.data[type_at : type_at + 2] == _IPV6 else b""


def _cargo(protocol: int, payload: bytes) -> str:
    if protocol == ipv6.ICMP and len(payload) >= 8 and payload[0] in _ICMP_TYPES:
        sequence = f" {int.from_bytes(payload[6:8])}" if payload[0] >= 128 else ""
        return _ICMP_TYPES[payload[0]] + sequence
    return _PROTOCOLS.get(protocol, f"protocol {protocol}")


def _protocol_facts(packet: bytes, size: int) -> Facts:
    """The agent's own parsers say what is malformed; the layers then read the fields."""
    whole = packet.ljust(size, b"\0")
    if packet[ipv6.NEXT_HEADER_AT] == probe.NEXT_HEADER:
        if len(packet) < size:
            return {"kind": "cut-short"}
        return {"kind": "probe", "probe": _probe_facts(packet)}
    if packet[ipv6.NEXT_HEADER_AT] != ipv6.HOP_BY_HOP:
        return {}
    if size <= _OPTION_AT:
        return {"kind": "malformed"}
    header_end = ipv6.HEADER_BYTES + 8 * (whole[_OPTION_AT - 1] + 1)
    if len(packet) < header_end:
        return {"kind": "cut-short" if header_end <= size else "malformed"}
    kind, length = packet[_OPTION_AT : _OPTION_AT + 2]
    fields = packet[_OPTION_AT:header_end][: 2 + length]
    if kind == option.OPTION_TYPE:
        option.decode(_as_format_2(whole, header_end))
        return {"kind": "starveri", "stamps": _stamps(AuthOption(fields))}
    if (scheme := baseline_fields.scheme_of(packet)) == epic.SCHEME:
        return _epic_facts(baseline_fields.any_fields(packet))
    if scheme is not None:
        return _baseline_facts(scheme, baseline_fields.any_fields(packet), header_end)
    if kind != epic.OPTION_TYPE:
        return {}
    return _epic_facts(fields[2:] if len(fields) == 2 + length else b"")  # format 1


def _epic_facts(fields: bytes) -> Facts:
    if not 24 <= len(fields) < 256 or (len(fields) - 24) % 5:
        return {"kind": "malformed"}
    read = EpicOption(bytes([epic.OPTION_TYPE, len(fields)]) + fields)
    hops = [{"satellite": hop.satellite, "proof": f"{hop.proof:06x}"} for hop in read.hops]
    return {"kind": "epic", "epic": {"time_us": read.time_us, "mac": read.mac.hex(), "hops": hops}}


def _baseline_facts(scheme: int, fields: bytes, header_end: int) -> Facts:
    kind = baseline_fields.NAMES.get(scheme, "own-scheme")
    facts: Facts = {"field_bytes": len(fields), "header_bytes": header_end - ipv6.HEADER_BYTES}
    try:
        if kind == "opt":
            data_hash, _, _, pvf = opt.FIXED.unpack_from(fields)
            opvs = struct.iter_unpack(f"{opt.MAC_BYTES}s", fields[opt.FIXED.size :])
            facts |= {"data_hash": data_hash.hex(), "pvf": pvf.hex(), "satellites": len([*opvs])}
        elif kind == "icing":
            nodes = icing.NODE.iter_unpack(fields[icing.FIXED.size :])
            facts["passed"] = icing.FIXED.unpack_from(fields)[4]
            facts["nodes"] = [int.from_bytes(node[0]) for node in nodes]
        elif kind == "alibi":
            _, facts["sent_us"], _, facts["relayed_us"] = alibi.STAMPS.unpack(fields)
    except struct.error:
        return {"kind": "malformed"}
    return {"kind": kind, "baseline": facts}


def _as_format_2(packet: bytes, header_end: int) -> bytes:
    """Format 1 ends in padding where the first satellite's time is, outside the option's length."""
    length = packet[_OPTION_AT + 1]
    if length % 16 or packet[header_end - 4 : header_end] != _FORMAT_1_PADDING:
        return packet
    return packet[: _OPTION_AT + 1] + bytes([length + 4]) + packet[_OPTION_AT + 2 :]


def _probe_facts(packet: bytes) -> Facts:
    decoded = probe.decode(packet)

    return {
        "nonce": decoded.nonce.hex(),
        "path": list(decoded.path),
        "crossed": decoded.crossed,
        "from": decoded.node_after(decoded.crossed - 1),
        "to": decoded.node_after(decoded.crossed),
        "inside_nodes_us": decoded.inside_nodes_us,
    }


def _stamps(auth: AuthOption) -> list[Facts]:
    """In the order of the path. A leg's time is known once both its ends have stamped."""
    has_first, shared_mac = auth.optlen % 16 > 0, auth.last_mac
    # The last satellite writes its MAC over the first one's.
    has_last = bool(auth.last_time_us if has_first else shared_mac)
    first_mac, last_mac = (0, shared_mac) if has_last else (shared_mac, 0)
    is_first_made = bool(has_first and (auth.first_time_us or first_mac))
    rows = [
        ("source", None, None, auth.source_time_us, auth.source_mac, bool(auth.source_mac)),
        *[("first satellite", None, None, auth.first_time_us, first_mac, is_first_made)]
        * has_first,
        *(("relay", s.relay, s.limit_us, s.time_us, s.mac, bool(s.mac)) for s in auth.relays),
        ("last satellite", None, None, auth.last_time_us, last_mac, has_last),
    ]
    stamps: list[Facts] = []
    for role, node, limit_us, time_us, mac, is_made in rows:
        before_us = stamps[-1]["time_us"] if stamps and is_made else None
        stamps.append(
            {
                "role": role,
                "node": node,
                "time_us": time_us if is_made else None,
                "mac": f"{mac:08x}" if mac else None,
                "leg_us": None if before_us is None else elapsed_us(before_us, time_us),
                "limit_us": None if limit_us == NO_LIMIT_US else limit_us,
            }
        )
    return stamps
