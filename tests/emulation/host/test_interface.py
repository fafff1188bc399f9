"""A host could be at the far end of a socket: nothing but bytes needs to reach it."""

from dataclasses import replace
from typing import get_type_hints

import pytest
from msgspec import msgpack

from starveri.emulation import network
from starveri.emulation.host.interface import Host, HostEvents, HostSettings
from starveri.emulation.host.local import LocalHost
from starveri.emulation.reach import plain_routes
from starveri.emulation.testbed import Testbed
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import Routing
from tests.emulation.watching import TOY, assert_nearly_all_replied, eventually, replied


def through_bytes(value, kind):
    return msgpack.decode(msgpack.encode(value), type=kind)


class FarEnd:
    """Has only the interface's methods, whose arguments and results it passes as bytes."""

    def __init__(self, interface, target, called):
        self._interface, self._target, self._called = interface, target, called

    def __getattr__(self, name):
        *kinds, result_kind = get_type_hints(getattr(self._interface, name)).values()

        def call(*arguments):
            self._called.add(name)
            sent = [through_bytes(*both) for both in zip(arguments, kinds, strict=True)]
            return through_bytes(getattr(self._target, name)(*sent), result_kind)

        setattr(self, name, call)
        return call


@pytest.mark.live
def test_a_network_works_with_only_bytes_between_it_and_its_host(monkeypatch):
    called, hosts = set(), []

    def open_host(settings, events):
        settings = through_bytes(settings, HostSettings)
        hosts.append(LocalHost(settings, FarEnd(HostEvents, events, called)))
        return FarEnd(Host, hosts[-1], called)

    monkeypatch.setattr(network, "open_host", open_host)
    with Testbed("demo", runtime="namespaces") as net:

        def pings(dst="Mumbai"):
            return net.ping("Lisbon", dst, 4, 0.02)

        assert_nearly_all_replied(pings())
        assert_nearly_all_replied(pings("London"))
        first, second = net.plan("Lisbon", "Mumbai").path[:2]
        assert net.link_traffic(first, second).sent_packets >= 3
        assert second in [neighbour for _, neighbour in net.routes(first)]
        assert net.run(second, ["true"]).returncode == 0
        net.attack("hijack")
        assert {r.verdict for r in pings()} == {"detour"}
        net.attack("forge-timestamp")
        assert {(r.entered_risk, r.accepted) for r in pings()} == {(True, False)}
        net.stop_attack()
        assert net.network.host.lateness_ms((first, second)) >= 0
        hosts[0].runtime._agent.kill()
        eventually(lambda: net.health()["restarts"] and len(replied(pings())) == 4)
    monkeypatch.setattr(plain_routes, "_IDLE_US", 0)
    with Testbed(replace(load_scenario(TOY), routing=Routing()), runtime="namespaces") as net:
        assert replied(net.ping("Lisbon", 5, 2, 1)) and net.forward_line("Lisbon", "Sydney", 80)
    offered = {name for kind in (Host, HostEvents) for name in vars(kind) if name[0] != "_"}
    assert called == offered - {"on_failure"}
