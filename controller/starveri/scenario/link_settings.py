"""Builds `Links` from the tables under `[links]`, and reads the traces that they name."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from starveri.errors import InputError
from starveri.scenario.formats.text import located
from starveri.scenario.ground.traces import read_bandwidth_trace, read_trace
from starveri.scenario.model import DelayTrace, LinkOverride, LinkQuality, Links
from starveri.scenario.schema import ScenarioFile
from starveri.scenario.schema_base import Table
from starveri.scenario.schema_links import GroundQualityTable, LinksTable, QualityTable

Locate = Callable[[str], Path]
CheckedEnds = Callable[[int, int], tuple[int, int]]

_QUALITY_KEYS = tuple(QualityTable.model_fields)
_FULL_PACKET_KBITS = 12
_STEP_KEY = "delay_trace_step_ms"


def build_links(
    file: ScenarioFile, checked_ends: CheckedEnds, locate: Locate, notes: list[str]
) -> Links:
    table = file.links
    satellite = _changed(LinkQuality(), table.satellite)
    overrides = _overrides(table, satellite, checked_ends)
    ground = _on_ground(LinkQuality(), table.ground, "ground", locate, notes)
    uplink = _on_ground(ground, table.uplink, "uplink", locate, notes)
    downlink = _on_ground(ground, table.downlink, "downlink", locate, notes)
    traces = _delay_traces(table, locate, notes)
    links = Links(
        satellite,
        ground,
        overrides,
        ground_trace=traces.get("ground"),
        uplink=None if uplink == ground else uplink,
        downlink=None if downlink == ground else downlink,
        uplink_trace=traces.get("uplink"),
        downlink_trace=traces.get("downlink"),
    )
    in_space = {f"overrides[{index}]": link.quality for index, link in enumerate(overrides)}
    _note_bursts({"satellite": satellite, **in_space}, notes)
    _note_bursts({"ground": ground, "uplink": uplink, "downlink": downlink}, notes)
    if file.verification.ground_links == "timed":
        _note_long_waits(links, file.verification.margin_ms, notes)
    return links


def _changed(quality: LinkQuality, table: Table) -> LinkQuality:
    given = table.model_dump(include={*_QUALITY_KEYS}, exclude_unset=True, exclude_none=True)
    if "bandwidth_mbps" in given:
        given["bandwidth_trace"] = None
    return replace(quality, **given)


def _overrides(
    table: LinksTable, usual: LinkQuality, checked_ends: CheckedEnds
) -> tuple[LinkOverride, ...]:
    overrides: dict[tuple[int, int], LinkOverride] = {}
    for index, entry in enumerate(table.overrides):
        with located(f"links.overrides[{index}]"):
            a, b = checked_ends(entry.a, entry.b)
            if entry.model_fields_set.isdisjoint(_QUALITY_KEYS):
                *keys, last = _QUALITY_KEYS
                raise InputError(f"this changes nothing. Add {', '.join(keys)} or {last}.")
            if (a, b) in overrides:
                raise InputError(f"the link {a}-{b} has an override already. Keep one of them.")
            overrides[a, b] = LinkOverride(a, b, _changed(usual, entry))
    return tuple(overrides.values())


def _on_ground(
    usual: LinkQuality, table: GroundQualityTable, name: str, locate: Locate, notes: list[str]
) -> LinkQuality:
    quality = _changed(usual, table)
    if table.bandwidth_trace is None:
        return quality
    with located(f"links.{name}.bandwidth_trace"):
        trace = read_bandwidth_trace(locate(table.bandwidth_trace), notes)
    return replace(quality, bandwidth_mbps=trace.mean_mbps, bandwidth_trace=trace)


def _delay_traces(table: LinksTable, locate: Locate, notes: list[str]) -> dict[str, DelayTrace]:
    """Of each table that names a file or a step. A direction takes the other from `ground`."""
    ground, traces = table.ground, dict[str, DelayTrace]()
    tables = {"ground": ground, "uplink": table.uplink, "downlink": table.downlink}
    for name, own in tables.items():
        has_step, file = _STEP_KEY in own.model_fields_set, own.delay_trace or ground.delay_trace
        if file and (has_step or own.delay_trace):
            step_ms = (own if has_step else ground).delay_trace_step_ms
            with located(f"links.{name}.delay_trace"):
                traces[name] = read_trace(locate(file), step_ms, notes)
        elif has_step and not (own is ground and any(t.delay_trace for t in tables.values())):
            raise InputError(f"links.{name}: {_STEP_KEY} does nothing alone. Add delay_trace.")
    return traces


def _note_bursts(qualities: Mapping[str, LinkQuality], notes: list[str]) -> None:
    """Of one table and those that build on it. These are no errors, as a sweep may pass by them."""
    bursty: dict[tuple[float, float], str] = {}
    for name, quality in qualities.items():
        if quality.loss_burst_packets:
            bursty.setdefault((quality.loss_percent, quality.loss_burst_packets), name)
    is_any_lossy = any(0 < loss_percent < 100 for loss_percent, _ in bursty)
    for (loss_percent, packets), name in bursty.items():
        if not is_any_lossy:
            notes.append(
                f"links.{name}: loss_burst_packets does nothing at a loss of {loss_percent:g} %."
            )
        elif loss_percent < 100 and packets < (least := loss_percent / (100 - loss_percent)):
            notes.append(
                f"links.{name}: with loss_burst_packets = {packets:g}, too many packets get through"
                f" for a loss of {loss_percent:g} %. The bursts' mean length will be {least:.4g}."
            )


def _note_long_waits(links: Links, margin_ms: float, notes: list[str]) -> None:
    waits = [
        f"{trace.name} adds up to {most_ms:g} ms"
        for trace in (links.delay_trace(is_uplink=True), links.delay_trace(is_uplink=False))
        if trace and (most_ms := max(trace.extra_ms)) > margin_ms
    ]
    for quality in (links.uplink or links.ground, links.downlink or links.ground):
        mbps, rates = quality.bandwidth_mbps, quality.bandwidth_trace
        if rates and rates.longest_gap_ms > margin_ms:
            waits.append(f"{rates.name} has gaps of up to {rates.longest_gap_ms:,} ms")
        elif mbps and (wire_ms := _FULL_PACKET_KBITS / mbps) > margin_ms:
            waits.append(f"at {mbps:.3g} Mbit/s a full-size packet takes {wire_ms:.1f} ms to send")
    notes += (
        f"{wait}, which a timed ground link near a risk area has no room for."
        ' With ground_links = "untimed" under [verification] it has no limit.'
        for wait in waits
    )
