"""Real packets of a city beside a risk area, whose plans have given up most of their margin."""

import os
import signal
import time
from collections import Counter
from dataclasses import replace

import pytest

from starveri import Testbed, load_scenario
from starveri.cli.live.text import status_lines
from starveri.constellation.constellation import Constellation
from starveri.emulation.scheduling.session import LiveLeg
from starveri.emulation.software.configs import Configs
from starveri.emulation.telemetry.results_file import read_results
from starveri.report.map.replay import replay_html
from starveri.scenario.ground.places import find_place
from starveri.scenario.model import Flow, LinkQuality, Links, Routing
from tests.emulation.conftest import FALLBACK
from tests.emulation.watching import assert_nearly_all_replied, eventually
from tests.report.map.test_replay_files import data_of

SRC, DST = "Seoul", "Los Angeles"


@pytest.fixture(scope="module")
def scenario():
    flow = Flow(find_place(SRC, ()), find_place(DST, ()))
    return replace(load_scenario("starlink-north-korea"), flows=(flow,))


@pytest.mark.live
@pytest.mark.alone
def test_a_thin_margin_passes_honest_pings_over_changes_of_plan_and_no_hijack(scenario, tmp_path):
    results = tmp_path / "results.jsonl"
    with Testbed(scenario, runtime="namespaces", at_s=697, output=results) as net:
        honest = net.ping(SRC, DST, 160, 0.05)
        needs = net.plan(SRC, DST).concessions
        shown = "\n".join(status_lines(net.status()))
        net.attack("hijack")
        hijacked = net.ping(SRC, DST, 40, 0.02)
    assert_nearly_all_replied(honest)
    assert len({result.path for result in honest}) > 1
    assert not any("detour" in (result.verdict, result.reply_verdict) for result in honest)
    assert {(result.entered_risk, result.verdict) for result in hijacked} == {(True, "detour")}
    assert needs.margin_ms == 1 and str(needs) in shown
    steps = [line for line in read_results(results) if line["kind"] == "step"]
    assert steps[-1]["flows"][0]["concessions"] == needs.as_json()
    assert data_of(replay_html(scenario, results))["steps"][-1]["flows"][0]["needs"] == str(needs)


@pytest.mark.live
@pytest.mark.alone
def test_a_host_that_stalls_is_blamed_and_no_packet_is_called_a_detour(scenario):
    """The fast data plane stamps in the model's time, and makes up for such a stall."""
    with Testbed(scenario, runtime="namespaces", at_s=702, **FALLBACK) as net:
        agent = net.network.host.runtime.agent_pid(net.plan(SRC, DST).path[0])
        with net.start_ping(SRC, DST, 100, 0.02) as ping:
            for _ in range(10):
                time.sleep(0.15)
                os.kill(agent, signal.SIGSTOP)
                time.sleep(0.06)
                os.kill(agent, signal.SIGCONT)
            verdicts = Counter(v for result in ping for v in (result.verdict, result.reply_verdict))
        warnings = net.health()["warnings"]
    assert verdicts["thin-margin"] and not verdicts["detour"], verdicts
    assert any(f"nobody attacked them: {verdicts['thin-margin']}." in w for w in warnings)


@pytest.mark.live
def test_a_detour_that_the_user_routes_by_hand_is_still_a_detour(scenario):
    with Testbed(scenario, runtime="namespaces", at_s=702) as net:
        net.attack("hijack")
        session = net.network.current_step.sessions[net.node(SRC), net.node(DST)]
        sabotage, session.sabotage = session.sabotage, None  # as if no attack had set its routes
        results = net.ping(SRC, DST, 20, 0.02)
        session.sabotage = sabotage
        eventually(lambda: net.status()["flows"][0]["there"]["rejected"] == {"detour": 20})
        assert not any("thin margin" in warning for warning in net.health()["warnings"])
    assert {result.verdict for result in results} == {"detour"}


@pytest.mark.live
@pytest.mark.alone
def test_buffers_fit_a_thin_margin_and_still_carry_tcp(scenario):
    limited = replace(scenario, links=Links(ground=LinkQuality(bandwidth_mbps=30)))
    with Testbed(limited, runtime="namespaces", at_s=152) as net:
        report = net.iperf(SRC, DST, "-t", "5", "-C", "cubic")
        (flow,) = net.status()["flows"]
    assert flow["concessions"]["margin_ms"] == 1
    assert report["end"]["sum_received"]["bits_per_second"] > 5e6
    assert "detour" not in flow["there"]["rejected"] | flow["back"]["rejected"]


def test_routing_costs_are_renewed_sooner_while_a_leg_is_thin(scenario):
    constellation = Constellation(scenario)
    first, later = constellation.snapshot(0), constellation.snapshot(45)
    thin = LiveLeg((1, 2), delay_ms=40, threshold_ms=1, mean_wait_ms=0)
    usual, strict = (Configs(Routing(), first, margin_ms=10) for _ in range(2))
    assert usual.follow(later) < strict.follow(later, [thin])
    for link, (a, b) in enumerate(later.layout.link_ends[::25].tolist()):
        (cost,) = (
            each["cost"] for each in strict._values(a, "")["links"] if each["neighbour"] == b
        )
        true_ms = later.link_delay_ms[25 * link]
        assert abs(cost / 100 - true_ms) <= max(true_ms / 160, 0.02) + 0.006
