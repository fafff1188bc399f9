"""Where links to other hosts' nodes end: a namespace that joins each one's veth to a VXLAN tunnel.

A packet takes its time by the model across, as over any other link. So stamps tell the model's
delays whatever the two clocks say, and the real delay between hosts is a part of the link's.
Being redirected, the packet has no route that a tunnel could lower the MTU of: a large one crosses
in fragments.
"""

from contextlib import ExitStack, closing

from starveri.emulation.host.interface import Link, Share
from starveri.emulation.host.kernel import netlink, routing, traffic_control
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links.ebpf.programs import Programs
from starveri_agent import namespace
from starveri_agent.marks import PERIOD_US

TUNNEL_IFINDEX_STEP = 1 << 24  # from a link's end at the border to its tunnel


class Border:
    def __init__(self, share: Share, mtu_bytes: int, programs: Programs) -> None:
        self._totals = programs.tables.totals
        self._program_fds = programs.load("to_tunnel"), programs.load("from_tunnel")
        self.share, self._mtu_bytes = share, mtu_bytes
        with ExitStack() as parts:
            self.stack = parts.enter_context(closing(Stack(namespace.create())))
            self._underlay = parts.enter_context(closing(netlink.Netlink(netlink.ROUTE)))
            self.close = parts.pop_all().close

    def is_beyond(self, node: int) -> bool:
        return self.share.owner(node) != self.share.host

    def set_clock(self, offset_us: int) -> None:
        """From this host's clock to the controller's."""
        self._totals.border_offset_us = offset_us % PERIOD_US

    def join(self, link: Link, far_node: int, ifindex: int) -> None:
        """Lead a link's end here to the host of that node."""
        tunnel = ifindex + TUNNEL_IFINDEX_STEP
        remote = self.share.addresses[self.share.owner(far_node)], self.share.tunnel_port
        own = tunnel, f"tunnel-{ifindex}", self.stack.namespace_fd, link.tunnel_id
        self._underlay.request(
            "make a VXLAN tunnel", routing.new_vxlan(*own, *remote, self._mtu_bytes)
        )
        for each, program_fd in zip((ifindex, tunnel), self._program_fds, strict=True):
            hooks = traffic_control.new_hooks(each)
            program = traffic_control.new_program(each, traffic_control.INGRESS, program_fd)
            self.stack.routing.request("join a link to its tunnel", hooks, program)
