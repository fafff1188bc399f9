"""Encryption from end to end, which makes a copy of a packet worthless.

A sealed payload is AES-256-GCM of the next header and the payload, followed by its 16-byte tag.
"""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from starveri_agent.protocol import ipv6
from starveri_agent.protocol.verdict import Reason, RejectedError

NEXT_HEADER = 254  # experimental (RFC 3692)
_FINGERPRINT_BYTES = 8


class SealKey:
    """One session's. The nonce is the sending time, which a source never uses twice."""

    def __init__(self, secret: bytes) -> None:
        self._cipher = AESGCM(secret)

    def seal(self, sent_us: int, next_header: int, payload: bytes) -> bytes:
        return self._cipher.encrypt(_nonce(sent_us), bytes([next_header]) + payload, None)

    def unseal(self, sent_us: int, sealed: bytes) -> tuple[int, bytes]:
        try:
            plain = self._cipher.decrypt(_nonce(sent_us), sealed, None)
        except InvalidTag:  # a forger guessed the short MAC
            raise RejectedError(Reason.BAD_SOURCE_MAC) from None
        return plain[0], plain[1:]


def fingerprint(packet: bytes) -> int | None:
    """Tells sealed packets apart for those who cannot read them, with or without the option."""
    if len(packet) < ipv6.HEADER_BYTES:
        return None
    kind, payload = ipv6.after_hop_by_hop(packet)
    return int.from_bytes(payload[:_FINGERPRINT_BYTES]) if kind == NEXT_HEADER else None


def _nonce(sent_us: int) -> bytes:
    return sent_us.to_bytes(12, signed=True)
