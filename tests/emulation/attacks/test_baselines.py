"""The baselines live, over 30 satellites and under attack."""

from dataclasses import replace
from pathlib import Path

import pytest
import shapely
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6ExtHdrHopByHop

import starveri
from starveri.scenario.model import Flow, Place, RiskArea
from tests.emulation.watching import TOY, assert_nearly_all_replied, captures, snmp

pytestmark = pytest.mark.live
OWN = str(Path(__file__).parents[3] / "examples" / "own_scheme.py")
RING = """
[[shells]]
planes = 1
satellites_per_plane = 70
altitude_km = 1000
inclination_deg = 0.1
[[flows]]
src = "0,0"
dst = "0,160"
"""


@pytest.mark.parametrize(
    ("scheme", "size"),
    [("opt", lambda n: 52 + 16 * n), ("icing", lambda n: 13 + 42 * (n + 1))],
    ids=["opt", "icing"],
)
def test_pings_and_tcp_cross_thirty_satellites_with_the_stated_size(
    tmp_path, plain_scapy, scheme, size
):
    (tmp_path / "ring.toml").write_text(RING)
    with starveri.Testbed(tmp_path / "ring.toml", runtime="namespaces", scheme=scheme) as net:
        ends = net.scenario.places
        with captures(net, [net.node(ends[1])]) as seen:
            results = net.ping(*ends, count=3, interval_s=0.05, size_bytes=1232)
        assert [result.verdict for result in results] == ["accepted"] * 3
        report = net.iperf(*ends, "--time", "1", "--bitrate", "200K", "--length", "4K")
        with pytest.raises(starveri.InputError, match="1232 bytes"):
            net.ping(*ends, size_bytes=1233)
    assert report["end"]["sum_received"]["bytes"] > 8000 and len(results[0].path) >= 30
    arrived = next(p for packets in seen.values() for p in packets if ICMPv6EchoRequest in p)
    pieces = [
        option.optlen for option in arrived[IPv6ExtHdrHopByHop].options if option.otype == 0x3E
    ]
    assert sum(pieces) == size(len(results[0].path))


@pytest.mark.parametrize(
    ("scheme", "gets_past"),
    [
        ("unverified", {"hijack", "hijack-and-return", "tamper-payload", "splice-payload"}),
        ("epic", {"hijack-and-return", "splice-payload"}),
        ("opt", {"hijack-and-return", "splice-payload"}),  # no satellite reads the data
        ("icing", {"hijack-and-return"}),  # a detour between two stamps takes only time
        (OWN, {"hijack-and-return", "splice-payload"}),
    ],
    ids=["unverified", "epic", "opt", "icing", "own"],
)
def test_the_attacks_that_get_past_a_baseline_are_those_that_its_design_allows(scheme, gets_past):
    arrived = set()
    with starveri.Testbed("demo", runtime="namespaces", scheme=scheme, at_s=20) as net:
        for kind in ("hijack", "hijack-and-return", "tamper-payload", "splice-payload"):
            net.attack(kind)
            before = snmp(net, "Mumbai", "Icmp6InEchos")
            results = net.ping("Lisbon", "Mumbai", 3, 0.02)
            assert all(r.attacked and r.entered_risk == kind.startswith("hijack") for r in results)
            arrived |= {kind} if snmp(net, "Mumbai", "Icmp6InEchos") > before else set()
        with pytest.raises(starveri.InputError, match="does not apply"):
            net.attack("forge-timestamp")
    assert arrived == gets_past


def test_alibi_goes_by_its_station_and_times_its_legs():
    bent_pipe = starveri.load_scenario("bent-pipe")
    shell = replace(bent_pipe.shells[0], links=None)
    flow = Flow(Place("Vancouver", 49.3, -123.1), Place("San Diego", 32.7, -117.2))
    area = RiskArea("Plains", shapely.box(-98, 37, -92, 41))
    scenario = replace(bent_pipe, shells=(shell,), flows=(flow,), risk_areas=(area,))
    with starveri.Testbed(scenario, runtime="namespaces", scheme="alibi") as net:
        plan = net.plan(flow.src, flow.dst)
        assert plan.relays == (net.node("Salt Lake City"),)
        assert min(segment.threshold_ms for segment in plan.segments) > 0
        assert_nearly_all_replied(net.ping(flow.src, flow.dst, 5, 0.02))
        net.attack(lambda *_: starveri.Sabotage(taps=(starveri.Tap(0, hold_ms=40),)))
        assert {result.verdict for result in net.ping(flow.src, flow.dst, 3, 0.02)} == {"detour"}


@pytest.mark.parametrize(
    ("source", "words"),
    [("def", "does not load: SyntaxError"), ("MAX_SATELLITES = 9", "also needs header_bytes")],
)
def test_a_faulty_scheme_is_refused_with_the_cause(tmp_path, source, words):
    (tmp_path / "own.py").write_text(source)
    with pytest.raises(starveri.InputError, match=f"own.py: .*{words}"):
        starveri.Testbed(TOY, scheme=str(tmp_path / "own.py"))
