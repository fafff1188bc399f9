"""OPT, Origin and Path Trace (Kim and others, SIGCOMM 2014).

Its fields are 52 + 16 N bytes for N satellites: the data's hash, a session id, a time, the path
verification field (PVF), and each satellite's origin and path verification value (OPV). A satellite
checks its OPV, which covers the PVF that it must find, and adds its MAC to the PVF. Only the
destination reads the data.
"""

import struct
from hashlib import sha256
from hmac import compare_digest

from starveri_agent.baselines import fields
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.session import Route, Session
from starveri_agent.protocol.verdict import Reason, RejectedError

SCHEME = 1
FIXED = struct.Struct("!16s16s4s16s")
MAC_BYTES = 16
MAX_SATELLITES = (fields.MOST_BYTES - FIXED.size) // MAC_BYTES


def header_bytes(satellite_count: int) -> int:
    return fields.header_bytes(FIXED.size + MAC_BYTES * satellite_count)


def key_holders(route: Route) -> dict[int, tuple[int, ...]]:
    ends = route.src, route.dst
    return {0: ends} | {leg + 1: (*ends, node) for leg, node in enumerate(route.leg_ends)}


def stamp_at_source(packet: bytes, session: Session, now_us: int) -> bytes:
    route, data_hash = session.route, fields.cargo_digest(packet)[:MAC_BYTES]
    time, pvfs = (now_us // 1000 % 2**32).to_bytes(4), _pvfs(session, data_hash)
    opvs = [_opv(session, leg, pvfs[leg], data_hash, time) for leg in range(len(route.leg_ends))]
    fixed = FIXED.pack(data_hash, _session_id(route), time, pvfs[0])
    return fields.with_fields(packet, route.labels[0], SCHEME, fixed + b"".join(opvs))


def stamp_at_checkpoint(packet: bytes, session: Session, leg: int, now_us: int) -> bytes:
    data_hash, session_id, time, pvf, opvs = _read(packet, session.route)
    own = opvs[MAC_BYTES * leg :][:MAC_BYTES]
    if not compare_digest(own, _opv(session, leg, pvf, data_hash, time)):
        raise RejectedError(Reason.BAD_RELAY_MAC, leg)
    fixed = FIXED.pack(data_hash, session_id, time, session.keys[leg + 1].mac(pvf, MAC_BYTES))
    return fields.passed_on(packet, session.route.labels[leg + 1], SCHEME, fixed + opvs)


def check_at_destination(packet: bytes, session: Session, now_us: int) -> bytes:
    data_hash, _, _, pvf, _ = _read(packet, session.route)
    if data_hash != fields.cargo_digest(packet)[:MAC_BYTES]:
        raise RejectedError(Reason.BAD_SOURCE_MAC)
    if not compare_digest(pvf, _pvfs(session, data_hash)[-1]):
        raise RejectedError(Reason.BAD_RELAY_MAC, len(session.route.leg_ends))
    return ipv6.without_hop_by_hop(packet, session.dst_address)


def _read(packet: bytes, route: Route) -> tuple[bytes, ...]:
    found = fields.fields_of(packet, SCHEME, FIXED.size + MAC_BYTES * len(route.leg_ends))
    fixed = FIXED.unpack_from(found)
    if fixed[1] != _session_id(route):
        raise RejectedError(Reason.WRONG_PATH)
    return (*fixed, found[FIXED.size :])


def _session_id(route: Route) -> bytes:
    return sha256(route.purpose(0)).digest()[:MAC_BYTES]


def _pvfs(session: Session, data_hash: bytes) -> list[bytes]:
    """As the PVF leaves the source, and each satellite."""
    chain = [data_hash]
    for key in range(len(session.route.leg_ends) + 1):
        chain.append(session.keys[key].mac(chain[-1], MAC_BYTES))
    return chain[1:]


def _opv(session: Session, leg: int, pvf: bytes, data_hash: bytes, time: bytes) -> bytes:
    before = session.route.leg_ends[leg - 1] if leg else session.route.src
    return session.keys[leg + 1].mac(pvf + data_hash + before.to_bytes(2) + time, MAC_BYTES)
