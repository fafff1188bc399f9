"""Links that jitter or follow a trace, as the stamps on real packets show them."""

import json
import statistics
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import starveri
from starveri.scenario.model import DelayTrace, LinkQuality, Links
from tests.emulation.watching import TOY, replied

pytestmark = [pytest.mark.live, pytest.mark.alone]


def toy(links, **rules):
    scenario = starveri.load_scenario(TOY)
    return replace(scenario, links=links, verification=replace(scenario.verification, **rules))


def test_a_link_s_wait_is_exponential_and_can_be_set_and_taken_back():
    with starveri.Testbed(toy(Links(ground=LinkQuality(jitter_ms=3))), runtime="namespaces") as net:

        def waits_ms(count):
            """Up, and on the second segment, which is one link."""
            flow = net.status()["flows"][0]
            results = replied(net.ping("Lisbon", "Sydney", count, 0.02))
            up_ms = [result.uplink_ms - flow["uplink"]["delay_ms"] for result in results]
            return up_ms, [result.legs_ms[1] - flow["legs"][1]["delay_ms"] for result in results]

        net.set_link(2, 3, jitter_ms=2)
        for waits, mean_ms in zip(waits_ms(400), (3, 2), strict=True):
            assert min(waits) > -0.15  # the satellites move meanwhile
            shares = [0.25, 0.5, 0.75, 0.9]
            expected_ms = stats.expon.ppf(shares, scale=mean_ms)
            assert np.quantile(waits, shares) == pytest.approx(expected_ms, rel=0.3, abs=0.5)
        assert not [warning for warning in net.health()["warnings"] if "off the model" in warning]
        net.set_link(2, 3, jitter_ms=0)
        net.set_link("Lisbon", 1, jitter_ms=0)
        assert max(map(statistics.median, waits_ms(30))) < 0.5


def test_plans_follow_a_change_of_jitter_at_once():
    scenario = toy(Links(), false_reject_percent=0.1, max_relays=4)
    with starveri.Testbed(scenario, runtime="namespaces") as net:
        net.set_link("Lisbon", 1, jitter_ms=400)
        plan = net.plan("Lisbon", "Sydney")
        assert plan.path[0] != 1 and plan.concessions.access == "best"
    scenario = replace(scenario, ground=replace(scenario.ground, access="nearest"))
    with starveri.Testbed(scenario, runtime="namespaces") as net:
        net.set_link("Lisbon", 1, jitter_ms=400)
        assert "false_reject_percent" in net.plan("Lisbon", "Sydney").reason
        net.set_link("Lisbon", 1, jitter_ms=0)
        assert net.plan("Lisbon", "Sydney").path == (1, 2, 3)
        net.set_link(2, 3, jitter_ms=400)
        assert net.plan("Lisbon", "Sydney").path[-2:] != (2, 3)
        with pytest.raises(starveri.InputError, match="jitter"):
            net.set_link(2, 3, jitter_ms=float("nan"))


def test_a_trace_is_replayed_in_the_scenario_s_time_and_the_results_say_how_they_were_made(
    tmp_path,
):
    trace = DelayTrace("square", 1000, (0.0, 0.0, 300.0))
    scenario, output = toy(Links(ground_trace=trace), ground_links="untimed"), tmp_path / "run"
    output.unlink(missing_ok=True)
    options = {"at_s": 31, "output": output, "absorb_processing": False}
    with starveri.Testbed(scenario, runtime="namespaces", **options) as net:
        model_ms = net.status()["flows"][0]["uplink"]["delay_ms"]
        results = net.ping("Lisbon", "Sydney", 50, 0.1)
    assert all(result.accepted for result in results)
    by_part = {0: [], 1: [], 2: []}
    for result in results:
        sent_s = result.time_s - sum(result.legs_ms) / 1000
        if 0.35 < sent_s % 1 < 0.99:  # earlier ones queue behind those of the spike
            by_part[int(sent_s) % 3].append(result.uplink_ms - model_ms)
    assert [*map(statistics.median, by_part.values())] == pytest.approx([0, 0, 300], abs=2)
    facts = json.loads(output.read_text().splitlines()[0])
    assert (facts["absorb_processing"], facts["ground_links"]) == (False, "untimed")
