"""A scheme of your own: every satellite adds its MAC to one chain, which the destination checks.

sudo starveri run demo --runtime namespaces --scheme examples/own_scheme.py --attack skip-relay
"""

from hmac import compare_digest

from starveri_agent.baselines import fields
from starveri_agent.protocol import ipv6
from starveri_agent.protocol.session import Route, Session
from starveri_agent.protocol.verdict import Reason, RejectedError

SCHEME, MAC_BYTES = 128, 16
MAX_SATELLITES = 100


def header_bytes(satellite_count: int) -> int:
    return fields.header_bytes(MAC_BYTES)


def key_holders(route: Route) -> dict[int, tuple[int, ...]]:
    return {key: (node, route.dst) for key, node in enumerate((route.src, *route.leg_ends))}


def stamp_at_source(packet: bytes, session: Session, now_us: int) -> bytes:
    chain = session.keys[0].mac(fields.cargo_digest(packet), MAC_BYTES)
    return fields.with_fields(packet, session.route.labels[0], SCHEME, chain)


def stamp_at_checkpoint(packet: bytes, session: Session, leg: int, now_us: int) -> bytes:
    chain = session.keys[leg + 1].mac(fields.fields_of(packet, SCHEME, MAC_BYTES), MAC_BYTES)
    return fields.passed_on(packet, session.route.labels[leg + 1], SCHEME, chain)


def check_at_destination(packet: bytes, session: Session, now_us: int) -> bytes:
    chain = fields.cargo_digest(packet)
    for key in sorted(session.keys):
        chain = session.keys[key].mac(chain, MAC_BYTES)
    if not compare_digest(chain, fields.fields_of(packet, SCHEME, MAC_BYTES)):
        raise RejectedError(Reason.BAD_RELAY_MAC)
    return ipv6.without_hop_by_hop(packet, session.dst_address)
