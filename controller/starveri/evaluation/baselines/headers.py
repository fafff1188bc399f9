"""Header length and goodput: by the paper's formulas, and by the layouts that we send."""

from starveri_agent.protocol import epic, ipv6, option

SCHEMES = ("StarVeri", "EPIC", "OPT", "ICING")


def field_bytes(scheme: str, hops: int, relays: int = 2) -> int:
    """The paper's table of security-related fields."""
    return {
        "StarVeri": 16 + 16 * relays,
        "EPIC": 24 + 5 * hops,
        "OPT": 52 + 16 * hops,
        "ICING": 13 + 42 * hops,
    }[scheme]


def wire_bytes(scheme: str, hops: int, relays: int = 2) -> int | None:
    """The whole hop-by-hop header, padded, of the two schemes that run live.

    Steering rides in the destination address, and adds nothing.
    """
    return {"StarVeri": option.header_bytes(relays), "EPIC": epic.header_bytes(hops)}.get(scheme)


def goodput_percent(payload_bytes: int, added_bytes: int) -> float:
    return 100 * payload_bytes / (payload_bytes + ipv6.HEADER_BYTES + added_bytes)


def gain_percent(payload_bytes: int, our_bytes: int, their_bytes: int) -> float:
    ours, theirs = (goodput_percent(payload_bytes, added) for added in (our_bytes, their_bytes))
    return 100 * (ours / theirs - 1)
