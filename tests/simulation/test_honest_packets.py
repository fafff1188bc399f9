"""Simulated packets on links with rates, traces and loss, against theory."""

import math
from dataclasses import replace
from itertools import groupby
from random import Random

import numpy as np
import pytest

from starveri import load_scenario, simulate
from starveri.planning.optimal.planner import OptimalPlanner
from starveri.planning.plan import OK, GroundLink, Plan, Segment
from starveri.scenario.loading import scenario_path
from starveri.scenario.model import BandwidthTrace, DelayTrace, LinkQuality, Links
from starveri.simulation.honest_packets import HonestPackets
from starveri.simulation.losses import survivors
from starveri.simulation.summary import FlowTally, Outcome

DEMO = load_scenario("demo")
FRAME_KBITS = 8 * (14 + 1500 + 24) / 1000  # a full packet with the header for no relay


def sent(links, steps=100, up_ms=None, down_ms=None, outages_s=(0, 0), **rules):
    """The summary of one plan with two links in space, and these thresholds on the ground."""
    ground = GroundLink(2.0, up_ms), GroundLink(2.0, down_ms)
    segments = (Segment((0, 1, 2), 10.0, None),)
    plan = Plan(DEMO.flows[0], OK, None, segments, *ground, 14.0, outages_s=outages_s)
    verification = replace(DEMO.verification, **rules)
    packets = HonestPackets(replace(DEMO, step_s=1, links=links, verification=verification))
    tally = FlowTally()
    for step in range(steps):
        tally.add(Outcome.of(plan, None, *packets.send(step, [plan]), *packets.lose(step, [plan])))
    return tally.summary(plan.flow, 1)


def percent_near(share, packets, spread=1):
    """Within five standard deviations. Bursts multiply the variance by `spread`."""
    return pytest.approx(100 * share, abs=500 * math.sqrt(spread * share * (1 - share) / packets))


def test_each_link_adds_a_full_packet_s_time_on_the_wire():
    links = Links(LinkQuality(20), uplink=LinkQuality(1), downlink=LinkQuality(50))
    assert sent(links, 1).mean_wait_ms == pytest.approx(FRAME_KBITS * (1 + 2 / 20 + 1 / 50))
    assert sent(links, 1, up_ms=FRAME_KBITS - 0.01).honest_rejected_percent == 100
    assert sent(links, 1, up_ms=FRAME_KBITS + 0.01, down_ms=1).honest_rejected_percent == 0


def test_the_paper_s_small_probes_do_not_see_that_time():
    links = Links(ground=LinkQuality(1))
    assert sent(links, 1, up_ms=10, threshold="paper").honest_rejected_percent == 100
    assert sent(links, 1, up_ms=12, threshold="paper").honest_rejected_percent == 0


def test_each_direction_has_its_own_jitter_and_delay_trace():
    trace = DelayTrace("square", 10, (0.0, 0.0, 0.0, 8.0))
    links = Links(uplink=LinkQuality(jitter_ms=3), downlink_trace=trace)
    assert sent(links, up_ms=6).honest_rejected_percent == percent_near(math.exp(-2), 10_000)
    assert sent(links, down_ms=6).honest_rejected_percent == percent_near(1 / 4, 10_000)
    assert sent(links).mean_wait_ms == pytest.approx(3 + 2, abs=0.25)


def test_a_full_packet_waits_for_two_opportunities_of_a_trace():
    trace = BandwidthTrace("slow", (10,))  # so it waits 10 to 20 ms
    links = Links(downlink=LinkQuality(trace.mean_mbps, bandwidth_trace=trace))
    flow = sent(links, up_ms=1, down_ms=17)
    assert flow.mean_wait_ms == pytest.approx(15, abs=0.15)
    assert flow.honest_rejected_percent == percent_near(0.3, 10_000)


def test_a_trace_plays_in_the_scenario_s_time():
    trace = BandwidthTrace("a gap in the third second", (*range(1, 2101), *range(2600, 3001)))
    links = Links(uplink=LinkQuality(trace.mean_mbps, bandwidth_trace=trace))
    assert sent(links, 2, up_ms=5).honest_rejected_percent == 0
    assert 3 * sent(links, 3, up_ms=5).honest_rejected_percent == percent_near(0.5, 100)


@pytest.mark.parametrize(("percent", "burst"), [(5, 0), (5, 1), (10, 8), (80, 2)])
def test_a_link_s_losses_have_their_share_and_geometric_bursts(percent, burst):
    count, loss = 200_000, percent / 100
    quality = LinkQuality(loss_percent=percent, loss_burst_packets=burst)
    is_lost = np.ones(count, dtype=bool)
    is_lost[survivors([quality], count, Random(1))] = False
    runs = np.array([len(list(run)) for lost, run in groupby(is_lost.tolist()) if lost])
    mean = max(burst, loss / (1 - loss)) if burst else 1 / (1 - loss)
    assert 100 * is_lost.mean() == percent_near(loss, count, 2 * mean)
    assert runs.mean() == pytest.approx(mean, abs=5 * mean / math.sqrt(len(runs)))
    assert 100 * np.mean(runs == 1) == percent_near(1 / mean, len(runs))


def test_the_losses_of_a_path_s_links_combine():
    up, down = LinkQuality(loss_percent=10), LinkQuality(loss_percent=20)
    flow = sent(Links(LinkQuality(loss_percent=5), uplink=up, downlink=down), 400)
    delivered = 0.9 * 0.95**2 * 0.8
    assert flow.lost_percent == percent_near(1 - delivered, 40_000)
    assert flow.mean_loss_burst_packets == pytest.approx(1 / delivered, abs=0.05)
    assert flow.honest_rejected_percent == 0


def test_bursts_longer_than_a_step_are_measured_whole():
    flow = sent(Links(downlink=LinkQuality(loss_percent=30, loss_burst_packets=150)), 4000)
    assert flow.lost_percent == percent_near(0.3, 4000)
    assert flow.mean_loss_burst_packets == pytest.approx(150, rel=0.25)


def test_a_dead_link_loses_all_and_an_outage_its_share():
    assert sent(Links(uplink=LinkQuality(loss_percent=100)), 3).lost_percent == 100
    assert sent(Links(), 3, outages_s=(0.1, 0.25)).lost_percent == 25
    flow = sent(Links(uplink=LinkQuality(loss_percent=20)), outages_s=(0.5, 0))
    assert flow.lost_percent == percent_near(0.6, 10_000)


def test_slow_links_reject_full_packets_only_where_the_planner_is_blind_to_them():
    scenario = load_scenario("starlink-egypt")
    slow = replace(scenario, step_s=5, links=Links(LinkQuality(10), LinkQuality(10)))

    class Blind:
        def choose(self, step, flow):
            return OptimalPlanner().choose(step, flow)

    blind, seeing = (simulate(slow, steps=6, planner=each).flows for each in (Blind(), None))
    assert max(flow.honest_rejected_percent or 0 for flow in blind) > 50
    for flow in seeing:
        assert (flow.planned_steps, flow.honest_rejected_percent) == (6, 0)
        assert not flow.missed_detour_steps


def test_the_command_reports_lost_packets_on_any_number_of_jobs(starveri, tmp_path):
    path = tmp_path / "lossy.toml"
    lossy = "\n[links]\nuplink = { loss_percent = 30, loss_burst_packets = 3 }\n"
    path.write_text(scenario_path("demo").read_text() + lossy)
    own = simulate(load_scenario(path), steps=20).flows[0]
    assert own.lost_percent == percent_near(0.3, 2000, 6)
    text = starveri("simulate", path, "--steps", 20, "--jobs", 2).stdout
    assert "Lost" in text and f"{own.lost_percent:.3f}" in text
