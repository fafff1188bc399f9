"""Link delay by the kernel's netem queueing discipline."""

import struct

from starveri.emulation.delay.backend import BUFFER_MS, Wire
from starveri.emulation.kernel.firewall import Chain
from starveri.emulation.kernel.netlink import CREATE, REPLACE, attribute, message, text
from starveri.emulation.kernel.stack import Stack
from starveri.scenario.model import LinkQuality

_NEW_QDISC = 36
_ROOT, _HANDLE = 0xFFFF_FFFF, 0x1_0000
_TCA_KIND, _TCA_OPTIONS = 1, 2
_RATE, _RATE64, _LATENCY64 = 6, 8, 10
_U32_MAX = 0xFFFF_FFFF
_FULL_PACKET_BYTES = 1500
_MOST_PACKETS = 100_000
# With no rate at all, netem reorders packets when the delay falls.
_UNLIMITED_BYTES_PER_S = 10**12


def qdisc_message(port: int, delay_us: int, quality: LinkQuality) -> bytes:
    """Make the port's netem, or change it in place. A change resets whatever it leaves out."""
    bytes_per_s = max(round(quality.bandwidth_mbps * 1e6 / 8), 1)
    if not quality.bandwidth_mbps:
        bytes_per_s = _UNLIMITED_BYTES_PER_S
    # The limit also counts the packets that are merely in flight.
    held_bytes = bytes_per_s * (delay_us / 1e6 + BUFFER_MS / 1e3)
    limit = min(max(round(held_bytes / _FULL_PACKET_BYTES), 16), _MOST_PACKETS)
    loss = round(quality.loss_percent / 100 * _U32_MAX)
    options = (
        struct.pack("6I", 0, limit, loss, 0, 0, 0)
        + attribute(_LATENCY64, struct.pack("q", delay_us * 1000))
        + attribute(_RATE, struct.pack("IiIi", min(bytes_per_s, _U32_MAX), 0, 0, 0))
        + attribute(_RATE64, struct.pack("Q", bytes_per_s))
    )
    header = struct.pack("BxxxiIII", 0, port, _HANDLE, _ROOT, 0)
    body = header + text(_TCA_KIND, "netem") + attribute(_TCA_OPTIONS, options)
    return message(_NEW_QDISC, CREATE | REPLACE, body)


class Netem:
    """All its state is in the kernel, and goes with the links."""

    name = "netem"

    def chains(self) -> list[Chain]:
        return []

    def attach(self, node: int, stack: Stack) -> None:
        pass

    def shape(self, wire: Wire, delay_us: int, quality: LinkQuality) -> None:
        for stack, port in zip(wire.stacks, wire.ports, strict=True):
            stack.routing.request("set a link's netem", qdisc_message(port, delay_us, quality))

    def health(self) -> dict[str, float]:
        return {}

    def close(self) -> None:
        pass
