"""What pings found: each packet, and a flow's summary."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

LOST = "lost"
_DELIVERED = ("accepted", "unverified")


@dataclass(frozen=True)
class PingResult:
    """One echo request, and its reply."""

    src: str
    dst: str
    seq: int
    time_s: float | None  # of the request's verdict, in the scenario
    verdict: str  # of the request: "accepted", "lost", or why it was rejected or refused
    reply_verdict: str | None
    rejected_at: str | None  # the node that stopped the request or the reply
    rejected_leg: int | None
    rejected_copies: tuple[str, ...]  # why further copies of the request were rejected
    rtt_ms: float | None
    ping_rtt_ms: float | None  # as ping printed it
    expected_rtt_ms: float | None  # by the model, without jitter
    path: tuple[int, ...]
    relays: tuple[int, ...]
    legs_ms: tuple[float, ...]  # the first counts from the ground, and so does its limit
    limits_ms: tuple[float | None, ...]
    attacked: bool  # it was seen on a detour, or a tap took it
    risk_satellite: int | None  # on which the request was seen
    uplink_ms: float | None = None  # the part of the first leg up to the first satellite
    uplink_limit_ms: float | None = None
    copied_to: int | None = None  # a risk satellite on which a copy of the request was seen
    expected_wait_ms: float | None = None  # what jitter and a trace add to a round trip, on average

    @property
    def accepted(self) -> bool:
        return self.verdict in _DELIVERED

    @property
    def entered_risk(self) -> bool:
        return self.risk_satellite is not None


@dataclass(frozen=True)
class TrafficResult:
    """What one entry of a flow's `traffic` achieved.

    Verdicts and `delay_ms` are of all packets from `src` to `dst` while it ran.
    """

    src: str
    dst: str
    traffic: str  # "ping", "tcp" or "udp"
    start_s: float
    end_s: float
    goodput_mbps: float
    loss_percent: float  # of pings or datagrams; for TCP, the share that was sent again
    rtt_ms: float | None  # the mean, for ping and TCP
    error: str | None  # why it could not run
    sent: int
    accepted: int
    rejected: dict[str, int]
    entered_risk: int
    missed: int
    delay_ms: float | None  # the mean of the accepted packets, one way, from their first stamp


def summarise(src: str, dst: str, results: Sequence[PingResult]) -> dict[str, Any]:
    """A flow's entry in the JSON of `run` and `ping`. Counts are of echo requests."""
    rejected = Counter(r.verdict for r in results if not r.accepted and r.verdict != LOST)
    rejected.update(reason for result in results for reason in result.rejected_copies)
    replied = [result for result in results if result.rtt_ms is not None]
    unanswered = [result for result in results if result.accepted and result.rtt_ms is None]
    return {
        "src": src,
        "dst": dst,
        "sent": len(results),
        "accepted": sum(result.accepted for result in results),
        "rejected": dict(rejected),
        "lost": sum(result.verdict == LOST for result in results),
        "unanswered": dict(
            Counter(
                LOST if r.reply_verdict in (None, "accepted") else r.reply_verdict
                for r in unanswered
            )
        ),
        "attacked": sum(result.attacked for result in results),
        "entered_risk": sum(result.entered_risk for result in results),
        "missed": sum(result.entered_risk and result.accepted for result in results),
        "copied": sum(result.copied_to is not None for result in results),
        "rtt_ms": [result.rtt_ms for result in replied],
        "expected_rtt_ms": [result.expected_rtt_ms for result in replied],
    }
