"""The live network, as programs and the command line use it."""

import math
import os
import secrets
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self

from skyfield.api import wgs84

from starveri.emulation.attacks.catalogue import find_attack, why_not
from starveri.emulation.attacks.sabotage import Attack
from starveri.emulation.forward import Forward, check_port
from starveri.emulation.host import preflight
from starveri.emulation.host.backends import DatapathName, LinksName, RuntimeName
from starveri.emulation.host.interface import LinkTraffic, pair
from starveri.emulation.network import Network, Setup
from starveri.emulation.scheduling.scheduler import LiveStep
from starveri.emulation.schemes import Scheme, baseline_of, find_scheme
from starveri.emulation.software.capacity import with_possible_routing
from starveri.emulation.software.convergence import Convergence
from starveri.emulation.telemetry.results import PingResult, TrafficResult
from starveri.emulation.telemetry.results_file import ResultsFile
from starveri.emulation.traffic import load
from starveri.emulation.traffic.commands import Commands
from starveri.emulation.traffic.ping import Ping, PingSettings
from starveri.errors import InputError, StarVeriError
from starveri.planning.plan import Plan
from starveri.planning.planner import Planner
from starveri.scenario.formats.limits import MAX_BUFFER_MS, MAX_JITTER_MS
from starveri.scenario.ground.places import find_place
from starveri.scenario.loading import as_scenario
from starveri.scenario.model import Flow, LinkQuality, Outage, Place, Routing, Scenario, Traffic
from starveri_agent.protocol.addresses import address_text, node_address

# A satellite's id (also as "12" or "sat12"), or a place or its name.
NodeName = int | str | Place


class Testbed:
    """`with Testbed(scenario) as net:` runs the scenario live until the block ends. Needs root.

    The model has no processing time. `absorb_processing` takes an agent's time out of the next
    link's delay, and is on by default only where agents run in Python.
    """

    __test__ = False  # for pytest, which goes by the name

    def __init__(
        self,
        scenario: Scenario | str | os.PathLike[str],
        *,
        runtime: RuntimeName | None = None,
        links: LinksName | None = None,
        planner: Planner | None = None,
        scheme: Scheme = "starveri",
        at_s: float = 0.0,
        loop: bool = False,
        absorb_processing: bool | None = None,
        name: str | None = None,
        output: str | os.PathLike[str] | None = None,
        say: Callable[[str], None] = lambda message: None,
        datapath: DatapathName | None = None,
    ) -> None:
        found = find_scheme(scheme)
        self.scenario = as_scenario(scenario)
        if self.scenario.verification.encrypt and scheme != "starveri":
            raise InputError(f"encrypt needs the scheme starveri, not {scheme}.")
        if baseline_of(found) and datapath == "compiled":
            raise InputError(f"the compiled datapath has no {scheme}. Leave the datapath out.")
        self.name = name or f"net-{secrets.token_hex(3)}"
        self.scheme = scheme
        self.startup_s = 0.0
        # Called from the network's own threads, so they must be quick.
        self.step_listeners: list[Callable[[LiveStep], None]] = []
        self.ping_listeners: list[Callable[[PingResult], None]] = []
        self._wanted = runtime, links, "python" if baseline_of(found) else datapath
        self._settings = planner, found, at_s, loop
        self._absorb_processing, self._output, self._say = absorb_processing, output, say
        self._resources = ExitStack()
        self._network: Network | None = None
        self._commands = Commands()
        stations = range(self.scenario.satellite_count, self.scenario.router_count)
        self._stations = {
            self.scenario.router_name(s).casefold().replace(" ", "-"): s for s in stations
        }
        self._results: ResultsFile | None = None

    def __enter__(self) -> Self:
        started_s = time.monotonic()
        backends = preflight.choose(self.scenario, *self._wanted, self._say)
        absorbs = self._absorb_processing
        absorbs = backends.datapath == "python" if absorbs is None else absorbs
        scenario = with_possible_routing(self.scenario, backends.runtime != "namespaces", self._say)
        callbacks = self._say, self._on_step, self._on_ping, self._on_convergence
        setup = Setup(scenario, self.name, *self._settings, absorbs, *callbacks)
        with ExitStack() as resources:
            keep = resources.enter_context
            self._results = keep(ResultsFile(Path(self._output))) if self._output else None
            self._network = Network(setup, backends, resources)
            keep(closing(self._commands))
            if self._results:
                self._results.follow(self)
            self._network.start_clock()
            self._resources = resources.pop_all()
        self.startup_s = time.monotonic() - started_s
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self.network.check()
        finally:
            self._resources.close()

    @property
    def network(self) -> Network:
        """The parts underneath. They may change between releases."""
        if self._network is None:
            raise StarVeriError("the network is not up. Use `with Testbed(scenario) as net:`.")
        return self._network

    @property
    def time_s(self) -> float:
        return self.network.time_s

    @property
    def attack_name(self) -> str | None:
        return self._network.attack_name if self._network else None

    # Nodes

    def node(self, name: NodeName) -> int:
        """A node's number. A place that has no node yet gets one."""
        if isinstance(name, str) and name.lower().removeprefix("sat").isdecimal():
            name = int(name.lower().removeprefix("sat"))
        if isinstance(name, str):
            name = self._stations.get(name.casefold().replace(" ", "-"), name)
        if isinstance(name, str | Place):
            return self.network.ground_node(self.place(name))
        if name not in self.network.nodes:
            last = self.scenario.satellite_count - 1
            raise InputError(f"there is no satellite {name}. Use an id from 0 to {last}.")
        return int(name)

    def place(self, name: str | Place) -> Place:
        if isinstance(name, Place):
            return name
        places = dict(self.network.nodes.reserved)
        try:
            return find_place(name, places.values())
        except InputError:
            if place := places.get(self.network.names.nodes.get(name, -1)):  # as in /etc/hosts
                return place
            raise

    def name_of(self, node: int) -> str:
        return self.network.nodes.name_of(node)

    def address(self, name: NodeName) -> str:
        return address_text(node_address(self.node(name)))

    def position(self, name: NodeName) -> tuple[float, float, float]:
        """Latitude and longitude in degrees, and altitude in kilometres, at this step."""
        node, now = self.node(name), self.network.current_step.snapshot
        if place := self.network.nodes.places.get(node):
            return place.lat_deg, place.lon_deg, place.elevation_m / 1000
        return now.position(node)

    def distance_km(self, a: NodeName, b: NodeName) -> float:
        ends = [wgs84.latlon(lat, lon, 1000 * km) for lat, lon, km in map(self.position, (a, b))]
        return math.dist(*(end.itrs_xyz.km for end in ends))

    def neighbours(self, name: NodeName) -> list[int]:
        return self.network.neighbours(self.node(name))

    def routes(self, name: NodeName) -> list[tuple[str, int]]:
        """The kernel's routes on a node: each one's destination, and the neighbour it leads to."""
        return self.network.routes(self.node(name))

    def learnt_routes(self, name: NodeName) -> list[tuple[str, int]]:
        """Those of `routes` that a routing daemon has put there."""
        node, daemons = self.node(name), self.network.software.daemons
        return [r for r in self.routes(node) if daemons and daemons.has_learnt(node, r[0])]

    def link_traffic(self, a: NodeName, b: NodeName) -> LinkTraffic:
        """The kernel's counters at `a` for its link to `b`."""
        return self.network.link_traffic(*self._link(a, b))

    # Traffic

    def plan(self, src: str | Place, dst: str | Place) -> Plan:
        """The plan now in force between two places. They become a flow if they were none."""
        return self.network.plan(Flow(self.place(src), self.place(dst)))

    def ping(
        self,
        src: NodeName,
        dst: NodeName,
        count: int = 5,
        interval_s: float = 1.0,
        size_bytes: int = 56,
    ) -> list[PingResult]:
        with self.start_ping(src, dst, count, interval_s, size_bytes) as ping:
            return list(ping)

    def start_ping(
        self,
        src: NodeName,
        dst: NodeName,
        count: int = 5,
        interval_s: float = 1.0,
        size_bytes: int = 56,
    ) -> Ping:
        settings = PingSettings(count, interval_s, size_bytes)
        return self.network.start_ping(self.node(src), self.node(dst), settings)

    def command_line(self, name: NodeName, command: Sequence[str]) -> list[str]:
        """What runs a command on a node. An argument `@Name` becomes that node's address."""
        if isinstance(command, str):
            raise InputError("give the command as a list of arguments: no shell splits it.")
        return self.network.command_line(self.node(name), self._with_addresses(command))

    def popen(
        self, name: NodeName, command: Sequence[str], **options: Any
    ) -> subprocess.Popen[Any]:
        """Start a command on a node, with `subprocess.Popen`'s options, until the network ends."""
        return self._commands.start(self.command_line(name, command), **options)

    def run(
        self, name: NodeName, command: Sequence[str], timeout_s: float = 600
    ) -> subprocess.CompletedProcess[str]:
        return self._commands.run(self.command_line(name, command), command, timeout_s)

    def iperf(self, src: NodeName, dst: NodeName, *options: str) -> dict[str, Any]:
        """Run iperf3 from one node to another with those options, and return its report."""
        ends = self.node(src), self.node(dst)
        if all(end in self.network.nodes.places for end in ends):
            self.plan(*(self.network.nodes.places[end] for end in ends))
            on_src, on_dst = map(self.network.host.command_prefix, ends)
        else:
            self.network.connect(*ends)
            on_src, on_dst = (self.network.command_line(end, []) for end in ends)
        options = tuple(self._with_addresses(options))
        return self._commands.iperf(on_src, on_dst, ["--client", self.address(dst), *options])

    def forward_line(self, via: NodeName, server: NodeName, port: int) -> list[str]:
        """What `forward` runs on the node."""
        check_port(port, 1)
        src, dst = self.node(via), self.node(server)
        self.network.connect(src, dst)
        target = self.name_of(dst), self.address(dst), str(port)
        return [*self.network.python_prefix(src), "-m", "starveri_agent.forward", *target]

    def forward(self, via: NodeName, server: NodeName, port: int, local_port: int = 0) -> Forward:
        """Lead TCP connections to the result's `port`, on the host's loopback, to a server."""
        return self._resources.enter_context(
            Forward(self.forward_line(via, server, port), local_port)
        )

    def play(self, traffic: Traffic) -> TrafficResult:
        """Wait for its start, play it to its end, and write what it achieved to the results."""
        self.network.plan(traffic.flow)
        totals = partial(self.network.totals, traffic.flow)
        result = load.play(traffic, self, totals, self.network.check)
        if self._results:
            self._results.write("traffic", asdict(result))
        return result

    # Attacks and faults

    def attack(self, attack: str | Attack) -> dict[tuple[str, str], str]:
        """Attack all flows from now on. Returns those that it cannot apply to now, and why."""
        if isinstance(attack, str) and (why := why_not(attack, self.scheme)):
            raise InputError(f"{attack} does not apply to the scheme {self.scheme}: {why}.")
        name = attack if isinstance(attack, str) else getattr(attack, "__name__", "custom")
        self.network.set_attack(find_attack(attack) if isinstance(attack, str) else attack, name)
        step = self.network.current_step
        return {
            (plan.flow.src.name, plan.flow.dst.name): why
            for direction, plan in step.plans.items()
            if (why := step.unattacked.get(direction) or plan.reason)
        }

    def stop_attack(self) -> None:
        self.network.set_attack(None, None)

    def fail(self, satellite: int | str, neighbour: int | str | None = None) -> None:
        """Take a satellite out of service or, given a neighbour too, the link between them."""
        self.network.set_failed(self._outage(satellite, neighbour), True)

    def recover(self, satellite: int | str, neighbour: int | str | None = None) -> None:
        self.network.set_failed(self._outage(satellite, neighbour), False)

    def set_link(
        self,
        a: NodeName,
        b: NodeName,
        *,
        bandwidth_mbps: float | None = None,
        loss_percent: float | None = None,
        jitter_ms: float | None = None,
        buffer_ms: float | None = None,
        loss_burst_packets: float | None = None,
    ) -> LinkQuality:
        """Change a link in both directions, and return its quality from `a` to `b`.

        What is not given stays. A bandwidth replaces a bandwidth trace, and 0 is no limit.
        """
        if loss_burst_packets and not 1 <= loss_burst_packets < math.inf:
            raise InputError(f"a burst has {loss_burst_packets:g} packets. Use 1 or more, or 0.")
        if bandwidth_mbps and not (math.isfinite(bandwidth_mbps) and bandwidth_mbps >= 0.001):
            raise InputError(f"the bandwidth is {bandwidth_mbps:g}. Use 0.001 or more, or 0.")
        if loss_percent is not None and not 0 <= loss_percent <= 100:
            raise InputError(f"the loss is {loss_percent:g} %. Use 0 to 100.")
        if jitter_ms is not None and not 0 <= jitter_ms <= MAX_JITTER_MS:
            raise InputError(f"the jitter is {jitter_ms:g} ms. Use 0 to {MAX_JITTER_MS}.")
        if buffer_ms is not None and not 0 <= buffer_ms <= MAX_BUFFER_MS:
            raise InputError(f"the buffer is {buffer_ms:g} ms. Use 0 to {MAX_BUFFER_MS}.")
        given = {
            "bandwidth_mbps": bandwidth_mbps,
            "loss_percent": loss_percent,
            "jitter_ms": jitter_ms,
            "buffer_ms": buffer_ms,
            "loss_burst_packets": loss_burst_packets,
        }
        changes = {key: value for key, value in given.items() if value is not None}
        return self.network.set_link(self._link(a, b), changes)

    def set_next_hop(self, name: NodeName, dst: NodeName, next_hop: NodeName | None) -> None:
        """Have a node send all that is bound for `dst` to a neighbour; None undoes that."""
        node, destination = self.node(name), self.node(dst)
        neighbour = None if next_hop is None else self._link(node, next_hop)[1]
        self.network.set_next_hop(node, destination, neighbour)

    # Figures

    def facts(self) -> dict[str, Any]:
        """How the network was started, as `status` and a results file begin."""
        backends, rules = self.network.backends, self.scenario.verification
        return {
            "name": self.name,
            "scenario": self.scenario.name,
            **backends._asdict(),
            "nodes": len(self.network.nodes),
            "hosts": [host._asdict() for host in self.network.host.machines()],
            "planner": rules.planner,
            "threshold": rules.threshold,
            "ground_links": rules.ground_links,
            "false_reject_percent": rules.false_reject_percent,
            "encrypt": rules.encrypt,
            "scheme": self.scheme,
            "routing": _routing_name(self.network.setup.scenario.routing),
            # netem cannot take an agent's time out of the next link.
            "absorb_processing": self.network.setup.absorbs_processing
            and backends.links != "netem",
        }

    def step_state(self, step: LiveStep) -> dict[str, Any]:
        """What a results file says of a step that `step_listeners` were given."""
        return self.network.step_state(step)

    def status(self) -> dict[str, Any]:
        """What `starveri status --json` prints."""
        health = self.health()  # first, as it has the agents report what they hold back
        convergence = [*map(asdict, self.convergence())]
        return {
            **self.facts(),
            **self.network.state(),
            "convergence": convergence,
            "health": health,
        }

    def convergence(self) -> list[Convergence]:
        """Of the routing daemons: after the last hundred starts, failures and handovers."""
        return list(self.network.software.daemons.records) if self.network.software.daemons else []

    def health(self) -> dict[str, Any]:
        """How well the host kept up. A run can be trusted if `warnings` is empty."""
        return self.network.health()

    def _with_addresses(self, command: Sequence[str]) -> list[str]:
        def replaced(argument: str) -> str:
            return argument[1:] if argument.startswith("@@") else self.address(argument[1:])

        return [replaced(word) if word.startswith("@") else word for word in command]

    def _link(self, a: NodeName, b: NodeName) -> tuple[int, int]:
        node, other = self.node(a), self.node(b)
        if other not in self.neighbours(node):
            linked = ", ".join(map(self.name_of, self.neighbours(node))) or "nothing"
            raise InputError(
                f"{self.name_of(node)} has no link to {self.name_of(other)}, only to {linked}."
            )
        return node, other

    def _outage(self, satellite: int | str, neighbour: int | str | None) -> Outage:
        ends = [self.node(name) for name in (satellite, neighbour) if name is not None]
        if max(ends) >= self.scenario.router_count:
            raise InputError(
                "only satellites, relay stations and their links can fail, and no place."
            )
        if neighbour is None:
            return Outage(satellites=frozenset(ends))
        return Outage(links=frozenset([pair(*self._link(*ends))]))

    def _on_step(self, step: LiveStep) -> None:
        for listener in self.step_listeners:
            listener(step)

    def _on_ping(self, result: PingResult) -> None:
        for listener in self.ping_listeners:
            listener(result)

    def _on_convergence(self, record: Convergence) -> None:
        if self._results:
            self._results.write("convergence", asdict(record))


def _routing_name(routing: Routing | None) -> str:
    return "planned" if routing is None else "custom" if routing.command else "ospf"
