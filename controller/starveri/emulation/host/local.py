"""This machine as a `Host`."""

import platform
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from itertools import pairwise

from starveri.emulation.host import node_setup
from starveri.emulation.host.agents import Agents
from starveri.emulation.host.forwarding import Forwarding
from starveri.emulation.host.interface import (
    HostEvents,
    HostHealth,
    HostSettings,
    LinkTraffic,
    Machine,
    NodeKind,
    NodeSpec,
    RouteChange,
    interface_name,
)
from starveri.emulation.host.kernel.route_monitor import RouteMonitor
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links.veths import Veths
from starveri.emulation.host.overload import Overload
from starveri.emulation.host.poller import Poller
from starveri.emulation.host.runtimes.namespaces import NamespaceRuntime
from starveri.emulation.host.runtimes.runtime import Runtime
from starveri.emulation.host.sniffer import Sniffer
from starveri.emulation.host.taps import Taps
from starveri_agent import memory


class LocalHost:
    """Makes the parts, and hands each call to the one whose job it is."""

    def __init__(self, settings: HostSettings, events: HostEvents) -> None:
        self.stacks: dict[int, Stack] = {}
        self._settings, self._events = settings, events
        self._specs: dict[int, NodeSpec] = {}
        self._with_programs: set[int] = set()
        self._earlier_drops: Counter[str] = Counter()  # on nodes that have been replaced
        memory.share_one_heap()
        is_compiled = settings.backends.datapath == "compiled"
        with ExitStack() as parts:
            keep = parts.enter_context
            self.runtime = keep(closing(_open_runtime(settings, events)))
            parts.callback(self._close_stacks)
            self.links = links = keep(closing(Veths(settings, self.stacks)))
            reports = keep(closing(Poller("reports", events.on_failure)))
            self._agents = agents = keep(
                closing(Agents(self.runtime, reports, events, is_compiled))
            )
            attacker = keep(closing(Poller("attacker", events.on_failure)))
            taps = keep(closing(Taps(attacker, events.on_intercepted)))
            sniffer = keep(closing(Sniffer(self.stacks, reports, events.on_sniffed, links.watch)))
            self._monitor = keep(closing(RouteMonitor()))
            self.close = parts.pop_all().close
        forwarding = Forwarding(self.stacks, links, taps)
        self.set_links, self.remove_link, self.ifindex = links.set, links.remove, links.ifindex
        self.start_trace = links.delay.start_trace
        self.install, self.uninstall = forwarding.install, forwarding.uninstall
        self.send, self.sync, self.take_lost_nodes = agents.send, agents.sync, agents.take_lost
        self.add_names, self.config_path = self.runtime.add_names, self.runtime.config_path
        self.write_config, self.sniff_only = self.runtime.write_config, sniffer.sniff_only
        self._swept_s = time.monotonic()
        self._overload = Overload(self._delivered_to_programs)

    @staticmethod
    def now_us() -> int:
        return time.monotonic_ns() // 1000

    def start_nodes(self, specs: Sequence[NodeSpec]) -> dict[int, bytes]:
        for spec, stack in self.runtime.start(specs):
            if replaced := self.stacks.get(spec.node):
                self.links.detach(spec.node)
                replaced.close()
            self.stacks[spec.node], self._specs[spec.node] = stack, spec
            node_setup.prepare(spec, stack, self.links.delay.chains(), self._settings)
            self.links.attach(spec.node)
            if spec.node in self._with_programs:
                self._report_unrouted(spec.node)
            elif spec.kind is NodeKind.GROUND and not self._settings.verifies:
                self.watch(spec.node)  # no agent holds its programs' packets
            if spec.kind is NodeKind.SATELLITE and self._settings.has_daemons:
                self._monitor.follow(spec.node, stack)
            self._serve(spec.node)
        return self._agents.await_public_keys([spec.node for spec in specs])

    def machines(self) -> list[Machine]:
        return [Machine(platform.node(), len(self.stacks))]

    def absent_nodes(self) -> dict[int, str]:
        return {}

    def restart_nodes(self, specs: Sequence[NodeSpec]) -> dict[int, bytes]:
        nodes, is_shared = [spec.node for spec in specs], self.runtime.shares_agent
        who = "all nodes" if is_shared else f"node {', '.join(map(str, nodes))}"
        self._events.on_progress(f"warning: the agent of {who} has stopped; restarting it")
        if not is_shared:  # the agent is its container's first process, so that has gone too
            self._earlier_drops.update(self._drops(set(nodes)))
            return self.start_nodes(specs)
        for node in nodes:
            self._serve(node)
        return self._agents.await_public_keys(nodes)

    def watch(self, node: int) -> None:
        if node not in self._with_programs:
            self._with_programs.add(node)
            self.links.watch(node)
            if node in self.stacks:  # else it is another host's, or gets this when it starts
                self._report_unrouted(node)

    def delivered_packets(self, node: int) -> int:
        return self.stacks[node].delivered_packets()

    def is_queueing(self, path: tuple[int, ...]) -> bool:
        with suppress(KeyError, OSError):  # a link or a node has just gone
            return any(self.links.is_queueing(*hop) for hop in pairwise(path))
        return False

    def lateness_ms(self, path: tuple[int, ...]) -> float:
        # The next link makes up for an agent's wait, unless a user's rule could have caused it.
        can_make_up = self._settings.backends.links != "netem" and not (
            path[0] in self._with_programs and path[0] < self._settings.router_count
        )
        of_agent_ms = self._agents.lateness_ms(path[0], can_make_up)
        with suppress(KeyError, OSError):
            return of_agent_ms + sum(self.links.lateness_ms(*hop) for hop in pairwise(path))
        return of_agent_ms

    def command_prefix(self, node: int) -> list[str]:
        return self.runtime.command_prefix(node, self.stacks[node])

    def program_prefix(self, node: int) -> list[str]:
        return self.runtime.program_prefix(self._specs[node], self.stacks[node])

    def python_prefix(self, node: int) -> list[str]:
        return [*self.command_prefix(node), self.runtime.python, "-P"]

    def take_route_changes(self) -> list[RouteChange]:
        far_end = self.links.far_end
        return [
            RouteChange(node, to, far_end(ifindex)) for node, to, ifindex in self._monitor.take()
        ]

    def routes(self, node: int) -> list[tuple[str, int]]:
        neighbours = {interface_name(other): other for other in self.links.neighbours(node)}
        for other in neighbours.values():
            self.links.open(node, other)
        listed = self.stacks[node].routes()
        return [(prefix, neighbours[name]) for prefix, name in listed if name in neighbours]

    def link_traffic(self, node: int, neighbour: int) -> LinkTraffic:
        received = (0, 0) if self.links.is_beyond(neighbour) else self.links.sent(neighbour, node)
        return LinkTraffic(*self.links.sent(node, neighbour), *received)

    def check(self) -> None:
        self.links.delay.health()
        self._overload.sample()
        if time.monotonic() > self._swept_s + memory.SWEEP_PERIOD_S:
            self._swept_s = time.monotonic()
            memory.return_free_pages()

    def health(self, nodes: set[int]) -> HostHealth:
        work = dict(self._agents.work)
        drops = {cause: n + self._earlier_drops[cause] for cause, n in self._drops(nodes).items()}
        drops["queue_drops"] += sum(of_node.shed for of_node in work.values())
        drops["unsent"] = sum(of_node.unsent for of_node in work.values())
        drops["unreported"] = self._agents.unreported
        self._overload.sample()
        links = self.links.delay.health() | {"overloaded_s": self._overload.total_s}
        return HostHealth(drops, links, work)

    def _delivered_to_programs(self) -> int:
        with suppress(KeyError, OSError):  # a node is being replaced
            return sum(map(self.delivered_packets, self._with_programs & self.stacks.keys()))
        return 0

    def _serve(self, node: int) -> None:
        carries_ipv4 = node_setup.is_guarded(self._specs[node], self._settings)
        self._agents.serve(node, self.stacks[node], carries_ipv4)

    def _report_unrouted(self, node: int) -> None:
        if not node_setup.is_guarded(self._specs[node], self._settings):  # else it always does
            node_setup.report_unrouted(self._specs[node], self.stacks[node])

    def _drops(self, nodes: set[int]) -> dict[str, int]:
        return {
            "queue_drops": sum(self.stacks[node].queue_drops() for node in nodes),
            "no_agent_drops": sum(self.stacks[node].unserved_drops() for node in nodes),
        }

    def _close_stacks(self) -> None:
        while self.stacks:
            self.stacks.popitem()[1].close()


def _open_runtime(settings: HostSettings, events: HostEvents) -> Runtime:
    if settings.backends.runtime == "namespaces":
        return NamespaceRuntime(events.on_progress)
    # Docker's SDK takes a while to import, and namespaces do not need it.
    from starveri.emulation.host.runtimes import engine
    from starveri.emulation.host.runtimes.containers import DockerRuntime

    return DockerRuntime(
        engine.connect(), settings.node_image, settings.network_name, events.on_progress
    )
