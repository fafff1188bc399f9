"""Networks with no links between satellites."""

from itertools import pairwise

import pytest
from scapy.layers.inet6 import ICMPv6EchoRequest

import starveri
from tests.emulation.watching import assert_nearly_all_replied, captures, replied

pytestmark = pytest.mark.live
GATEWAYS = """
relay_stations = [{{ file = "{}" }}]
[[shells]]
planes = 72
satellites_per_plane = 22
altitude_km = 550
inclination_deg = 53
links = "none"
[ground]
access = "best"
[[risk_areas]]
circle = {{ lat = 39.1, lon = -94.6, radius_km = 300 }}
[verification]
max_relays = 4
[[flows]]
src = "Seattle"
dst = "Miami"
"""


def test_a_bent_pipe_goes_round_a_station_at_risk_and_rejects_a_hijack_through_it(data_plane):
    with starveri.Testbed("bent-pipe", runtime="namespaces", **data_plane) as net:
        risky, relay = net.node("Kansas City"), net.node("phoenix")
        with captures(net, [risky, relay]) as seen:
            honest = net.ping("Seattle", "Miami", 10, 0.02)
        assert_nearly_all_replied(honest)
        assert min(result.rtt_ms - result.expected_rtt_ms for result in replied(honest)) > -0.1
        requests = {node: sum(ICMPv6EchoRequest in p for p in seen[node]) for node in seen}
        assert requests[risky] == 0 and requests[relay] >= 9
        assert replied(net.ping("Miami", "Calgary", count=1))
        assert net.run("Miami", ["ping", "-c", "1", "kansas-city"]).returncode == 0
        net.attack("hijack")
        hijacked = net.ping("Seattle", "Miami", 5, 0.02)
        assert {(r.verdict, r.risk_satellite) for r in hijacked} == {("detour", risky)}
        net.stop_attack()
        net.fail("Phoenix")
        assert relay not in net.plan("Seattle", "Miami").path


def test_the_real_gateways_carry_pings_across_north_america(shared_data, tmp_path):
    gateways = shared_data / "ground" / "starlink-gateways.json"
    (tmp_path / "gateways.toml").write_text(GATEWAYS.format(gateways))
    with starveri.Testbed(tmp_path / "gateways.toml", runtime="namespaces") as net:
        results = net.ping("Seattle", "Miami", 20, 0.1)
        assert len(net.scenario.relay_stations) == 165 and net.status()["risk_satellites"]
    assert_nearly_all_replied(results)
    assert not any(result.entered_risk for result in results)
    for result in replied(results):
        assert len(result.path) >= 5
        assert all((a < 1584) != (b < 1584) for a, b in pairwise(result.path))
