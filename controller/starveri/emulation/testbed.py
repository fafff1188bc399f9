"""The live network, as programs and the command line use it."""

import dataclasses
import json
import math
import os
import secrets
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from starveri.emulation import preflight, processes
from starveri.emulation.attacks.catalogue import find_attack
from starveri.emulation.attacks.sabotage import Attack
from starveri.emulation.circuit import Scheme
from starveri.emulation.journal import Journal
from starveri.emulation.ping import Ping, PingContext, PingSettings
from starveri.emulation.preflight import LinksName, RuntimeName
from starveri.emulation.results import PingResult
from starveri.errors import InputError, StarVeriError
from starveri.planning.plan import Plan
from starveri.planning.planner import Planner
from starveri.scenario.formats.limits import MAX_JITTER_MS
from starveri.scenario.ground.places import find_place
from starveri.scenario.loading import as_scenario
from starveri.scenario.model import Flow, LinkQuality, Outage, Place, Scenario
from starveri_agent.protocol.addresses import address_text, node_address

if TYPE_CHECKING:  # these need Linux, and importing this module must not
    from starveri.emulation.conductor import LiveStep
    from starveri.emulation.inspection import LinkTraffic
    from starveri.emulation.network import Network

# A satellite's id (also as "12" or "sat12"), or a place or its name.
NodeName = int | str | Place

_PROBE_PATIENCE_S = 3.0


class Testbed:
    """`with Testbed(scenario) as net:` runs the scenario live until the block ends. Needs root.

    The model has no processing time, so the delay line takes an agent's time out of the next
    link's delay. To measure what verification costs, pass `absorb_processing=False`.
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
        absorb_processing: bool = True,
        name: str | None = None,
        output: str | os.PathLike[str] | None = None,
        say: Callable[[str], None] = lambda message: None,
    ) -> None:
        if scheme not in ("starveri", "epic", "unverified"):
            raise InputError(f"the scheme is {scheme!r}. Use starveri, epic or unverified.")
        self.scenario = as_scenario(scenario)
        if self.scenario.verification.encrypt and scheme != "starveri":
            raise InputError(f"encrypt needs the scheme starveri, not {scheme}.")
        self.name = name or f"net-{secrets.token_hex(3)}"
        self.scheme = scheme
        self.attack_name: str | None = None
        self.startup_s = 0.0
        # Called from the network's own threads, so they must be quick.
        self.step_listeners: list[Callable[[LiveStep], None]] = []
        self.ping_listeners: list[Callable[[PingResult], None]] = []
        self._runtime, self._links, self._planner = runtime, links, planner
        self._at_s, self._loop, self._output, self._say = at_s, loop, output, say
        self._absorb_processing = absorb_processing
        self._resources = ExitStack()
        self._network: Network | None = None
        self._commands: list[subprocess.Popen[Any]] = []

    def __enter__(self) -> Self:
        started_s = time.monotonic()
        means = preflight.choose(self.scenario, self._runtime, self._links)
        from starveri.emulation.network import Network, Setup

        setup = Setup(
            self.scenario,
            self.name,
            means,
            self._planner,
            self.scheme,
            self._at_s,
            self._loop,
            self._absorb_processing,
            self._say,
        )
        with ExitStack() as resources:
            journal = resources.enter_context(Journal(Path(self._output))) if self._output else None
            self._network = Network(setup, resources)
            resources.callback(self._end_commands)
            if journal:
                journal.follow(self)
            self._network.start_clock(self._on_step)
            self._await_probes(must_answer=True)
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
    def network(self) -> "Network":
        """The parts underneath. They may change between releases."""
        if self._network is None:
            raise StarVeriError("the network is not up. Use `with Testbed(scenario) as net:`.")
        return self._network

    @property
    def time_s(self) -> float:
        return self.network.clock.scenario_time_s(self.network.clock.now_us())

    # Nodes

    def node(self, name: NodeName) -> int:
        """A node's number. A place that has no node yet gets one."""
        if isinstance(name, str) and name.lower().removeprefix("sat").isdecimal():
            name = int(name.lower().removeprefix("sat"))
        if isinstance(name, str | Place):
            return self.network.ground_node(self.place(name))
        if name not in self.network.fabric.stacks:
            last = self.scenario.satellite_count - 1
            raise InputError(f"there is no satellite {name}. Use an id from 0 to {last}.")
        return int(name)

    def place(self, name: str | Place) -> Place:
        if isinstance(name, Place):
            return name
        return find_place(name, dict.fromkeys([*self.scenario.places, *self.network.ground_nodes]))

    def name_of(self, node: int) -> str:
        names = {number: place.name for place, number in list(self.network.ground_nodes.items())}
        return names.get(node, f"sat{node}")

    def address(self, name: NodeName) -> str:
        return address_text(node_address(self.node(name)))

    def position(self, name: NodeName) -> tuple[float, float, float]:
        """Latitude and longitude in degrees, and altitude in kilometres, at this step."""
        from starveri.emulation import inspection

        return inspection.position(self.network, self.node(name))

    def distance_km(self, a: NodeName, b: NodeName) -> float:
        from starveri.emulation import inspection

        return inspection.distance_km(self.position(a), self.position(b))

    def neighbours(self, name: NodeName) -> list[int]:
        node = self.node(name)
        with self.network.lock:
            return self.network.fabric.neighbours(node)

    def routes(self, name: NodeName) -> list[tuple[str, int]]:
        """The kernel's routes on a node: each one's destination, and the neighbour it leads to."""
        from starveri.emulation import inspection

        return inspection.routes(self.network, self.node(name))

    def link_traffic(self, a: NodeName, b: NodeName) -> "LinkTraffic":
        """The kernel's counters at `a` for its link to `b`."""
        from starveri.emulation import inspection

        return inspection.link_traffic(self.network, *self._link(a, b))

    # Traffic

    def plan(self, src: str | Place, dst: str | Place) -> Plan:
        """The plan now in force between two places. They become a flow if they were none."""
        flow = Flow(self.place(src), self.place(dst))
        self.network.add_flow(flow)
        direction = self.node(flow.src), self.node(flow.dst)
        with self.network.lock:
            return self.network.conductor.current.plans[direction]

    def ping(
        self,
        src: str | Place,
        dst: str | Place,
        count: int = 5,
        interval_s: float = 1.0,
        size_bytes: int = 56,
    ) -> list[PingResult]:
        with self.start_ping(src, dst, count, interval_s, size_bytes) as ping:
            return list(ping)

    def start_ping(
        self,
        src: str | Place,
        dst: str | Place,
        count: int = 5,
        interval_s: float = 1.0,
        size_bytes: int = 56,
    ) -> Ping:
        settings = PingSettings(count, interval_s, size_bytes)
        flow = self.plan(src, dst).flow
        context = PingContext(
            self.network.ledger,
            self.command_line(flow.src, []),
            self.address(flow.dst),
            flow.src.name,
            flow.dst.name,
            self.scheme != "unverified",
            self.name_of,
            self.network.check,
            self._on_ping,
        )
        return Ping(context, settings)

    def command_line(self, name: NodeName, command: Sequence[str]) -> list[str]:
        """What runs a command on a node. An argument `@Name` becomes that node's address."""
        if isinstance(command, str):
            raise InputError("give the command as a list of arguments: no shell splits it.")
        node = self.node(name)
        places = {number: place for place, number in list(self.network.ground_nodes.items())}
        arguments = list(command)
        for index, argument in enumerate(arguments):
            if argument.startswith("@@"):
                arguments[index] = argument[1:]
            elif argument.startswith("@"):
                other = self.node(argument[1:])
                arguments[index] = self.address(other)
                if node in places and node != other >= self.scenario.satellite_count:
                    self.plan(places[node], argument[1:])
        stack = self.network.fabric.stacks[node]
        return [*self.network.runtime.command_prefix(node, stack), *arguments]

    def popen(
        self, name: NodeName, command: Sequence[str], **options: Any
    ) -> subprocess.Popen[Any]:
        """Start a command on a node, with `subprocess.Popen`'s options, until the network ends."""
        process = subprocess.Popen(
            self.command_line(name, command), start_new_session=True, **options
        )
        self._commands = [process, *(other for other in self._commands if other.poll() is None)]
        return process

    def run(
        self, name: NodeName, command: Sequence[str], timeout_s: float = 600
    ) -> subprocess.CompletedProcess[str]:
        pipe = subprocess.PIPE
        options = {"stdin": subprocess.DEVNULL, "stdout": pipe, "stderr": pipe, "errors": "replace"}
        with self.popen(name, command, **options) as process:
            try:
                output, errors = process.communicate(timeout=timeout_s)
            except subprocess.TimeoutExpired:
                raise StarVeriError(f"{command[0]} took more than {timeout_s:g} s.") from None
            finally:
                processes.end_group(process)
        return subprocess.CompletedProcess(list(command), process.returncode, output, errors)

    def iperf(self, src: str | Place, dst: str | Place, *options: str) -> dict[str, Any]:
        """Run iperf3 from one place to another with those options, and return its report."""
        self.plan(src, dst)
        port = str(20_000 + secrets.randbelow(10_000))
        serve = ["iperf3", "--server", "--one-off", "--forceflush", "--port", port]
        with self.popen(dst, serve, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as server:
            try:
                assert server.stdout
                server.stdout.readline()  # it prints once it listens
                client = ["iperf3", "--json", "--port", port, "--client", self.address(dst)]
                done = self.run(src, [*client, "--connect-timeout", "10000", *options])
            finally:
                processes.end_group(server)
        if not done.stdout.startswith("{"):
            raise StarVeriError(f"iperf3 failed: {done.stderr.strip()}")
        report: dict[str, Any] = json.loads(done.stdout)
        if "error" in report:
            raise StarVeriError(f"iperf3 failed: {report['error']}")
        return report

    # Harm

    def attack(self, attack: str | Attack) -> dict[tuple[str, str], str]:
        """Attack all flows from now on. Returns those that it cannot apply to now, and why."""
        if self.scheme != "starveri":
            raise InputError(f"attacks need the scheme starveri, not {self.scheme}.")
        name = attack if isinstance(attack, str) else getattr(attack, "__name__", "custom")
        self._set_attack(find_attack(attack) if isinstance(attack, str) else attack, name)
        with self.network.lock:
            step = self.network.conductor.current
        return {
            (plan.flow.src.name, plan.flow.dst.name): why
            for direction, plan in step.plans.items()
            if (why := step.unattacked.get(direction) or plan.reason)
        }

    def stop_attack(self) -> None:
        self._set_attack(None, None)

    def fail(self, satellite: int | str, neighbour: int | str | None = None) -> None:
        """Take a satellite out of service or, given a neighbour too, the link between them."""
        outage = self._outage(satellite, neighbour)
        with self.network.changing() as conductor:
            conductor.failed, conductor.recovered = (
                conductor.failed | outage,
                conductor.recovered - outage,
            )

    def recover(self, satellite: int | str, neighbour: int | str | None = None) -> None:
        outage = self._outage(satellite, neighbour)
        with self.network.changing() as conductor:
            conductor.failed -= outage
            conductor.recovered |= outage

    def set_link(
        self,
        a: NodeName,
        b: NodeName,
        *,
        bandwidth_mbps: float | None = None,
        loss_percent: float | None = None,
        jitter_ms: float | None = None,
    ) -> LinkQuality:
        """Change a link in both directions. What is not given stays; bandwidth 0 is no limit."""
        if bandwidth_mbps and not (math.isfinite(bandwidth_mbps) and bandwidth_mbps >= 0.001):
            raise InputError(f"the bandwidth is {bandwidth_mbps:g}. Use 0.001 or more, or 0.")
        if loss_percent is not None and not 0 <= loss_percent <= 100:
            raise InputError(f"the loss is {loss_percent:g} %. Use 0 to 100.")
        if jitter_ms is not None and not 0 <= jitter_ms <= MAX_JITTER_MS:
            raise InputError(f"the jitter is {jitter_ms:g} ms. Use 0 to {MAX_JITTER_MS}.")
        low, high = sorted(self._link(a, b))
        given = {
            "bandwidth_mbps": bandwidth_mbps,
            "loss_percent": loss_percent,
            "jitter_ms": jitter_ms,
        }
        with self.network.lock:
            quality = dataclasses.replace(
                self.network.fabric.quality((low, high)),
                **{key: value for key, value in given.items() if value is not None},
            )
            self.network.set_quality((low, high), quality)
        return quality

    def set_next_hop(self, name: NodeName, dst: NodeName, next_hop: NodeName | None) -> None:
        """Have a node send all that is bound for `dst` to a neighbour; None undoes that."""
        node, destination = self.node(name), self.node(dst)
        neighbour = None if next_hop is None else self._link(node, next_hop)[1]
        with self.network.changing() as conductor:
            self.network.wiring.set_next_hop(node, destination, neighbour)
            conductor.renew_circuits()

    # Figures

    def status(self) -> dict[str, Any]:
        """What `starveri status --json` prints."""
        from starveri.emulation.status import network_status

        return network_status(self)

    def health(self) -> dict[str, Any]:
        """How well the host kept up. A run can be trusted if `warnings` is empty."""
        return self.network.health_report()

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
        if max(ends) >= self.scenario.satellite_count:
            raise InputError("only satellites, and links between them, can fail. Give their ids.")
        if neighbour is None:
            return Outage(satellites=frozenset(ends))
        low, high = sorted(self._link(*ends))
        return Outage(links=frozenset([(low, high)]))

    def _set_attack(self, attack: Attack | None, name: str | None) -> None:
        with self.network.changing() as conductor:
            conductor.attack, self.attack_name = attack, name
            conductor.renew_circuits()
        self._await_probes(must_answer=False)

    def _await_probes(self, must_answer: bool) -> None:
        """Wait until the plans in force have been probed, which shows that packets cross."""
        network, deadline_s = self.network, time.monotonic() + _PROBE_PATIENCE_S
        while network.prober.is_waiting and time.monotonic() < deadline_s:
            network.check()
            time.sleep(0.01)
        links = self.scenario.links
        qualities = [links.ground, links.satellite, *(link.quality for link in links.overrides)]
        is_lossless = not any(quality.loss_percent for quality in qualities)
        if must_answer and is_lossless and network.prober.sent and not network.prober.answered:
            raise StarVeriError("no probe crossed the network's links. Run `starveri doctor`.")

    def _on_step(self, step: "LiveStep") -> None:
        for listener in self.step_listeners:
            listener(step)

    def _on_ping(self, result: PingResult) -> None:
        self.network.health.note_reply(result)
        for listener in self.ping_listeners:
            listener(result)

    def _end_commands(self) -> None:
        for process in self._commands:
            processes.end_group(process)
