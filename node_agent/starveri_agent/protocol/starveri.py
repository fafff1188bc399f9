"""The paper's Algorithm 2, with its gaps closed: what the source, checkpoints and destination do.

Each stamp covers a digest of the packet, which its maker computes, and the stamp before it. So an
accepted packet was whole at every checkpoint, in their order, at the times that they wrote.
"""

import struct
from hashlib import sha256
from hmac import compare_digest

from starveri_agent.protocol import ipv6, option, sealing
from starveri_agent.protocol.addresses import UPLINK
from starveri_agent.protocol.keys import Identity, MacKey
from starveri_agent.protocol.option import MAC_BYTES, NO_MAC, Auth, Stamp
from starveri_agent.protocol.session import Route, Session, shared_secrets
from starveri_agent.protocol.timing import STAMP_MASK, elapsed_us, too_slow
from starveri_agent.protocol.verdict import Reason, RejectedError

# The whole time, of which the wire has the low half: else a copy would be true again at each wrap.
_SOURCE_FIELDS = struct.Struct("!q32s")
_CHECKPOINT_FIELDS = struct.Struct("!I4sI32s")


def secrets(identity: Identity, route: Route) -> dict[int, bytes]:
    return shared_secrets(identity, route, route.dst, (route.src, *route.checkpoints))


def seal_secret(identity: Identity, route: Route) -> bytes | None:
    """Only the two ends have it."""
    peer = {route.src: route.dst, route.dst: route.src}.get(identity.node)
    return None if peer is None else identity.secret_with(peer, b"seal " + route.purpose(0))


def stamp_at_source(packet: bytes, session: Session, now_us: int) -> bytes:
    route = session.route
    _, *limits_us = session.limits_at(now_us)
    slots = option.blank_slots(zip(route.leg_ends[:-1], limits_us, strict=False))
    next_header, payload = packet[ipv6.NEXT_HEADER_AT], packet[ipv6.HEADER_BYTES :]
    sent_us = session.fresh_stamp_us(now_us)
    if session.seal_key:
        payload = session.seal_key.seal(sent_us, next_header, payload)
        next_header = sealing.NEXT_HEADER
    mac = _source_mac(session.keys[0], sent_us, _digest(next_header, slots, payload))
    header = option.encode(next_header, sent_us & STAMP_MASK, mac, slots)
    return ipv6.rebuild(packet, route.label(UPLINK), ipv6.HOP_BY_HOP, header + payload)


def stamp_at_checkpoint(packet: bytes, session: Session, leg: int, now_us: int) -> bytes:
    """A checkpoint drops what it can already tell is wrong. The last satellite only stamps."""
    auth, route = option.decode(packet), session.route
    _require_planned_relays(auth, route)
    stamp, relay_count = _stamp_ending(leg), len(auth.relays)
    started_us, previous_mac = before = auth.stamps[stamp - 1]
    if leg < relay_count:
        if previous_mac == NO_MAC:
            raise RejectedError(Reason.RELAY_SKIPPED, None if leg == UPLINK else leg - 1)
        if too_slow(started_us, now_us, session.limits_at(_sent_us(auth, now_us))[leg - UPLINK]):
            raise RejectedError(Reason.DETOUR, leg)
    # A satellite that is the whole path makes the first stamp and the last.
    last_leg = 0 if len(route.path) == 1 else leg
    onward = ipv6.passed_on(packet, route.label(last_leg + 1))
    time_us, digest = now_us & STAMP_MASK, digest_of(auth)
    for made in range(stamp, stamp + 1 + last_leg - leg):
        before = time_us, checkpoint_mac(session.keys[made], digest, before, time_us)
        option.put_stamp(onward, made, relay_count, *before)
    return bytes(onward)


def check_at_destination(packet: bytes, session: Session, now_us: int) -> bytes:
    """Return the packet as it was sent, if every leg was too quick to have touched risk."""
    auth = option.decode(packet)
    sent_us, digest = _sent_us(auth, now_us), digest_of(auth)
    _require_planned_relays(auth, session.route)
    _require_true_source(packet, auth, digest, session, sent_us)
    _require_true_stamps(auth, digest, session)
    _require_quick_legs(auth, session.limits_at(sent_us), now_us)
    original = _as_sent(packet, auth, session, sent_us)
    session.replays.admit(sent_us, now_us)
    return original


def check_quoted(packet: bytes, session: Session, now_us: int) -> bytes:
    """Return the packet as it was sent, if an ICMP error quotes one that this source stamped."""
    auth = option.decode(packet)
    sent_us = _sent_us(auth, now_us)
    _require_true_source(packet, auth, digest_of(auth), session, sent_us)
    return _as_sent(packet, auth, session, sent_us)


def digest_of(auth: Auth) -> bytes:
    return _digest(auth.next_header, option.blank_slots(auth.relays), auth.payload)


def checkpoint_mac(key: MacKey, digest: bytes, before: Stamp, time_us: int) -> bytes:
    """The key names the checkpoint and its place on the path."""
    return key.mac(_CHECKPOINT_FIELDS.pack(*before, time_us, digest), MAC_BYTES)


def _digest(next_header: int, slots: bytes, payload: bytes) -> bytes:
    return sha256(bytes([next_header, len(slots)]) + slots + payload).digest()


def _source_mac(key: MacKey, sent_us: int, digest: bytes) -> bytes:
    return key.mac(_SOURCE_FIELDS.pack(sent_us, digest), MAC_BYTES)


def _stamp_ending(leg: int) -> int:
    return leg - UPLINK + 1


def _sent_us(auth: Auth, now_us: int) -> int:
    return now_us - elapsed_us(auth.stamps[0][0], now_us)


def _as_sent(packet: bytes, auth: Auth, session: Session, sent_us: int) -> bytes:
    cargo = auth.next_header, auth.payload
    if session.seal_key:
        cargo = session.seal_key.unseal(sent_us, auth.payload)
    return ipv6.rebuild(packet, session.dst_address, *cargo)


def _require_planned_relays(auth: Auth, route: Route) -> None:
    if tuple([relay for relay, _ in auth.relays]) != route.leg_ends[:-1]:
        raise RejectedError(Reason.WRONG_PATH)


def _require_true_source(
    packet: bytes, auth: Auth, digest: bytes, session: Session, sent_us: int
) -> None:
    expected = _source_mac(session.keys[0], sent_us, digest)
    if (
        not compare_digest(auth.stamps[0][1], expected)
        or packet[ipv6.SOURCE] != session.src_address
    ):
        raise RejectedError(Reason.BAD_SOURCE_MAC)


def _require_true_stamps(auth: Auth, digest: bytes, session: Session) -> None:
    source, (first_us, _), *later = auth.stamps
    # The first satellite's MAC has been overwritten. The next one is true only if it was this.
    before = first_us, checkpoint_mac(session.keys[_stamp_ending(UPLINK)], digest, source, first_us)
    for leg, (time_us, mac) in enumerate(later):
        expected = checkpoint_mac(session.keys[_stamp_ending(leg)], digest, before, time_us)
        if not compare_digest(mac, expected):
            if not first_us:
                raise RejectedError(Reason.RELAY_SKIPPED, UPLINK)
            raise RejectedError(Reason.BAD_RELAY_MAC if time_us else Reason.RELAY_SKIPPED, leg)
        before = time_us, mac


def _require_quick_legs(auth: Auth, limits_us: tuple[int, ...], now_us: int) -> None:
    # A relay chose its limit by a source's time that it could not check. Here all are true.
    times_us = [time_us for time_us, _ in auth.stamps] + [now_us]
    for index, limit_us in enumerate(limits_us):
        if too_slow(times_us[index], times_us[index + 1], limit_us):
            raise RejectedError(Reason.DETOUR, index + UPLINK)
