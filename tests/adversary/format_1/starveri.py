"""The paper's Algorithm 2, with its gaps closed: what the source, stops and destination do."""

import struct
from hmac import compare_digest

from starveri_agent.protocol import ipv6
from starveri_agent.protocol.keys import MacKey
from starveri_agent.protocol.session import Route, Session
from starveri_agent.protocol.timing import STAMP_MASK, elapsed_us, too_slow
from starveri_agent.protocol.verdict import Reason, RejectedError
from tests.adversary.format_1 import option
from tests.adversary.format_1.option import MAC_BYTES, NO_MAC, Auth

# The whole time, of which the wire has the low half: else a copy would be true again at each wrap.
_SOURCE_FIELDS = struct.Struct("!qBB")
_STOP_FIELDS = struct.Struct("!I4sII")


def stamp_at_source(packet: bytes, session: Session, now_us: int) -> bytes:
    route = session.route
    slots = option.blank_slots(zip(route.leg_ends[:-1], session.limits_at(now_us), strict=False))
    next_header, payload = packet[ipv6.NEXT_HEADER_AT], packet[ipv6.HEADER_BYTES :]
    sent_us = session.fresh_stamp_us(now_us)
    mac = _source_mac(session.keys[0], sent_us, next_header, slots, payload)
    header = option.encode(next_header, sent_us & STAMP_MASK, mac, slots)
    return ipv6.rebuild(packet, route.labels[0], ipv6.HOP_BY_HOP, header + payload)


def stamp_at_stop(packet: bytes, session: Session, leg: int, now_us: int) -> bytes:
    """A relay drops what it can already tell is wrong. The last satellite only stamps."""
    auth, route = option.decode(packet), session.route
    _require_planned_relays(auth, route)
    if leg < len(auth.relays):
        started_us, previous_mac = auth.stamps[leg]
        if previous_mac == NO_MAC:
            raise RejectedError(Reason.RELAY_SKIPPED, leg - 1 if leg else None)
        if too_slow(started_us, now_us, session.limits_at(_sent_us(auth, now_us))[leg]):
            raise RejectedError(Reason.DETOUR, leg)
    time_us = now_us & STAMP_MASK
    mac = stop_mac(session.keys[leg + 1], auth, time_us, route.leg_ends[leg])
    onward = ipv6.passed_on(packet, route.labels[leg + 1])
    option.STAMP.pack_into(onward, option.stamp_offset(leg + 1, len(auth.relays)), time_us, mac)
    return bytes(onward)


def check_at_destination(packet: bytes, session: Session, now_us: int) -> bytes:
    """Return the packet as it was sent, if every leg was too quick to have touched risk."""
    auth = option.decode(packet)
    sent_us = _sent_us(auth, now_us)
    _require_planned_relays(auth, session.route)
    _require_true_source(packet, auth, session, sent_us)
    _require_true_stamps(auth, session)
    _require_quick_legs(auth, session.limits_at(sent_us), now_us)
    session.replays.admit(sent_us, now_us)
    return ipv6.rebuild(packet, session.dst_address, auth.next_header, auth.payload)


def stop_mac(key: MacKey, auth: Auth, time_us: int, stop: int) -> bytes:
    return key.mac(_STOP_FIELDS.pack(*auth.stamps[0], time_us, stop), MAC_BYTES)


def _source_mac(key: MacKey, sent_us: int, next_header: int, slots: bytes, payload: bytes) -> bytes:
    fields = _SOURCE_FIELDS.pack(sent_us, next_header, len(slots))
    return key.mac(fields + slots + payload, MAC_BYTES)


def _sent_us(auth: Auth, now_us: int) -> int:
    return now_us - elapsed_us(auth.stamps[0][0], now_us)


def _require_planned_relays(auth: Auth, route: Route) -> None:
    if tuple([relay for relay, _ in auth.relays]) != route.leg_ends[:-1]:
        raise RejectedError(Reason.WRONG_PATH)


def _require_true_source(packet: bytes, auth: Auth, session: Session, sent_us: int) -> None:
    _, mac = auth.stamps[0]
    slots = option.blank_slots(auth.relays)
    expected = _source_mac(session.keys[0], sent_us, auth.next_header, slots, auth.payload)
    if not compare_digest(mac, expected) or packet[ipv6.SOURCE] != session.src_address:
        raise RejectedError(Reason.BAD_SOURCE_MAC)


def _require_true_stamps(auth: Auth, session: Session) -> None:
    for leg, stop in enumerate(session.route.leg_ends):
        time_us, mac = auth.stamps[leg + 1]
        if not compare_digest(mac, stop_mac(session.keys[leg + 1], auth, time_us, stop)):
            reason = Reason.RELAY_SKIPPED if mac == NO_MAC else Reason.BAD_RELAY_MAC
            raise RejectedError(reason, leg)


def _require_quick_legs(auth: Auth, limits_us: tuple[int, ...], now_us: int) -> None:
    # A relay had to trust the time before its own. Only here are all times authenticated.
    times_us = [time_us for time_us, _ in auth.stamps] + [now_us]
    for leg, limit_us in enumerate(limits_us):
        if too_slow(times_us[leg], times_us[leg + 1], limit_us):
            raise RejectedError(Reason.DETOUR, leg)
