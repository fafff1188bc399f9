"""Header length and goodput: by the paper's formulas, and by the layouts that we send."""

from starveri_agent.baselines.scheme import load
from starveri_agent.protocol import ipv6, option

SCHEMES = ("StarVeri", "EPIC", "OPT", "ICING")


def field_bytes(scheme: str, hops: int, relays: int = 2) -> int:
    """The paper's table of security-related fields."""
    return {
        "StarVeri": 16 + 16 * relays,
        "EPIC": 24 + 5 * hops,
        "OPT": 52 + 16 * hops,
        "ICING": 13 + 42 * hops,
    }[scheme]


def wire_bytes(scheme: str, hops: int, relays: int = 2) -> int:
    """The whole hop-by-hop header, padded. Steering rides in the destination address."""
    return (
        option.header_bytes(relays)
        if scheme == "StarVeri"
        else load(scheme.lower()).header_bytes(hops)
    )


def goodput_percent(payload_bytes: int, added_bytes: int) -> float:
    return 100 * payload_bytes / (payload_bytes + ipv6.HEADER_BYTES + added_bytes)


def gain_percent(payload_bytes: int, our_bytes: int, their_bytes: int) -> float:
    ours, theirs = (goodput_percent(payload_bytes, added) for added in (our_bytes, their_bytes))
    return 100 * (ours / theirs - 1)
