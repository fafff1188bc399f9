"""Nodes' TCP, which must not depend on how the host's is tuned."""

from functools import cache
from pathlib import Path

# A gigabit a second over a geostationary round trip is 75 MB. A full buffer on the way doubles
# that, and the kernel counts its own overhead too. A socket takes only what its window needs.
MAX_BUFFER_BYTES = 256 << 20
CONGESTION_CONTROL = "cubic"

_SETTINGS = Path("/proc/sys/net/ipv4")


def _setting(name: str) -> list[str]:
    """The host's, which a new namespace inherits."""
    return (_SETTINGS / name).read_text().split()


def can_be_default() -> bool:
    """The kernel refuses a namespace any algorithm that the host keeps for privileged programs."""
    try:
        return CONGESTION_CONTROL in _setting("tcp_allowed_congestion_control")
    except FileNotFoundError:  # within a container, before Linux 5.7
        return _setting("tcp_congestion_control") == [CONGESTION_CONTROL]


@cache
def sysctls() -> dict[str, str]:
    settings = {}
    for name in ("tcp_rmem", "tcp_wmem"):
        least, initial, most = _setting(name)
        settings[f"net.ipv4.{name}"] = f"{least} {initial} {max(int(most), MAX_BUFFER_BYTES)}"
    if can_be_default():
        settings["net.ipv4.tcp_congestion_control"] = CONGESTION_CONTROL
    return settings
