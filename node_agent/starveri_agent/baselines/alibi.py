"""Alibi Routing (Levin and others, SIGCOMM 2015): one relay on the ground signs for the packet.

Leg 0 ends at that relay, and leg 1 at the destination. Each must be too quick to have visited the
area. The original times round trips at the source; here the destination times each way.
"""

import struct
from hmac import compare_digest

from starveri_agent.baselines import fields
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.session import Route, Session
from starveri_agent.protocol.verdict import Reason, RejectedError

SCHEME = 3
STAMPS = struct.Struct("!16sq16sq")  # the source's MAC and time, and the relay's
MAX_SATELLITES = 255


def header_bytes(satellite_count: int) -> int:
    return fields.header_bytes(STAMPS.size)


def key_holders(route: Route) -> dict[int, tuple[int, ...]]:
    return {0: (route.src, route.dst), 1: (route.leg_ends[0], route.dst)}


def stamp_at_source(packet: bytes, session: Session, now_us: int) -> bytes:
    stamps = STAMPS.pack(_mac(session, packet, now_us), now_us, b"", 0)
    return fields.with_fields(packet, session.route.labels[0], SCHEME, stamps)


def stamp_at_checkpoint(packet: bytes, session: Session, leg: int, now_us: int) -> bytes:
    mac, sent_us, _, _ = STAMPS.unpack(fields.fields_of(packet, SCHEME, STAMPS.size))
    stamps = STAMPS.pack(mac, sent_us, _mac(session, packet, sent_us, now_us), now_us)
    return fields.passed_on(packet, session.route.labels[1], SCHEME, stamps)


def check_at_destination(packet: bytes, session: Session, now_us: int) -> bytes:
    mac, sent_us, relay_mac, relayed_us = STAMPS.unpack(
        fields.fields_of(packet, SCHEME, STAMPS.size)
    )
    if not compare_digest(mac, _mac(session, packet, sent_us)):
        raise RejectedError(Reason.BAD_SOURCE_MAC)
    if not compare_digest(relay_mac, _mac(session, packet, sent_us, relayed_us)):
        raise RejectedError(Reason.BAD_RELAY_MAC if relayed_us else Reason.RELAY_SKIPPED, 0)
    legs_us = relayed_us - sent_us, now_us - relayed_us
    for leg, limit_us in enumerate(session.limits_at(sent_us)):
        if legs_us[leg] > limit_us:
            raise RejectedError(Reason.DETOUR, leg)
    return ipv6.without_hop_by_hop(packet, session.dst_address)


def _mac(session: Session, packet: bytes, *times_us: int) -> bytes:
    times = struct.pack(f"!{len(times_us)}q", *times_us)
    return session.keys[len(times_us) - 1].mac(times + fields.cargo_digest(packet), 16)
