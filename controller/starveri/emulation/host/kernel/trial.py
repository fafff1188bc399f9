"""Tries kernel features in a namespace that is thrown away."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from starveri.emulation.host.kernel import firewall, routing
from starveri.emulation.host.kernel.stack import Stack
from starveri_agent import namespace

IFINDEX = 100


@contextmanager
def _scratch() -> Iterator[Stack]:
    with closing(Stack(namespace.create())) as stack:
        veth = routing.new_veth(IFINDEX, IFINDEX + 1, "near", "far", stack.namespace_fd, 1500)
        stack.routing.request("make a veth pair", veth)
        yield stack


def try_basics() -> None:
    with _scratch() as stack:
        stack.routing.request("route IPv6 by policy", routing.rule_for_mark(IFINDEX))
        queueing = firewall.Chain("trial", firewall.PREROUTING, 0, [firewall.enqueue(0)])
        firewall.install(stack.netfilter, [queueing])
        stack.netfilter.request("open a netfilter queue", firewall.bind_queue(0, 1, 1))


def try_on_link(doing: str, *requests: bytes) -> None:
    with _scratch() as stack:
        stack.routing.request(doing, *requests)


def try_vxlan() -> None:
    with _scratch() as stack:
        tunnel = routing.new_vxlan(IFINDEX + 2, "tunnel", stack.namespace_fd, 1, "::1", 4789, 1500)
        stack.routing.request("make a VXLAN tunnel", tunnel)
