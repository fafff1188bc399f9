"""All that a scenario runs on its nodes, as the network sees it."""

import shlex
from collections.abc import Callable, Iterable

from starveri.constellation.snapshot import Snapshot
from starveri.emulation.host.interface import Host
from starveri.emulation.scheduling.nodes import Nodes
from starveri.emulation.scheduling.scheduler import LiveStep
from starveri.emulation.scheduling.session import LiveLeg
from starveri.emulation.scheduling.topology import Topology
from starveri.emulation.software.convergence import Wiring
from starveri.emulation.software.daemons import Daemons
from starveri.emulation.software.supervisor import Supervisor
from starveri.scenario.formats.names import printable
from starveri.scenario.model import Scenario
from starveri_agent.protocol.addresses import address_text


class Software:
    """`watch` makes a node ready for a user's program."""

    def __init__(
        self,
        host: Host,
        nodes: Nodes,
        topology: Topology,
        watch: Callable[[int], None],
        say: Callable[[str], None],
    ) -> None:
        self.supervisor = Supervisor(nodes.name_of, say)
        self.daemons: Daemons | None = None
        self._host, self._nodes, self._topology = host, nodes, topology
        self._watch, self._say = watch, say

    def start_daemons(self, scenario: Scenario, first: Snapshot) -> None:
        """Returns when they have converged, or at once if the scenario has none."""
        if scenario.routing:
            margin_ms = scenario.verification.margin_ms
            self.daemons = Daemons(self._host, self.supervisor, scenario.routing, first, margin_ms)
            self._topology.set_outage(scenario.outage_at(first.time_s))
            self.daemons.converge(self._wiring(first), self._say)

    def start_programs(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            for command in [p.command for p in self._nodes.programs(node) if p.command]:
                self._watch(node)
                line = [*self._host.program_prefix(node), *command]
                self.supervisor.start(node, printable(shlex.join(command)), line)

    def restart(self, nodes: list[int]) -> None:
        """On nodes that have been replaced."""
        if self.daemons:
            self.daemons.start(node for node in nodes if node < self._nodes.router_count)
        self.start_programs(nodes)

    def follow(self, step: LiveStep, time_s: float, thin_legs: Callable[[], list[LiveLeg]]) -> None:
        if self.daemons:
            self.daemons.follow(step.snapshot, self._wiring(step.snapshot), time_s, thin_legs())

    def has_converged(self) -> bool:
        return not self.daemons or not self.daemons.gap()

    def have_lies_spread(self, step: LiveStep) -> bool:
        return not self.daemons or all(
            self.daemons.has_learnt(node, f"{address_text(s.false_address)}/128")
            for s in step.sessions.values()
            if s.detour and s.advertiser is not None
            # One that still has the true route would send the packets back.
            for node in s.detour.nodes[: s.detour.nodes.index(s.advertiser)]
        )

    def warnings(self) -> list[str]:
        return self.supervisor.failures() + (self.daemons.warnings() if self.daemons else [])

    def close(self) -> None:
        if self.daemons:
            self.daemons.close()
        self.supervisor.close()

    def _wiring(self, snapshot: Snapshot) -> Wiring:
        grid = snapshot.layout.link_ends[self._topology.working_grid()]
        return Wiring(grid, self._topology.working_ground_links())
