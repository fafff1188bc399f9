"""BIRD on every satellite of the demo, and its lie."""

from dataclasses import replace

import networkx
import pytest
from scapy.layers.inet6 import ICMPv6EchoRequest

import starveri
from starveri.emulation.telemetry.results_file import read_results
from starveri.errors import StarVeriError
from starveri.scenario.model import Routing
from tests.emulation.watching import (
    TOY,
    assert_nearly_all_replied,
    captures,
    eventually,
    replied,
    snmp,
)

pytestmark = pytest.mark.live
SRC, DST, RISKY = "Lisbon", "Mumbai", 11


def with_routing(source, routing=None):
    return replace(starveri.load_scenario(source), routing=routing or Routing())


@pytest.fixture(scope="module")
def results_path(tmp_path_factory):
    return tmp_path_factory.mktemp("ospf") / "results.jsonl"


@pytest.fixture(scope="module")
def net(results_path):
    options = {"runtime": "namespaces", "at_s": 11, "output": results_path}
    with starveri.Testbed(with_routing("demo"), **options) as testbed:
        yield testbed


def causes(net):
    return [record.cause for record in net.convergence()]


def test_honest_pings_pass_across_a_handover_on_the_daemons_routes(net):
    results = net.ping(SRC, DST, count=200, interval_s=0.02)
    assert len(replied(results)) >= 198
    assert not any(result.entered_risk for result in results)
    assert len({result.path[0] for result in results}) == 2
    first, second, *_ = net.plan(SRC, DST).path
    planted = set(net.routes(first)) - set(net.learnt_routes(first))
    assert [prefix for prefix, via in planted if via == second] == [f"fd53:{second:x}:1::/128"]
    eventually(lambda: "handover" in causes(net))


def test_every_learnt_path_is_nearly_the_shortest(net):
    graph = net.network.current_step.snapshot.graph()
    tables = [dict(net.learnt_routes(satellite)) for satellite in graph]
    for src, delays_ms in networkx.all_pairs_dijkstra_path_length(graph, weight="delay_ms"):
        for dst, least_ms in delays_ms.items():
            path = [src]
            while path[-1] != dst and len(path) < 80:
                path.append(tables[path[-1]][f"fd53:{dst:x}::/32" if dst else "fd53::/32"])
            assert networkx.path_weight(graph, path, "delay_ms") <= 1.045 * least_ms


def test_any_node_reaches_any_node(net):
    for a, b in ((5, 60), (SRC, 44), (70, DST), ("Oslo", 33)):
        (result,) = net.ping(a, b, count=1)
        assert result.rtt_ms > result.expected_rtt_ms - 1
    assert "(fd53:12::1)" in net.run(SRC, ["traceroute", "-6", "-q", "1", "mumbai"]).stdout
    neighbours = net.run(5, ["birdc", "show", "ospf", "neighbors"]).stdout
    assert neighbours.count("Full") == 4


def test_advertise_draws_packets_onto_a_risk_satellite_and_none_is_accepted(net):
    assert (SRC, DST) not in net.attack("advertise")
    try:
        first = net.status()["flows"][0]["detour"]["path"][0]  # where packets leave the plan
        lies = [prefix for prefix, _ in net.learnt_routes(first) if prefix.endswith("/128")]
        rules = net.run(first, ["ip", "-6", "rule"]).stdout
        delivered = snmp(net, DST, "Icmp6InMsgs")
        with captures(net, [RISKY]) as seen:
            results = net.ping(SRC, DST, count=20, interval_s=0.02)
        assert snmp(net, DST, "Icmp6InMsgs") == delivered
        assert RISKY in net.status()["flows"][0]["detour"]["path"]
    finally:
        net.stop_attack()
    assert lies and "iif lo" not in rules  # nothing was planted to send them off
    assert sum(ICMPv6EchoRequest in packet for packet in seen[RISKY]) == 20
    assert {(r.verdict, r.risk_satellite, r.attacked) for r in results} == {("detour", RISKY, True)}
    assert_nearly_all_replied(net.ping(SRC, DST, count=10, interval_s=0.02))


def test_daemons_find_a_failure_and_plans_wait_for_them_after_it(net, results_path):
    a, b = link = net.plan(SRC, DST).path[1:3]
    net.fail(*link)
    eventually(lambda: "failure" in causes(net))
    assert dict(net.learnt_routes(a))[f"fd53:{b:x}::/32"] != b
    around = net.plan(SRC, DST).path
    net.recover(*link)
    assert net.plan(SRC, DST).path == around
    assert not any(result.entered_risk for result in net.ping(SRC, DST, 20, 0.02))
    recorded = {r["cause"]: r for r in read_results(results_path) if r["kind"] == "convergence"}
    assert recorded.keys() >= {"start", "handover", "failure"}
    assert recorded["failure"]["after_s"] > 2.5  # it takes four missed hellos


def test_without_verification_the_drawn_packets_arrive_and_nobody_notices():
    options = {"runtime": "namespaces", "scheme": "unverified", "links": "delay-line"}
    with starveri.Testbed(with_routing(TOY), **options) as net:
        honest = net.ping("Lisbon", "Sydney", count=3, interval_s=0.02)
        assert net.attack("advertise") == {}
        drawn = net.ping("Lisbon", "Sydney", count=3, interval_s=0.02)
    assert len(replied(honest + drawn)) == 6
    assert [result.risk_satellite for result in honest + drawn] == [None] * 3 + [0] * 3


def test_a_daemon_of_one_s_own_runs_and_its_death_is_reported(runtime, tmp_path):
    (tmp_path / "babel.conf").write_text(
        "router id {{ router_id }};\nprotocol device {}\n"
        "protocol static { ipv6; route {{ prefix }} unreachable; }\n"
        "protocol kernel { learn; ipv6 { import where krt_metric = {{ announce_metric }};"
        " preference 200; export where source = RTS_BABEL; }; }\n"
        "protocol babel { ipv6 { export all; };\n{% for link in links %}"
        'interface "{{ link.interface }}" { type wired; hello interval 200 ms;'
        " rxcost {{ link.cost // 10 }}; };\n{% endfor %} }\n"
    )
    script = "echo starting {{ satellite }}; bird -f -c {{ config }}; echo it is over; exit 4"
    table = '[routing]\nprotocol = "custom"\ntemplate = "babel.conf"\n'
    table += f'command = ["sh", "-c", "{script}"]\n'
    (tmp_path / "toy.toml").write_text(TOY.read_text() + table)
    said = []
    with starveri.Testbed(tmp_path / "toy.toml", runtime=runtime, say=said.append) as net:
        assert_nearly_all_replied(net.ping("Lisbon", "Sydney", 5, 0.02))
        assert net.run(7, ["birdc", "down"]).returncode == 0
        told = "the routing daemon on sat7 ended with status 4. Its last lines:"
        told += "\n  starting 7\n  it is over"
        eventually(lambda: f"warning: {told}" in said)
        assert told in net.health()["warnings"]


def test_a_daemon_that_cannot_start_stops_the_start_with_its_words():
    scenario = with_routing(TOY, Routing("protocol nonsense {}\n"))
    with pytest.raises(StarVeriError, match=r"daemon on sat\d+ ended(?s:.*)syntax error"):
        starveri.Testbed(scenario, runtime="namespaces").__enter__()


def test_too_many_daemons_are_refused_unless_they_are_optional(monkeypatch):
    monkeypatch.setattr("starveri.emulation.software.capacity.most_daemons", lambda: 11)
    with pytest.raises(StarVeriError, match="12 routing daemons would starve this host"):
        starveri.Testbed(with_routing(TOY), runtime="namespaces").__enter__()
    scenario, said = with_routing(TOY, Routing(is_optional=True)), []
    with starveri.Testbed(scenario, runtime="namespaces", say=said.append) as net:
        assert net.facts()["routing"] == "planned" and "no daemon runs" in said[0]
        assert "no routing daemon runs" in net.attack("advertise")["Lisbon", "Sydney"]
