"""A live network's life: putting its parts together, keeping time, mending it and ending it."""

import random
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from starveri.constellation.constellation import Constellation
from starveri.emulation.agents import Agents
from starveri.emulation.attacks.rigging import Rigging
from starveri.emulation.attacks.taps import Taps
from starveri.emulation.circuit import Scheme
from starveri.emulation.clock import Clock
from starveri.emulation.conductor import Conductor, LiveStep
from starveri.emulation.delay.backend import LinkDelay
from starveri.emulation.delay.line import DelayLine
from starveri.emulation.delay.netem import Netem
from starveri.emulation.fabric import Fabric, Pair, pair, port_count
from starveri.emulation.health import Health
from starveri.emulation.ledger import Ledger
from starveri.emulation.listener import Listener
from starveri.emulation.observer import Observer
from starveri.emulation.preflight import Means
from starveri.emulation.prober import Prober
from starveri.emulation.runtimes.namespaces import NamespaceRuntime
from starveri.emulation.runtimes.runtime import NodeSpec, Runtime
from starveri.emulation.wiring import Wiring
from starveri.errors import InputError, StarVeriError
from starveri.planning.planner import Planner
from starveri.scenario.model import Flow, LinkQuality, Place, Scenario
from starveri_agent.channel import Message
from starveri_agent.node import NO_FLOW
from starveri_agent.protocol.addresses import MAX_NODE


@dataclass(frozen=True)
class Setup:
    scenario: Scenario
    name: str
    means: Means
    planner: Planner | None
    scheme: Scheme
    at_s: float
    loops: bool
    absorbs_processing: bool
    say: Callable[[str], None]


class Network:
    """Everything that it starts is ended by closing `resources`, even after a failed start."""

    def __init__(self, setup: Setup, resources: ExitStack) -> None:
        self.setup = setup
        self.lock = threading.RLock()
        self.ground_nodes: dict[Place, int] = {}
        self.health = Health(setup.scenario.step_s, setup.say)
        self._adding = threading.Lock()
        self._wake = threading.Event()
        self._is_ending = False
        self._failure: Exception | None = None
        self._wanted: set[tuple[int, int]] = set()
        self._clock_errors = random.Random(0)

        scenario = setup.scenario
        constellation = Constellation(scenario)
        first = constellation.snapshot(setup.at_s)
        self.runtime = _open_runtime(setup)
        resources.callback(self.runtime.close)
        trace, uses_netem = scenario.links.ground_trace, setup.means.links == "netem"
        self.delay: LinkDelay = (
            Netem(trace) if uses_netem else DelayLine(port_count(first.layout), trace)
        )
        resources.callback(self.delay.close)
        self.fabric = Fabric(first, scenario.links, self.delay, setup.scheme != "unverified")
        resources.callback(self.fabric.close)
        reports = Listener("reports", self._fail)
        resources.callback(reports.close)
        self.agents = Agents(self.runtime, reports)
        resources.callback(self.agents.close)
        attacker = Listener("attacker", self._fail)
        resources.callback(attacker.close)
        taps = Taps(attacker)
        resources.callback(taps.close)

        ends = dict.fromkeys(place for flow in scenario.flows for place in (flow.src, flow.dst))
        self.ground_nodes.update({p: scenario.satellite_count + i for i, p in enumerate(ends)})
        everyone = range(scenario.satellite_count + len(ends))
        setup.say(f"starting {len(everyone)} nodes ({self.runtime.name}, {self.delay.name})")
        self._start_nodes(everyone)
        self._introduce_neighbours(everyone)
        self.agents.confirm(everyone, 60)

        self.clock = Clock(scenario, setup.at_s, setup.loops)
        self.delay.start_trace(self.clock.scenario_zero_ns)
        self._set_clocks(everyone)
        self.prober = Prober(self.agents, scenario.verification.probe_period_s)
        self.ledger = Ledger(self.clock, self.prober)
        self.agents.on_report, self.agents.on_loss = self._on_report, self._wake.set
        observer = Observer(self.fabric, reports, self.ledger.seen_on)
        resources.callback(observer.close)
        rigging = Rigging(self.fabric, taps, self.ledger.tapped)
        self.wiring = Wiring(self.fabric, self.agents, rigging, scenario.verification.encrypt)
        self.conductor = Conductor(
            constellation,
            setup.planner,
            setup.scheme,
            self.clock,
            self.fabric,
            self.agents,
            self.wiring,
            self.prober,
            observer,
            self.ledger,
            self.ground_nodes,
        )
        for flow in scenario.flows:
            self._note_flow(flow)
        self.conductor.enter(0)
        self._thread = threading.Thread(target=self._keep_time, name="clock", daemon=True)
        resources.callback(self._stop_clock)

    def start_clock(self, on_step: Callable[[LiveStep], None]) -> None:
        self._on_step = on_step
        on_step(self.conductor.current)
        self._thread.start()

    def check(self) -> None:
        """Raise whatever has stopped the network."""
        if self._failure is not None:
            raise self._failure
        if self._is_ending:
            raise StarVeriError("the network has been taken down.")

    @contextmanager
    def changing(self) -> Iterator[Conductor]:
        """Change the conductor inside the block; plans follow before it is left."""
        with self.lock:
            self.check()
            yield self.conductor
            try:
                self.conductor.replan()
            except Exception as error:  # half a step is installed, so nothing can be trusted
                self._fail(error)
                raise

    def ground_node(self, place: Place) -> int:
        """The place's node, started now if it has none."""
        with self._adding:  # not under the clock's lock: a container takes a while to start
            if place not in self.ground_nodes:
                self.check()
                node = self.fabric.satellite_count + len(self.ground_nodes)
                if node > MAX_NODE:
                    raise InputError(f"a live network has room for {MAX_NODE + 1} nodes.")
                self._start_nodes([node])
                self._set_clocks([node])
                with self.lock:
                    self.ground_nodes[place] = node
            return self.ground_nodes[place]

    def add_flow(self, flow: Flow) -> None:
        if flow.src == flow.dst:
            raise InputError(f"both ends are {flow.src.name}. Name two different places.")
        direction = self.ground_node(flow.src), self.ground_node(flow.dst)
        with self.lock:
            if direction not in self.conductor.current.plans:
                with self.changing():
                    self._note_flow(flow)

    def set_quality(self, ends: Pair, quality: LinkQuality) -> None:
        with self.lock:
            earlier = self.fabric.quality(ends)
            self.fabric.set_quality(ends, quality)
            if quality.jitter_ms != earlier.jitter_ms:  # plans and health reckon with it
                places = {node: place for place, node in self.ground_nodes.items()}
                satellite, other = ends
                with self.changing() as conductor:
                    links = conductor.links
                    conductor.links = links.changed(places.get(other, other), satellite, quality)

    def health_report(self) -> dict[str, Any]:
        with self.lock:
            used = self.wiring.used_nodes | set(self.ground_nodes.values())
            queue_drops, no_agent_drops = self._drops(sorted(used))
        self.agents.confirm(used, 1)
        drops = {
            "queue_drops": queue_drops + self.health.closed_queue_drops,
            "no_agent_drops": no_agent_drops + self.health.closed_unserved_drops,
            "unsent": sum(work.unsent for work in list(self.agents.work.values())),
            "unreported": self.agents.unreported,
        }
        return self.health.report(drops, self.delay.health())

    def _note_flow(self, flow: Flow) -> None:
        if not {flow, Flow(flow.dst, flow.src)} & set(self.conductor.flows):
            self.conductor.flows.append(flow)

    def _start_nodes(self, nodes: Sequence[int]) -> None:
        specs = [NodeSpec(node, node < self.fabric.satellite_count) for node in nodes]
        for spec, stack in self.runtime.start(specs):
            self.fabric.add_node(spec, stack)
            self.agents.enlist(spec.node, stack)
        self.agents.await_identities(nodes)

    def _introduce_neighbours(self, nodes: Sequence[int]) -> None:
        for ends in {pair(a, b) for a in nodes for b in self.fabric.neighbours(a)}:
            self.agents.introduce(*ends)

    def _set_clocks(self, nodes: Sequence[int]) -> None:
        most_us = round(self.setup.scenario.verification.clock_error_ms * 1000)
        for node in nodes:
            error_us = self._clock_errors.randint(-most_us, most_us)
            self.agents.tell(
                node, "clock", self.clock.offset_us + error_us, self.setup.absorbs_processing
            )

    def _on_report(self, report: Message) -> None:
        self.ledger.record(report)
        if report[0] == "refused" and report[4] == NO_FLOW:
            self._wanted.add((report[1], report[3]))
            self._wake.set()

    def _keep_time(self) -> None:
        try:
            while not self._is_ending and self._failure is None:
                due_us = self.clock.start_us(self.conductor.index + 1)
                self._wake.wait(max(due_us - self.clock.now_us(), 0) / 1e6)
                self._wake.clear()
                with self.lock:
                    if not self._is_ending:
                        self._tick(due_us)
        except Exception as error:
            self._fail(error)

    def _tick(self, due_us: int) -> None:
        if lost := self.agents.take_lost():
            self._restart(lost)
        places = {node: place for place, node in self.ground_nodes.items()}
        while self._wanted:  # a program wrote to a ground node for which it has no plan yet
            src, dst = self._wanted.pop()
            if dst in places and (src, dst) not in self.conductor.current.plans:
                with self.changing():
                    self._note_flow(Flow(places[src], places[dst]))
        now_us = self.clock.now_us()
        if now_us < due_us:
            return
        started_s, index = time.perf_counter(), self.clock.step_at(now_us)
        skipped = index - self.conductor.index - 1
        self.conductor.enter(index)
        work_ms = (time.perf_counter() - started_s) * 1000
        self.health.note_step((now_us - due_us) / 1000, work_ms, skipped)
        self.delay.health()
        self._on_step(self.conductor.current)

    def _restart(self, nodes: list[int]) -> None:
        who = "all nodes" if self.runtime.shares_agent else f"node {', '.join(map(str, nodes))}"
        self.setup.say(f"warning: the agent of {who} has stopped; restarting it")
        self.health.restarts += 1
        self.conductor.drop_circuits(set(nodes))
        if self.runtime.shares_agent:
            for node in nodes:
                self.agents.enlist(node, self.fabric.stacks[node])
            self.agents.await_identities(nodes)
        else:  # the agent is its container's first process, so the container has gone too
            queue_drops, unserved_drops = self._drops(nodes)
            self.health.closed_queue_drops += queue_drops
            self.health.closed_unserved_drops += unserved_drops
            self._start_nodes(nodes)
        self._introduce_neighbours(nodes)
        self._set_clocks(nodes)
        self.conductor.replan()

    def _drops(self, nodes: Sequence[int]) -> tuple[int, int]:
        stacks = [self.fabric.stacks[node] for node in nodes]
        return sum(s.queue_drops() for s in stacks), sum(s.unserved_drops() for s in stacks)

    def _fail(self, error: Exception) -> None:
        """Stop issuing plans. Sources then refuse all packets once theirs have run out."""
        self._failure = self._failure or error
        self._wake.set()

    def _stop_clock(self) -> None:
        self._is_ending = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join()
        with self._adding, self.lock:  # let other threads' changes finish
            pass


def _open_runtime(setup: Setup) -> Runtime:
    if setup.means.runtime == "namespaces":
        return NamespaceRuntime()
    # Docker's SDK takes a while to import, and namespaces do not need it.
    from starveri.emulation.runtimes import engine, image
    from starveri.emulation.runtimes.containers import DockerRuntime

    client = engine.connect()
    node_image = image.node_image(client, setup.scenario.node_image, setup.say)
    return DockerRuntime(client, node_image, setup.name)
