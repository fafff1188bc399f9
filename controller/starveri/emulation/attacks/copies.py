"""The address under which an attacker's copy of a packet travels."""

from starveri.emulation.attacks.sabotage import Tap
from starveri_agent.protocol.addresses import Label, node_prefix, read_label
from starveri_agent.protocol.session import Route

_KIND = slice(4, 6)
_COPY_KIND, _LABEL_KIND = b"\0\2", b"\0\1"


def copy_address(route: Route, tap: Tap) -> bytes:
    """Like a label, but of a kind that no agent takes."""
    return node_prefix(tap.copy_along[-1]) + _COPY_KIND + route.label(tap.leg)[_KIND.stop :]


def read_copy_address(address: bytes) -> Label | None:
    if address[_KIND] != _COPY_KIND:
        return None
    return read_label(address[: _KIND.start] + _LABEL_KIND + address[_KIND.stop :])
