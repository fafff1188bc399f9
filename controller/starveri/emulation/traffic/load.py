"""Plays a flow's `traffic`, with the system's own ping and iperf3."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from starveri.emulation.telemetry.ledger import Totals
from starveri.emulation.telemetry.results import TrafficResult
from starveri.emulation.traffic.ping import Ping, follow
from starveri.errors import StarVeriError
from starveri.scenario.model import Place, Traffic

_PING_BYTES, _DATAGRAM_BYTES = 56, 1000
_POLL_S = 0.2
_SETTLE_S = 0.1  # for the last reports


class Player(Protocol):
    """What traffic needs of a `Testbed`."""

    @property
    def time_s(self) -> float: ...

    def start_ping(
        self, src: Place, dst: Place, count: int, interval_s: float, size_bytes: int
    ) -> Ping: ...

    def iperf(self, src: Place, dst: Place, *options: str) -> dict[str, Any]: ...


class _Figures(NamedTuple):
    goodput_mbps: float = 0.0
    loss_percent: float = 100.0
    rtt_ms: float | None = None
    error: str | None = None


def play(
    traffic: Traffic, net: Player, totals: Callable[[], Totals], check: Callable[[], None]
) -> TrafficResult:
    """Wait for its start, and return at its end. `check` raises once the network has stopped."""
    while (wait_s := traffic.start_s - net.time_s) > 0:
        check()
        time.sleep(min(wait_s, _POLL_S))
    before, start_s = totals(), net.time_s
    # Never less than a second, nor less than was asked for because the network took time to start.
    seconds = max(
        traffic.end_s - (start_s if start_s > traffic.start_s + 1 else traffic.start_s), 1
    )
    try:
        figures = (_ping if traffic.kind == "ping" else _iperf)(traffic, net, seconds)
    except StarVeriError as error:  # as when an attack lets no connection be made
        check()
        figures = _Figures(error=str(error))
    end_s = net.time_s
    time.sleep(_SETTLE_S)
    after = totals()
    accepted = after.accepted - before.accepted
    return TrafficResult(
        traffic.flow.src.name,
        traffic.flow.dst.name,
        traffic.kind,
        start_s,
        end_s,
        *figures,
        sent=after.sent - before.sent,
        accepted=accepted,
        rejected=dict(after.rejected - before.rejected),
        entered_risk=after.entered_risk - before.entered_risk,
        missed=after.missed - before.missed,
        delay_ms=(after.total_delay_ms - before.total_delay_ms) / accepted if accepted else None,
    )


def _ping(traffic: Traffic, net: Player, seconds: float) -> _Figures:
    rate_pps, size_bytes = traffic.rate_pps or 1.0, traffic.size_bytes or _PING_BYTES
    count, ends = max(round(seconds * rate_pps), 1), (traffic.flow.src, traffic.flow.dst)
    with net.start_ping(*ends, count, 1 / rate_pps, size_bytes) as ping:
        (results,) = follow([ping], _POLL_S)
    rtts_ms = [result.rtt_ms for result in results if result.rtt_ms is not None]
    goodput_mbps = sum(result.accepted for result in results) * size_bytes * 8e-6 * rate_pps / count
    mean_ms = statistics.fmean(rtts_ms) if rtts_ms else None
    return _Figures(goodput_mbps, 100 * (1 - len(rtts_ms) / count), mean_ms)


def _iperf(traffic: Traffic, net: Player, seconds: float) -> _Figures:
    options = ["--time", str(round(seconds))]
    if traffic.rate_mbps:
        options += ["--bitrate", str(round(traffic.rate_mbps * 1e6))]
    if traffic.kind == "udp":
        options += ["--udp", "--length", str(traffic.size_bytes or _DATAGRAM_BYTES)]
    else:
        # Newer iperf3 counts only whole blocks, and its usual one is half a second of a slow link.
        options += ["--congestion", traffic.congestion or "cubic", "--length", "8K"]
    report = net.iperf(traffic.flow.src, traffic.flow.dst, *options)
    sent, received = report["end"]["sum_sent"], report["end"]["sum_received"]
    goodput_mbps = received["bits_per_second"] / 1e6
    if traffic.kind == "udp":
        return _Figures(goodput_mbps, 100 * (1 - received["bytes"] / max(sent["bytes"], 1)))
    segments = sent["bytes"] / report["start"]["tcp_mss_default"] + sent["retransmits"]
    rtt_ms = report["end"]["streams"][0]["sender"]["mean_rtt"] / 1000
    return _Figures(goodput_mbps, 100 * sent["retransmits"] / max(segments, 1), rtt_ms)
