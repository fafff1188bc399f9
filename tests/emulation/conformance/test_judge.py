"""The judge passes made-up links that are right, and fails each kind that is wrong."""

import random
from collections import deque
from statistics import mean

import pytest

from tests.emulation.conformance import measure
from tests.emulation.conformance.judge import failures, fifo, table

LINK_PPS, DURATION_S, FRAME_MS = 250, 5, 4
PATH_MS, FARTHER_MS = 300, 90


def queued(arrivals, frame_ms=FRAME_MS, buffer_ms=measure.BUFFER_MS):
    """Serves (key, time) in the order given, and counts packets where the judge counts time."""
    waiting, left_ms = deque(), {}
    for key, at_ms in arrivals:
        while waiting and waiting[0] <= at_ms:
            waiting.popleft()
        if len(waiting) < buffer_ms // frame_ms:
            waiting.append((waiting[-1] if waiting else at_ms) + frame_ms)
            left_ms[key] = waiting[-1]
    return left_ms


def lossy(sent_ms, draw, percent, mean_run):
    """Draws whole runs, of lost packets and of delivered ones in turn."""

    def run(mean_packets):
        return 1 if draw.random() < 1 / mean_packets else 1 + run(mean_packets)

    fates = []
    while len(fates) < len(sent_ms):
        fates += [True] * run(mean_run * (100 - percent) / percent) + [False] * run(mean_run)
    return {n: ms for n, ms in enumerate(sent_ms) if fates[n]}


def made_up(seed, fault=None, kind="unverified"):
    draw = random.Random(seed)
    times_s = measure.schedules(LINK_PPS, DURATION_S)
    sent = {name: [1000 * t for t in of_flow] for name, of_flow in times_s.items()}
    for name in ("near", "far"):  # so that each seed has its own order at the link
        sent[name] = sorted(ms + draw.random() for ms in sent[name])
    sent["tbf"] = sent["rate"]
    frame_ms = FRAME_MS * (1.05 if fault == "slow" else 1)
    buffer_ms = measure.BUFFER_MS * (0.8 if fault == "small buffer" else 1)
    percent = measure.LOSS_PERCENT * (1.6 if fault == "too lossy" else 1)
    left = {
        "plain": dict(enumerate(sent["plain"])),
        "tbf": queued(enumerate(sent["tbf"])),
        "rate": queued(enumerate(sent["rate"]), frame_ms, buffer_ms),
        "poisson": queued(enumerate(sent["poisson"])),
        "loss": lossy(sent["loss"], draw, percent, 3 if fault == "bursty" else 1.25),
        "bursts": lossy(sent["bursts"], draw, 20, 1.25 if fault == "no bursts" else 4),
        "jitter": {},
    }
    if fault == "no queue":
        left["poisson"] = {n: ms + FRAME_MS for n, ms in enumerate(sent["poisson"])}
    if fault == "early":
        left["plain"][7] -= 0.1
    last_ms, mean_ms = 0, measure.JITTER_MS
    for n, ms in enumerate(sent["jitter"]):
        ms += draw.uniform(0, mean_ms) if fault == "uniform" else draw.expovariate(1 / mean_ms)
        left["jitter"][n] = last_ms = ms if fault == "overtaking" else max(ms, last_ms)
    left |= shared(sent, fault, is_paced=kind == "verified")
    flows = {}
    for name, sent_ms in sent.items():
        ahead_ms, path_ms = FARTHER_MS * (name == "far"), PATH_MS * (name != "tbf")
        arrived = sorted((ms + path_ms, n) for n, ms in left[name].items())
        flows[name] = {
            "path_ms": path_ms + ahead_ms,
            "sent_us": [round(1000 * (ms - ahead_ms)) for ms in sent_ms],
            "arrived_us": [[n, round(1000 * ms)] for ms, n in arrived],
        }
    settings = {"links": "made-up", "link_pps": LINK_PPS, "duration_s": DURATION_S}
    return settings | {"traffic": {kind: {"flows": flows, "warnings": []}}}


def shared(sent, fault, is_paced):
    arrivals = []
    for name in ("near", "far"):
        paced = {n: ms - FRAME_MS for n, ms in queued(enumerate(sent[name])).items()}
        arrivals += [
            ((name, n), ms) for n, ms in (paced.items() if is_paced else enumerate(sent[name]))
        ]
    # An emulator that moves packets ahead of their time meets the far flow's too soon.
    lead_ms = FARTHER_MS * (fault == "order of sending")
    left = queued(sorted(arrivals, key=lambda each: each[1] - lead_ms * (each[0][0] == "far")))
    if fault == "favour":
        left = {(of, n): ms for (of, n), ms in left.items() if of == "far" or ms < 2600 or n % 2}
    return {name: {n: ms for (of, n), ms in left.items() if of == name} for name in ("near", "far")}


@pytest.mark.parametrize("kind", ["verified", "unverified"])
def test_links_that_are_right_pass(kind):
    assert [wrong for seed in range(20) for wrong in failures(made_up(seed, kind=kind))] == []


@pytest.mark.parametrize(
    ("fault", "check"),
    {
        "early": "came early",
        "slow": "Overload: rate",
        "small buffer": "Overload: median wait",
        "too lossy": "Independent loss: share",
        "bursty": "Independent loss: mean run",
        "no bursts": "Loss in bursts: mean run",
        "uniform": "90 % quantile (ms)",
        "overtaking": "out of order",
        "no queue": "Poisson",
        "order of sending": "near flow's median distance",
        "favour": "lead of the near flow",
    }.items(),
)
def test_each_fault_fails_its_check(fault, check):
    seen = made_up(0, fault)
    assert any(check in wrong for wrong in failures(seen))
    assert any(check in row and "**" in row for row in table([seen]).splitlines())


def test_links_that_deliver_nothing_fail():
    seen = made_up(0)
    for flow in seen["traffic"]["unverified"]["flows"].values():
        flow["arrived_us"] = []
    assert len(failures(seen)) >= 15


def test_the_reference_queue_has_the_mean_wait_of_m_d_1():
    draw, load, at_ms = random.Random(0), 0.7, 0.0
    arrivals_ms = {n: (at_ms := at_ms + draw.expovariate(load)) for n in range(100_000)}
    waits_ms = [ms - 1 - arrivals_ms[n] for n, ms in fifo(arrivals_ms, 1).items()]
    assert mean(waits_ms) == pytest.approx(load / (2 * (1 - load)), rel=0.05)  # Pollaczek-Khinchine
