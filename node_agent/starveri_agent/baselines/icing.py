"""ICING (Naous and others, CoNEXT 2011).

Its fields are 13 + 42 N bytes, where the N nodes are the satellites and the destination. Each has
an id, a tag, an expiry, a proof and a hardener. Its proof must be the XOR of its own consent and of
a share from every node before it, all bound to the path and the data. It then adds its own share to
the proof of every node after it.
"""

import struct
from hashlib import sha256
from hmac import compare_digest
from itertools import combinations

from starveri_agent.baselines import fields
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.session import Route, Session
from starveri_agent.protocol.verdict import Reason, RejectedError

SCHEME = 2
# A version, a counter with its low half first, the path's length, the index in it, the data's size.
FIXED = struct.Struct("!BIIBBH")
NODE = struct.Struct("!20sIH12s4s")
MAX_SATELLITES = (fields.MOST_BYTES - FIXED.size) // NODE.size - 1

_INDEX_AT, _PROOF_AT, _PROOF_BYTES = 10, 26, 12
_NEVER = 0xFFFF  # consent lasts as long as the session


def header_bytes(satellite_count: int) -> int:
    return fields.header_bytes(FIXED.size + NODE.size * (satellite_count + 1))


def key_holders(route: Route) -> dict[int, tuple[int, ...]]:
    """Every two nodes share a key. One more between the source and each stands for its consent."""
    nodes = route.src, *route.leg_ends, route.dst
    shared = {_key(a, b): (nodes[a], nodes[b]) for a, b in combinations(range(len(nodes)), 2)}
    return shared | {_key(b, b): (route.src, nodes[b]) for b in range(1, len(nodes))}


def stamp_at_source(packet: bytes, session: Session, now_us: int) -> bytes:
    route, counter = session.route, session.fresh_stamp_us(now_us)
    nodes, size = (*route.leg_ends, route.dst), len(packet) - ipv6.HEADER_BYTES
    made = bytearray(FIXED.pack(1, counter % 2**32, counter >> 32, len(nodes), 0, size))
    made += b"".join([NODE.pack(n.to_bytes(20), route.session, _NEVER, b"", b"") for n in nodes])
    digest = _digest(packet, made)
    for place in range(1, len(nodes) + 1):
        at = _proof_at(place)
        made[at : at + 16] = session.keys[_key(place, place)].mac(digest, 16)
    _add_shares(made, session, 0, digest)
    return fields.with_fields(packet, route.labels[0], SCHEME, bytes(made))


def stamp_at_checkpoint(packet: bytes, session: Session, leg: int, now_us: int) -> bytes:
    found, digest = _verified(packet, session, leg + 1)
    _add_shares(found, session, leg + 1, digest)
    found[_INDEX_AT] = leg + 1
    return fields.passed_on(packet, session.route.labels[leg + 1], SCHEME, bytes(found))


def check_at_destination(packet: bytes, session: Session, now_us: int) -> bytes:
    _verified(packet, session, len(session.route.leg_ends) + 1)
    return ipv6.without_hop_by_hop(packet, session.dst_address)


def _verified(packet: bytes, session: Session, place: int) -> tuple[bytearray, bytes]:
    """The fields and their digest. The source has place 0 on the path."""
    size = FIXED.size + NODE.size * (len(session.route.leg_ends) + 1)
    found = bytearray(fields.fields_of(packet, SCHEME, size))
    digest, at = _digest(packet, found), _proof_at(place)
    consent = session.keys[_key(place, place)].mac(digest, 16)
    # The hardener is cheap to check, and spares a node the rest for a packet without consent.
    if not compare_digest(found[at + _PROOF_BYTES : at + 16], consent[_PROOF_BYTES:]):
        raise RejectedError(Reason.BAD_SOURCE_MAC)
    proof = int.from_bytes(consent[:_PROOF_BYTES])
    for before in range(place):
        proof ^= _share(session, before, place, digest)
    if not compare_digest(found[at : at + _PROOF_BYTES], proof.to_bytes(_PROOF_BYTES)):
        raise RejectedError(Reason.BAD_RELAY_MAC, place - 1)
    return found, digest


def _add_shares(made: bytearray, session: Session, place: int, digest: bytes) -> None:
    for after in range(place + 1, len(session.route.leg_ends) + 2):
        proof = slice(_proof_at(after), _proof_at(after) + _PROOF_BYTES)
        shared = int.from_bytes(made[proof]) ^ _share(session, place, after, digest)
        made[proof] = shared.to_bytes(_PROOF_BYTES)


def _share(session: Session, before: int, after: int, digest: bytes) -> int:
    return int.from_bytes(session.keys[_key(before, after)].mac(digest, _PROOF_BYTES))


def _digest(packet: bytes, found: bytearray) -> bytes:
    """Of the data, and of all fields that stay the same on the way."""
    path = [found[at : at + _PROOF_AT] for at in range(FIXED.size, len(found), NODE.size)]
    fixed = found[:_INDEX_AT] + found[_INDEX_AT + 1 : FIXED.size]
    return sha256(fixed + b"".join(path) + fields.cargo_digest(packet)).digest()


def _proof_at(place: int) -> int:
    return FIXED.size + NODE.size * (place - 1) + _PROOF_AT


def _key(before: int, after: int) -> int:
    return before << 8 | after
