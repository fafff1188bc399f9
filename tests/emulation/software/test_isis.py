"""The example of a user's own daemon: FRR's IS-IS, whose frames are not IP."""

import os
import re
from pathlib import Path

import pytest

import starveri
from tests.emulation.watching import assert_nearly_all_replied, eventually

EXAMPLE = Path(__file__).resolve().parents[3] / "examples/isis/isis.toml"
SRC, DST = "Lisbon", "Sydney"

pytestmark = [
    pytest.mark.live,
    pytest.mark.skipif(
        not Path("/usr/lib/frr/isisd").exists() and not os.environ.get("CI"),
        reason="the package frr is not installed; scripts/test installs it",
    ),
]


@pytest.fixture(scope="module")
def net():
    with starveri.Testbed(EXAMPLE, runtime="namespaces", links="ebpf") as testbed:
        yield testbed


def adjacent(net, satellite):
    shown = net.run(satellite, ["vtysh", "--vty_socket", "/run/bird", "-c", "show isis neighbor"])
    return sorted(map(int, re.findall(r"to-(\d+) +2 +Up", shown.stdout)))


def test_adjacencies_form_over_llc_frames(net):
    eventually(lambda: adjacent(net, 5) == net.neighbours(5))
    listen = ["tcpdump", "-nn", "-c", "1", "-Q", "in", "-i", "to-6", "ether[14:2] = 0xfefe"]
    assert "IS-IS" in net.run(5, listen, timeout_s=60).stdout


def test_a_verified_ping_takes_the_routes_of_is_is(net):
    first, second, *_ = net.plan(SRC, DST).path
    eventually(lambda: (f"fd53:{second:x}::/32", second) in net.learnt_routes(first))
    results = net.ping(SRC, DST, count=10, interval_s=0.02)
    assert_nearly_all_replied(results)
    assert {result.verdict for result in results if result.rtt_ms} == {"accepted"}


def test_the_daemons_route_round_a_failed_link(net):
    net.fail(5, 6)
    eventually(lambda: "failure" in [record.cause for record in net.convergence()])
    eventually(lambda: 6 not in adjacent(net, 5))
    assert eventually(lambda: dict(net.learnt_routes(5)).get("fd53:6::/32")) != 6
    around = eventually(lambda: net.ping(5, 6, count=1)[0].rtt_ms)
    assert around > 1.5 * 2 * net.distance_km(5, 6) / 299.792458
