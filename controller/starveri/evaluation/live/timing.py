"""Times one path live: the agents' work for each packet, and round trips under many flows."""

import signal
import statistics
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from starveri.emulation.schemes import Scheme
from starveri.emulation.testbed import Testbed
from starveri.emulation.traffic.ping import follow
from starveri.errors import StarVeriError
from starveri.evaluation.live.steady import SteadyPath, steady_path
from starveri.evaluation.live.trial import PING_PATIENCE_S, Record, host_state
from starveri.evaluation.study import DRSA, Case, Method

_ROUNDS = 5  # the median of these keeps a preempted agent out of the figure
_TIMING_HOLD_S = 15
_MEASURED_S = 3  # under load, with every flow running
_STARTS_PER_S = 200  # of ping processes
_UNMEASURED_PINGS = 2  # of each flow: one as it starts, and one as the load builds up
_SPARE_S = 5  # of a batch, for those and for its last packets
_TIMING_INTERVAL_S = 0.1  # any quicker, and EPIC's packets would queue for the agents


def time_verification(
    case: Case, scheme: Scheme, relays: int, satellites: int, pings: int
) -> Record:
    """The agents' time for one packet, one way, summed over the nodes that handle it."""
    steady = steady_path(case, relays, satellites, _TIMING_HOLD_S)
    flow = steady.plan.flow
    rounds_us, on_satellites_us, rtts_ms = [], [], []
    # EPIC exists only in Python. With eBPF, sending would include the forwarding of a whole leg.
    with _testbed(steady, scheme, datapath="python", links="delay-line") as net:
        src = net.node(flow.src)
        ground = {src, net.node(flow.dst)}
        net.ping(flow.src, flow.dst, count=3, interval_s=0.05)  # first use is slow
        for _ in range(_ROUNDS):
            packets, busy_ns = _work(net, src)
            results = net.ping(flow.src, flow.dst, count=pings, interval_s=_TIMING_INTERVAL_S)
            later_packets, later_ns = _work(net, src)
            replied = [r.ping_rtt_ms for r in results if r.ping_rtt_ms is not None]
            rtts_ms += replied
            # A packet that is dropped on the way would make the mean look short.
            if len(replied) == pings:
                spent_us = {
                    node: (ns - busy_ns.get(node, 0)) / 1000 / (later_packets - packets)
                    for node, ns in later_ns.items()
                }
                rounds_us.append(sum(spent_us.values()))
                on_satellites_us.append(sum(us for n, us in spent_us.items() if n not in ground))
        if not rounds_us:
            raise StarVeriError("every round of pings lost a packet. Try on an idle host.")
        return _described(net, steady) | {
            "verification_us": statistics.median(rounds_us),
            "on_satellites_us": statistics.median(on_satellites_us),
            "rtt_ms": statistics.median(rtts_ms),
            "packets": 2 * pings * len(rounds_us),
        }


def _testbed(steady: SteadyPath, scheme: Scheme, **options: Any) -> Testbed:
    """The agents' time is what we measure, so the links must not make up for it."""
    return Testbed(
        steady.scenario,
        runtime="namespaces",
        scheme=scheme,
        at_s=steady.at_s,
        absorb_processing=False,
        **options,
    )


def _work(net: Testbed, src: int) -> tuple[int, dict[int, int]]:
    """The requests and replies that the source has handled, and each agent's busy time."""
    work = net.network.host_health().work
    return work[src].packets if src in work else 0, {n: w.busy_ns for n, w in work.items()}


def time_under_load(
    case: Case,
    scheme: Scheme,
    relays: int,
    satellites: int,
    flow_counts: Sequence[int],
    method: Method = DRSA,
) -> Record:
    """A flow is a `ping` process that sends once a second. All take the same path."""
    hold_s = sum(flows // _STARTS_PER_S + _MEASURED_S + _SPARE_S for flows in flow_counts)
    # Paths seldom last much longer than a minute.
    steady = steady_path(case, relays, satellites, min(hold_s, 60), method)
    with _testbed(steady, scheme) as net:
        batches = [_batch(net, steady, flows) for flows in flow_counts]
        return _described(net, steady) | {"batches": batches}


def _batch(net: Testbed, steady: SteadyPath, flows: int) -> Record:
    flow = steady.plan.flow
    with ExitStack() as running:
        # Under the load itself, starting a thousand programs would take minutes. So each is
        # paused after its first packet, and all go on within one second, evenly spaced.
        pings, began_s = [], time.monotonic()
        count = _UNMEASURED_PINGS + _MEASURED_S + 1
        for index in range(flows + _STARTS_PER_S // 2):
            time.sleep(max(began_s + index / _STARTS_PER_S - time.monotonic(), 0))
            if index < flows:
                pings.append(running.enter_context(net.start_ping(flow.src, flow.dst, count)))
            if index >= _STARTS_PER_S // 2:
                pings[index - _STARTS_PER_S // 2].send_signal(signal.SIGSTOP)
        plan, resumed_s = net.plan(flow.src, flow.dst), time.monotonic() + 0.5
        for index, ping in enumerate(pings):
            time.sleep(max(resumed_s + index / flows - time.monotonic(), 0))
            ping.send_signal(signal.SIGCONT)
        time.sleep(_MEASURED_S + 1)
        for ping in pings:  # nsenter stops itself once more if it saw its child stop
            ping.send_signal(signal.SIGCONT)
        # Only what was sent while every flow ran counts.
        by_flow = follow(pings, 0.5, patience_s=PING_PATIENCE_S)
        measured = [result for results in by_flow for result in results[_UNMEASURED_PINGS:-1]]
    rtts_ms = [result.ping_rtt_ms for result in measured if result.ping_rtt_ms is not None]
    return {
        "flows": flows,
        "sent": len(measured),
        "answered": len(rtts_ms),
        "median_rtt_ms": statistics.median(rtts_ms) if rtts_ms else None,
        "mean_rtt_ms": statistics.fmean(rtts_ms) if rtts_ms else None,
        "model_rtt_ms": plan.delay_ms and 2 * plan.delay_ms,
        "same_path": plan.path == steady.plan.path,
    }


def is_carried(verified: Record, plain: Record) -> bool:
    """Whether the host kept up with two batches, so that their round trips can be compared."""
    is_whole = all(b["same_path"] and b["answered"] >= 0.99 * b["sent"] for b in (verified, plain))
    return bool(is_whole and plain["median_rtt_ms"] <= plain["model_rtt_ms"] + 5)


def _described(net: Testbed, steady: SteadyPath) -> Record:
    flow = steady.plan.flow
    return host_state(net) | {
        "flow": f"{flow.src.name} to {flow.dst.name}",
        "at_s": steady.at_s,
        "satellites": len(steady.plan.path),
    }
