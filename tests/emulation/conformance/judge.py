"""Compares what `measure` saw with the kernel's TBF and with theory.

Counts get five standard deviations. Times are judged by quantiles, which a stall of the host
hardly moves, and against the times at which packets really left.
"""

import math
from itertools import groupby, pairwise
from statistics import mean
from typing import NamedTuple

from tests.emulation.conformance.measure import (
    BUFFER_MS,
    BURST_PACKETS,
    JITTER_GAP_MS,
    JITTER_MS,
    LOSS_PERCENT,
)

_SIGMAS = 5
_ROUNDING_MS = 0.02  # links have whole microseconds, and the satellites drift a little
_WINDOW_PACKETS = 25
_LONGEST_IN_MEANS = 5  # a longer run of losses counts as this, or one stall would decide the mean


class Check(NamedTuple):
    name: str
    expected: float
    measured: float  # NaN if too little arrived to say
    tolerance: float

    @property
    def holds(self):
        return abs(self.measured - self.expected) <= self.tolerance


def judge(seen, slack_ms=0.5):
    """The checks of each kind of traffic. `slack_ms` is how unevenly the host may add delay."""
    return {
        kind: _checks(run["flows"], kind == "verified", seen, slack_ms)
        for kind, run in seen["traffic"].items()
    }


def failures(seen, slack_ms=0.5):
    return [
        f"{seen['links']}, {kind}: {check.name}: {check.measured:.2f},"
        f" not {check.expected:.2f} ± {check.tolerance:.2f}"
        for kind, checks in judge(seen, slack_ms).items()
        for check in checks
        if not check.holds
    ]


def table(runs):
    """In Markdown, with a column for each run. What is out of bounds is in bold."""
    verdicts = [judge(seen) for seen in runs]
    titles = [f"`{seen['links']}`: {' / '.join(seen['traffic'])}" for seen in runs]
    rows = [["Check", "Expected", *titles], ["---"] * (len(runs) + 2)]
    for at, first in enumerate(next(iter(verdicts[0].values()))):
        cells = [" / ".join(_shown(checks[at]) for checks in of.values()) for of in verdicts]
        rows.append([first.name, f"{first.expected:.3g}", *cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _shown(check):
    text = f"{check.measured:.{1 if abs(check.expected) >= 10 else 2}f}"
    text = str(check.measured) if isinstance(check.measured, int) else text
    return text if check.holds else f"**{text}**"


def fifo(arrivals_ms, frame_ms):
    """Lindley's recursion with a finite buffer: when each packet has left, by the same keys."""
    left_ms, free_ms = {}, -math.inf
    for key, at_ms in sorted(arrivals_ms.items(), key=lambda item: item[1]):
        if (end_ms := max(free_ms, at_ms) + frame_ms) - at_ms <= BUFFER_MS:
            left_ms[key] = free_ms = end_ms
    return left_ms


class _Flow:
    def __init__(self, seen, host_ms=0.0):
        self.path_ms = seen["path_ms"]
        self.sent_ms = {n: us / 1000 for n, us in enumerate(seen["sent_us"])}
        self.order = [n for n, _ in seen["arrived_us"]]
        self.arrived_ms = {n: us / 1000 for n, us in seen["arrived_us"]}
        self.waits_ms = {
            n: ms - self.sent_ms[n] - self.path_ms - host_ms for n, ms in self.arrived_ms.items()
        }


def _quantile(values, share):
    ordered = sorted(values)
    return ordered[int(share * len(ordered))] if ordered else math.nan


def _checks(seen_flows, is_paced, settings, slack_ms):
    plain, tbf = _Flow(seen_flows["plain"]), _Flow(seen_flows["tbf"])
    host_ms = _quantile(plain.waits_ms.values(), 0.5)
    flows = {name: _Flow(seen, host_ms) for name, seen in seen_flows.items() if name != "tbf"}
    waits_ms = (ms + host_ms for flow in flows.values() for ms in flow.waits_ms.values())
    frame_ms, half_ms = 1000 / settings["link_pps"], 500 * settings["duration_s"]
    return [
        Check("Packets that came early", 0, sum(ms < -_ROUNDING_MS for ms in waits_ms), 0),
        Check("Plain links: median delay over the model's (ms)", 0, host_ms, 4 * slack_ms),
        Check("Plain links: loss (%)", 0, 100 - 100 * len(plain.order) / len(plain.sent_ms), 2),
        *_rate(flows["rate"], tbf, frame_ms, slack_ms),
        *_loss("Independent loss", flows["loss"], 1 / (1 - LOSS_PERCENT / 100)),
        *_loss("Loss in bursts", flows["bursts"], BURST_PACKETS),
        *_jitter(flows["jitter"], slack_ms),
        *_poisson(flows["poisson"], frame_ms, slack_ms),
        *_shared(flows["near"], flows["far"], is_paced, frame_ms, half_ms, slack_ms),
    ]


def _spacing_ms(arrivals_ms):
    """Of a link that is never idle."""
    ordered = sorted(arrivals_ms)
    spans_ms = (b - a for a, b in zip(ordered, ordered[_WINDOW_PACKETS:], strict=False))
    return _quantile(spans_ms, 0.5) / _WINDOW_PACKETS


def _rate(flow, tbf, frame_ms, slack_ms):
    ours_ms, theirs_ms = (_spacing_ms(each.arrived_ms.values()) for each in (flow, tbf))
    yield Check("Overload: rate (% of TBF's)", 100, 100 * theirs_ms / ours_ms, 2)
    ours_ms, theirs_ms = (_quantile(each.waits_ms.values(), 0.5) for each in (flow, tbf))
    # They may differ on whether the packet that is being sent takes room, and takes time.
    tolerance = 100 * (1.5 * frame_ms + slack_ms) / BUFFER_MS
    yield Check("Overload: median wait (% of TBF's)", 100, 100 * ours_ms / theirs_ms, tolerance)


def _loss(title, flow, mean_run):
    """Gilbert's chain, of which independent loss is the case with runs of 1 / (1 - loss)."""
    loss, count, stay = LOSS_PERCENT / 100, len(flow.sent_ms), 1 - 1 / mean_run
    memory = stay - loss / (1 - loss) / mean_run  # the chain's second eigenvalue
    sigma = math.sqrt(loss * (1 - loss) / count * (1 + memory) / (1 - memory))
    measured = 100 - 100 * len(flow.arrived_ms) / count
    yield Check(f"{title}: share (%)", LOSS_PERCENT, measured, 100 * _SIGMAS * sigma)
    longest = math.ceil(_LONGEST_IN_MEANS * mean_run)
    groups = groupby(n in flow.arrived_ms for n in flow.sent_ms)
    runs = [min(len([*run]), longest) for has_arrived, run in groups if not has_arrived]
    sigma = math.sqrt(stay * mean_run**3 / (count * loss))
    expected, measured = mean_run * (1 - stay**longest), mean(runs) if runs else math.nan
    yield Check(f"{title}: mean run (packets)", expected, measured, _SIGMAS * sigma)


def _jitter(flow, slack_ms):
    # A packet that left soon after another may have had to wait for it.
    gaps = pairwise(flow.sent_ms.items())
    apart = [n for (_, before_ms), (n, ms) in gaps if ms - before_ms > 0.9 * JITTER_GAP_MS]
    waits_ms = [flow.waits_ms[n] for n in apart if n in flow.waits_ms]
    for share in (0.25, 0.5, 0.9):
        sigma = JITTER_MS * math.sqrt(share / (1 - share) / max(len(waits_ms), 1))
        expected, measured = -JITTER_MS * math.log(1 - share), _quantile(waits_ms, share)
        name = f"Exponential jitter: {share:.0%} quantile (ms)".replace("%", " %")
        yield Check(name, expected, measured, _SIGMAS * sigma + slack_ms / 2)
    # Two cores can swap a few. Without the rule it would be a third of the closing train.
    yield Check("Jitter: packets out of order", 0, sum(a > b for a, b in pairwise(flow.order)), 5)


def _poisson(flow, frame_ms, slack_ms):
    theory_ms = {n: ms - flow.sent_ms[n] for n, ms in fifo(flow.sent_ms, frame_ms).items()}
    for share, name in ((0.5, "median"), (0.9, "90 % quantile")):
        expected, measured = (_quantile(w.values(), share) for w in (theory_ms, flow.waits_ms))
        tolerance = 5 + 100 * slack_ms / expected
        name = f"Poisson arrivals: {name} of the wait (% of Lindley's)"
        yield Check(name, 100, 100 * measured / expected, tolerance)


def _shared(near, far, is_paced, frame_ms, half_ms, slack_ms):
    """The two have the same way from their link on, so their paths differ by what is before it."""
    flows, due_ms, reach_ms = {"near": near, "far": far}, {}, {}
    for name, flow in flows.items():
        ahead_ms = flow.path_ms - near.path_ms
        due_ms |= {(name, n): ms + ahead_ms for n, ms in flow.sent_ms.items()}
        starts_ms = flow.sent_ms
        if is_paced:  # a verified source has a queue of its own, at the link's rate
            starts_ms = {n: ms - frame_ms for n, ms in fifo(starts_ms, frame_ms).items()}
        reach_ms |= {(name, n): ms + ahead_ms for n, ms in starts_ms.items()}
    left_ms = fifo(reach_ms, frame_ms)
    for name, flow in flows.items():
        errors_ms = [
            abs(flow.waits_ms.get(n, math.inf) - (ms - due_ms[name, n]))
            for (of, n), ms in left_ms.items()
            if of == name and due_ms[name, n] < half_ms
        ]
        title = f"Shared link: the {name} flow's median distance from one FIFO queue (ms)"
        yield Check(title, 0, _quantile(errors_ms, 0.5), 2 * slack_ms)
    crowded = [key for key, ms in due_ms.items() if ms >= half_ms]
    fates = [[n in flows[name].arrived_ms for of, n in crowded if of == name] for name in flows]
    # Poisson arrivals all find a full buffer equally often. Paced ones do so in runs, which in
    # simulation doubles the deviation.
    sigma = math.sqrt(sum(0.25 / len(of_flow) for of_flow in fates)) * (2 if is_paced else 1)
    lead = 100 * (mean(fates[0]) - mean(fates[1]))
    yield Check(
        "Shared overload: lead of the near flow (% delivered)", 0, lead, 100 * _SIGMAS * sigma
    )
    arrivals_ms = [flows[of].arrived_ms[n] for of, n in crowded if n in flows[of].arrived_ms]
    yield Check(
        "Shared overload: rate (% of the link's)", 100, 100 * frame_ms / _spacing_ms(arrivals_ms), 2
    )
