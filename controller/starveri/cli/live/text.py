"""Pings, summaries and a network's status, as people read them."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from starveri.planning.plan import Concessions
from starveri.report.legs import each_leg

if TYPE_CHECKING:
    from starveri.emulation.telemetry.results import PingResult, TrafficResult


def ping_line(result: PingResult) -> str:
    parts = [f"{result.src} -> {result.dst}", f"seq={result.seq}"]
    if result.rtt_ms is not None:
        parts.append(f"rtt={result.rtt_ms:.2f} ms")
    if result.expected_rtt_ms is not None:
        parts.append(f"(model {result.expected_rtt_ms:.2f})")
    if result.path and result.verdict != "unverified":
        parts.append(f"relays={','.join(map(str, result.relays)) or 'none'}")
    parts.append(_verdict(result))
    if result.rejected_copies:
        parts.append(f"(copy rejected: {', '.join(result.rejected_copies)})")
    if result.entered_risk:
        missed = "MISSED: " if result.accepted else ""
        parts.append(f"[{missed}seen on risk satellite {result.risk_satellite}]")
    if result.copied_to is not None:
        parts.append(f"[a copy was seen on risk satellite {result.copied_to}]")
    return "  ".join(parts)


def _verdict(result: PingResult) -> str:
    if result.verdict == "lost":
        return "lost"
    if result.accepted:
        if result.rtt_ms is not None:
            return result.verdict
        if result.rejected_at is None:
            return "accepted, reply lost"
        return f"accepted, reply rejected at {result.rejected_at}: {result.reply_verdict}"
    if not result.path:
        return f"refused at {result.rejected_at}: {result.verdict}"
    text = f"REJECTED at {result.rejected_at}: {result.verdict}"
    leg = result.rejected_leg
    is_late = result.verdict in ("detour", "congested", "thin-margin", "host-late")
    if is_late and leg is not None and leg < len(result.legs_ms):
        which = "the uplink" if result.legs_ms == (result.uplink_ms,) else f"leg {leg}"
        # The cheapest detour is over its limit by only the guard, which can be microseconds.
        text += f" ({which} took {result.legs_ms[leg]:.3f} ms, limit {result.limits_ms[leg]:.3f})"
    return text


def _reasons(counts: Mapping[str, int]) -> str:
    detail = ", ".join(f"{count} {reason}" for reason, count in sorted(counts.items()))
    return f"{sum(counts.values())} rejected" + (f" ({detail})" if detail else "")


def _risk(counts: Mapping[str, Any]) -> str:
    copied = f", {counts['copied']} copied to risk" if counts.get("copied") else ""
    return f"{counts['entered_risk']} entered risk, {counts['missed']} missed{copied}"


def summary_line(flow: Mapping[str, Any]) -> str:
    line = (
        f"{flow['src']} -> {flow['dst']}: {flow['sent']} sent, {flow['accepted']} accepted,"
        f" {_reasons(flow['rejected'])}, {flow['lost']} lost; {_risk(flow)}"
    )
    if flow["unanswered"]:
        line += f"; {sum(flow['unanswered'].values())} without a verified reply"
    if flow["rtt_ms"]:
        line += f"; median round trip {statistics.median(flow['rtt_ms']):.2f} ms"
    return line


def traffic_line(result: TrafficResult) -> str:
    achieved = f"{result.goodput_mbps:.3f} Mbit/s, {result.loss_percent:.1f} % lost"
    delay = "" if result.delay_ms is None else f", {result.delay_ms:.2f} ms one way"
    return (
        f"{result.src} -> {result.dst}, {result.traffic} from {result.start_s:.1f} to"
        f" {result.end_s:.1f} s: {result.error or achieved}{delay}; {result.accepted} accepted,"
        f" {_reasons(result.rejected)}; {_risk(vars(result))}"
    )


def convergence_line(record: Mapping[str, Any]) -> str:
    return "routing converged {after_s:.1f} s after the {cause} at {time_s:.0f} s".format(**record)


def status_lines(status: Mapping[str, Any]) -> Iterator[str]:
    yield (
        f"{status['name']}: {status['scenario']} at {status['time_s']:g} s, {status['nodes']} nodes"
        f" ({status['runtime']}, {status['links']}, {status['datapath']} datapath),"
        f" {status['planner']} planner,"
        f" {status['threshold']} threshold"
    )
    for host in status["hosts"] if status["runtime"] == "swarm" else ():
        state = host["problem"] or f"its clock is within {host['clock_error_ms']:.2f} ms"
        yield f"host {host['name']}: {host['nodes']} nodes; {state}"
    if status.get("map"):
        yield f"map: {status['map']}"
    yield f"risk satellites: {' '.join(map(str, status['risk_satellites'])) or 'none'}"
    yield f"attack: {status['attack'] or 'none'}"
    failed = [*map(str, status["failed_satellites"])]
    failed += [f"{a}-{b}" for a, b in status["failed_links"]]
    if failed:
        yield f"failed: {' '.join(failed)}"
    for flow in status["flows"]:
        yield from _flow_lines(flow)
    pairs = ", ".join(" and ".join(ends) for ends in status["unverified"])
    yield "\ntraffic to or from a satellite takes the shortest path, and is not verified" + (
        pairs and f": {pairs}"
    )
    yield from map(convergence_line, {c["cause"]: c for c in status["convergence"]}.values())
    if programs := status["programs"]:
        running = sum(program["exit_status"] is None for program in programs)
        yield f"programs: {running} of {len(programs)} are running"
    if status["rejected_without_plan"]:
        yield f"\nof no plan: {_reasons(status['rejected_without_plan'])}"
    for last in status["last_rejections"][-1:]:
        yield f"\nlast rejection: {last['reason']} at {last['at']}, at {last['time_s']:.1f} s"
    yield from (f"warning: {warning}" for warning in status["health"]["warnings"])


def _flow_lines(flow: Mapping[str, Any]) -> Iterator[str]:
    plan = f"path {' '.join(map(str, flow['path']))}" if flow["path"] else flow["reason"]
    yield f"\n{flow['src']} -> {flow['dst']}: {plan}"
    if concessions := Concessions(**flow.get("concessions", {})):
        yield f"  {concessions.sentence()}"
    for leg in each_leg(flow):
        limit = "none" if leg["limit_ms"] is None else f"{leg['limit_ms']:.2f}"
        probed = "not yet" if leg["probed_ms"] is None else f"{leg['probed_ms']:.2f}"
        yield (
            f"  {leg['from']} to {leg['to']}: {leg['delay_ms']:.2f} ms, probed {probed},"
            f" limit {limit}{', CONGESTED' if leg['congested'] else ''}"
        )
    for direction in ("there", "back"):
        counts = flow[direction]
        yield (
            f"  {direction}: {counts['sent']} sent, {counts['accepted']} accepted,"
            f" {_reasons(counts['rejected'])}; {_risk(counts)}"
        )
