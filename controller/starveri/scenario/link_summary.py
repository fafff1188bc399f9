"""What a scenario's `[links]` was understood to say, as JSON values and as text."""

from dataclasses import fields
from typing import Any

from starveri.scenario.formats.names import printable
from starveri.scenario.model import DelayTrace, LinkQuality, Links


def links_json(links: Links) -> dict[str, Any]:
    """`uplink` and `downlink` have what holds, also where that comes from `ground`."""
    return {
        "satellite": _quality_json(links.satellite),
        "ground": _quality_json(links.ground),
        "overrides": [
            {"a": link.a, "b": link.b, "quality": _quality_json(link.quality)}
            for link in links.overrides
        ],
        "ground_trace": _delays_json(links.ground_trace),
        "uplink": _quality_json(links.uplink or links.ground),
        "downlink": _quality_json(links.downlink or links.ground),
        "uplink_trace": _delays_json(links.delay_trace(is_uplink=True)),
        "downlink_trace": _delays_json(links.delay_trace(is_uplink=False)),
    }


def link_lines(links: Links) -> list[str]:
    lines = [
        f"satellite: {_words(links.satellite)}",
        f"ground: {_words(links.ground, links.ground_trace)}",
    ]
    for name, quality, trace in (
        ("uplink", links.uplink, links.uplink_trace),
        ("downlink", links.downlink, links.downlink_trace),
    ):
        if quality or trace:
            lines.append(f"{name}: {_words(quality or links.ground, trace or links.ground_trace)}")
    return lines + [f"{link.a}-{link.b}: {_words(link.quality)}" for link in links.overrides]


def _quality_json(quality: LinkQuality) -> dict[str, Any]:
    trace = quality.bandwidth_trace
    return {field.name: getattr(quality, field.name) for field in fields(quality)} | {
        "bandwidth_trace": trace
        and {
            "name": trace.name,
            "values": len(trace.times_ms),
            "length_ms": trace.times_ms[-1],
            "mean_mbps": trace.mean_mbps,
            "longest_gap_ms": trace.longest_gap_ms,
        }
    }


def _delays_json(trace: DelayTrace | None) -> dict[str, Any] | None:
    if trace is None:
        return None
    return {
        "name": trace.name,
        "step_ms": trace.step_ms,
        "values": len(trace.extra_ms),
        "mean_extra_ms": trace.mean_ms,
        "max_extra_ms": max(trace.extra_ms),
    }


def _words(quality: LinkQuality, delays: DelayTrace | None = None) -> str:
    words = f"{quality.bandwidth_mbps:,.10g} Mbit/s" if quality.bandwidth_mbps else "no rate limit"
    if rates := quality.bandwidth_trace:
        mean_mbps = float(f"{rates.mean_mbps:.4g}")
        words = f"{mean_mbps:,.10g} Mbit/s on average {_by(rates.name, rates.times_ms[-1])}"
    if quality.buffer_ms != LinkQuality.buffer_ms:
        words += f", a buffer of {quality.buffer_ms:g} ms"
    words += f", {quality.loss_percent:g} % loss"
    if quality.loss_burst_packets and quality.loss_percent:
        words += f" in bursts of {quality.loss_burst_packets:g}"
    if quality.jitter_ms:
        words += f", {quality.jitter_ms:g} ms of jitter"
    if delays:
        length_ms = len(delays.extra_ms) * delays.step_ms
        words += f", up to {max(delays.extra_ms):g} ms more {_by(delays.name, length_ms)}"
    return words


def _by(name: str, length_ms: float) -> str:
    return f"by {printable(name)} ({length_ms / 1000:g} s, repeated)"
