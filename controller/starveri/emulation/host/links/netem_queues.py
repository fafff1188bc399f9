"""The queueing disciplines at each end of a netem link, in the order that a packet meets them.

    tbf      has no rate. It splits what a sender hands over as one burst (UDP_SEGMENT).
    prio     holds the policer, which stands for the buffer of a link with a steady rate.
    netem    loses, delays, and sends at a steady rate.
    tbf      sends at a bandwidth trace's present rate. Only a link with a trace has the last two.
    plug     is that link's buffer, and stops it while the trace's rate is 0.

netem fixes a packet's time when it enters, so its own rate could not follow a trace.
"""

import math
import struct
from functools import cache
from typing import Any

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE, nla
from pyroute2.netlink.rtnl import RTM_NEWQDISC, TC_H_ROOT
from pyroute2.netlink.rtnl.tcmsg import sched_netem, tcmsg

from starveri.emulation.host.kernel import traffic_control
from starveri.emulation.host.kernel.netlink import encoded, templated
from starveri.emulation.host.links.transmitter import ETHERNET_BYTES
from starveri.scenario.model import MAX_FRAME_BYTES, LinkQuality

NETEM, _SPLITTER, _PRIO, TRACE_RATE, _PLUG = (number << 16 for number in range(1, 6))
_FIRST_CLASS = 1
_U32_MAX = 0xFFFF_FFFF
_MOST_PACKETS = 1_000_000  # netem's own limit counts packets, also those in flight
# With no rate at all, netem reorders packets when the delay falls.
_UNLIMITED_BYTES_PER_S = 10**12
# netem adds a table's entry times its jitter, over 8,192. Entries have 16 bits, so the jitter that
# it is given is a multiple of the mean, which leaves room for the distribution's tail.
_TABLE_SCALE, _TABLE_ENTRIES, _JITTER_IN_MEANS = 8192, 4096, 4
_GILBERT_ELLIOTT = 2
_PLUG_STOP, _PLUG_GO, _PLUG_LIMIT = 0, 2, 3


class _NetemMessage(tcmsg):  # type: ignore[misc]
    nla_map = ((1, "TCA_KIND", "asciiz"), (2, "TCA_OPTIONS", "options"))

    class options(nla):  # type: ignore[misc]  # noqa: N801
        """pyroute2's own lack a distribution, a loss model and the 64-bit fields."""

        fields = sched_netem.options.fields
        nla_map = (
            (2, "DELAY_DIST", "cdata"),
            (5, "LOSS", "model"),
            (6, "RATE", "rate"),
            (8, "RATE64", "cdata"),
            (10, "LATENCY64", "cdata"),
            (11, "JITTER64", "cdata"),
        )
        rate = sched_netem.options.netem_rate

        class model(nla):  # type: ignore[misc]  # noqa: N801
            nla_map = ((_GILBERT_ELLIOTT, "CHAIN", "cdata"),)


class _TbfMessage(tcmsg):  # type: ignore[misc]
    nla_map = ((1, "TCA_KIND", "asciiz"), (2, "TCA_OPTIONS", "options"), (8, "TCA_STAB", "sizes"))

    class options(nla):  # type: ignore[misc]  # noqa: N801
        nla_map = ((1, "PARMS", "cdata"), (4, "RATE64", "cdata"), (6, "BURST", "uint32"))

    class sizes(nla):  # type: ignore[misc]  # noqa: N801
        nla_map = ((1, "BASE", "cdata"),)


class _PlainMessage(tcmsg):  # type: ignore[misc]
    nla_map = ((1, "TCA_KIND", "asciiz"), (2, "TCA_OPTIONS", "cdata"))


def _qdisc(kind: Any, settings: dict[str, object], ifindex: int, handle: int) -> bytes:
    """Make one, or change it in place. A change resets most of what it leaves out."""
    above = {_PRIO: _SPLITTER, NETEM: _PRIO, TRACE_RATE: NETEM, _PLUG: TRACE_RATE}.get(handle)
    place = {"handle": handle, "parent": above | _FIRST_CLASS if above else TC_H_ROOT}
    flags = NLM_F_CREATE | NLM_F_REPLACE
    return encoded(kind, RTM_NEWQDISC, flags, settings, index=ifindex, **place)


@cache
def _exponential_table() -> bytes:
    """In place of netem's own distribution, which is uniform and goes as far below 0 as above."""
    mean = _TABLE_SCALE / _JITTER_IN_MEANS
    waits = [-mean * math.log((n + 0.5) / _TABLE_ENTRIES) for n in range(_TABLE_ENTRIES)]
    return struct.pack(f"{_TABLE_ENTRIES}h", *map(round, waits))


@templated
def _netem(
    ifindex: int,
    loss: int,
    rate: int,
    rate64: bytes,
    delay: bytes,
    jitter: bytes,
    chain: bytes,
    *,
    has_bursts: bool = True,
) -> bytes:
    attrs = [("LATENCY64", delay), ("RATE", {"rate": rate}), ("RATE64", rate64)]
    attrs += [("JITTER64", jitter), ("DELAY_DIST", _exponential_table())] if jitter else []
    # With no model netem returns to independent losses. With an empty one it keeps its chain.
    attrs += [("LOSS", {"attrs": [("CHAIN", chain)] if chain else []})] if has_bursts else []
    options = {"limit": _MOST_PACKETS, "loss": loss, "attrs": attrs}
    return _qdisc(_NetemMessage, {"KIND": "netem", "OPTIONS": options}, ifindex, NETEM)


@templated
def _tbf(
    ifindex: int,
    rate: bytes,
    rate64: bytes,
    burst_bytes: int,
    *,
    handle: int = TRACE_RATE,
    counts_ethernet: bool = True,
) -> bytes:
    options = [("PARMS", rate + bytes(24)), ("RATE64", rate64), ("BURST", burst_bytes)]
    settings: dict[str, object] = {"KIND": "tbf", "OPTIONS": {"attrs": options}}
    if not counts_ethernet:
        settings["STAB"] = {"attrs": [("BASE", struct.pack("4xi16x", -ETHERNET_BYTES))]}
    return _qdisc(_TbfMessage, settings, ifindex, handle)


@templated
def _plain(ifindex: int, options: bytes, *, kind: str = "plug", handle: int = _PLUG) -> bytes:
    return _qdisc(_PlainMessage, {"KIND": kind, "OPTIONS": options}, ifindex, handle)


def _bytes_per_s(quality: LinkQuality) -> int:
    return max(round(quality.bandwidth_mbps * 1e6 / 8), 1) if quality.bandwidth_mbps else 0


def splitter(ifindex: int, frame_bytes: int, is_traced: bool = False) -> bytes:
    """It takes frames of up to that size. A trace counts IP packets, which the root must say."""
    rate = traffic_control.rate_fields(_UNLIMITED_BYTES_PER_S)
    return _tbf(ifindex, *rate, frame_bytes, handle=_SPLITTER, counts_ethernet=not is_traced)


def above_netem(ifindex: int, frame_bytes: int) -> list[bytes]:
    all_in_first_band = struct.pack("i16x", 2)
    prio = _plain(ifindex, all_in_first_band, kind="prio", handle=_PRIO)
    return [splitter(ifindex, frame_bytes), prio]


def netem(ifindex: int, delay_us: int, quality: LinkQuality, keeps_chain: bool = False) -> bytes:
    """Setting Gilbert's chain restarts it in the state that loses nothing, unless it is kept."""
    bytes_per_s = _bytes_per_s(quality) or _UNLIMITED_BYTES_PER_S
    rates = min(bytes_per_s, _U32_MAX), struct.pack("Q", bytes_per_s)
    jitter_ns = round(quality.jitter_ms * 1e6 * _JITTER_IN_MEANS)
    delays = struct.pack("q", delay_us * 1000), struct.pack("q", jitter_ns) if jitter_ns else b""
    after_delivery, after_loss = (round(chance * _U32_MAX) for chance in quality.loss_chances)
    if after_delivery == after_loss:
        return _netem(ifindex, after_loss, *rates, *delays, b"", has_bursts=False)
    chain = b"" if keeps_chain else struct.pack("II8x", after_delivery, _U32_MAX - after_loss)
    return _netem(ifindex, 0, *rates, *delays, chain)


def buffer(ifindex: int, quality: LinkQuality, is_new: bool) -> list[bytes]:
    """A token bucket drops just what a buffer of its size would, if that drains at its rate."""
    change = traffic_control.set_policer(ifindex, _bytes_per_s(quality), quality.buffer_bytes)
    return [traffic_control.new_policer(ifindex, _PRIO), change] if is_new else [change]


def trace_rate(ifindex: int, bytes_per_s: int, burst_bytes: int, buffer_bytes: int) -> list[bytes]:
    """At once it may send a burst. With a rate of 0 it only fills its buffer."""
    rate = _tbf(ifindex, *traffic_control.rate_fields(bytes_per_s), burst_bytes)
    limit = _plain(ifindex, struct.pack("iI", _PLUG_LIMIT, min(buffer_bytes, _U32_MAX)))
    # Letting the plug go also wakes the tbf, which may be asleep for its last rate's sake.
    state = _plain(ifindex, struct.pack("i4x", _PLUG_GO if bytes_per_s else _PLUG_STOP))
    return [rate, limit, state] if bytes_per_s else [limit, state]


def no_trace_rate(ifindex: int) -> list[bytes]:
    """To delete these queues would drop the packets in them."""
    return trace_rate(ifindex, _UNLIMITED_BYTES_PER_S, 10**9, _U32_MAX)


def trial_messages(ifindex: int) -> list[bytes]:
    """A kernel that takes these can serve any link without a bandwidth trace."""
    limited = LinkQuality(bandwidth_mbps=1)
    queues = *above_netem(ifindex, MAX_FRAME_BYTES), netem(ifindex, 1, limited)
    return [*queues, *buffer(ifindex, limited, is_new=True)]
