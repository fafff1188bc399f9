"""A live network's life: putting its parts together, keeping time, changing it and ending it."""

import gc
import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

from starveri.constellation.constellation import Constellation
from starveri.constellation.snapshot import Layout
from starveri.emulation.attacks.sabotage import Attack
from starveri.emulation.host.backends import Backends
from starveri.emulation.host.interface import (
    Host,
    HostEvents,
    HostHealth,
    HostSettings,
    LinkTraffic,
    Pair,
    pair,
)
from starveri.emulation.reach.first_packets import FirstPackets
from starveri.emulation.reach.names import Names
from starveri.emulation.reach.plain_routes import PlainRoutes
from starveri.emulation.scheduling.clock import Clock
from starveri.emulation.scheduling.nodes import Direction, Nodes
from starveri.emulation.scheduling.outbox import Outbox
from starveri.emulation.scheduling.scheduler import LiveStep, Scheduler
from starveri.emulation.scheduling.topology import Topology, traces_of
from starveri.emulation.schemes import Scheme, header_room_bytes
from starveri.emulation.software.convergence import Convergence
from starveri.emulation.software.software import Software
from starveri.emulation.telemetry.blame import Blame
from starveri.emulation.telemetry.health import Health, late_packet_warnings
from starveri.emulation.telemetry.ledger import Ledger, Totals
from starveri.emulation.telemetry.results import PingResult
from starveri.emulation.telemetry.status import Status
from starveri.emulation.traffic.ping import Ping, PingContext, PingSettings
from starveri.errors import InputError, StarVeriError
from starveri.planning.plan import Plan
from starveri.planning.planner import Planner
from starveri.scenario.model import Flow, LinkQuality, Outage, Place, Scenario
from starveri_agent.messages import RefusalReport, Report, SetClock
from starveri_agent.node import NO_FLOW

_CHECK_PERIOD_S = 1.0
_PROBE_PATIENCE_S = 3.0
_DAEMON_PATIENCE_S = 10.0


@dataclass(frozen=True)
class Setup:
    scenario: Scenario
    name: str
    planner: Planner | None
    scheme: Scheme
    at_s: float
    loops: bool
    absorbs_processing: bool
    say: Callable[[str], None]
    on_step: Callable[[LiveStep], None]
    on_ping: Callable[[PingResult], None]
    on_convergence: Callable[[Convergence], None]


def open_host(settings: HostSettings, events: HostEvents) -> Host:
    # These need Linux, and importing us must not.
    if settings.backends.runtime == "swarm":
        from starveri.emulation.cluster.cluster import Cluster
        from starveri.emulation.cluster.swarm import Swarm

        return Cluster(settings, events, Swarm(settings.network_name, settings.mount_sources))
    from starveri.emulation.host.local import LocalHost

    return LocalHost(settings, events)


def _host_settings(setup: Setup, backends: Backends, layout: Layout) -> HostSettings:
    scenario, rules, count = setup.scenario, setup.scenario.verification, layout.satellite_count
    planes = list(zip(layout.shell[:count].tolist(), layout.plane[:count].tolist(), strict=True))
    return HostSettings(
        setup.name,
        backends,
        scenario.node_image,
        setup.scheme != "unverified",
        layout.fixed_link_count,
        traces_of(scenario.links),
        scenario.router_count,
        bool(scenario.routing),
        (*(n for n in range(1, count) if planes[n] != planes[n - 1]), count),
        1000 * (rules.margin_ms / 4 - rules.clock_error_ms),  # as for the scenario's own error
        tuple({mount.source for program in scenario.programs for mount in program.files}),
        header_room_bytes(setup.scheme),
    )


class Network:
    """Any thread may call it. Closing `resources` ends all of it, even after a failed start."""

    def __init__(self, setup: Setup, backends: Backends, resources: ExitStack) -> None:
        self.setup, self.backends, scenario = setup, backends, setup.scenario
        self.lock = threading.RLock()
        self.nodes = Nodes(scenario)
        self.names = Names(self.nodes, has_ipv4=setup.scheme != "unverified")
        self.attack_name: str | None = None
        self._health = Health(scenario.step_s, setup.say)
        self._adding = threading.Lock()
        self._wake = threading.Event()
        self._is_ending = False
        self._failure: Exception | None = None
        self._clock_errors = random.Random(0)

        constellation, verifies = Constellation(scenario), setup.scheme != "unverified"
        first = constellation.snapshot(setup.at_s)
        settings = _host_settings(setup, backends, first.layout)
        self._most_ping_bytes = settings.programs_mtu_bytes - 48  # else it comes in fragments
        self.host = host = resources.enter_context(closing(open_host(settings, self)))
        self.clock = Clock(scenario, setup.at_s, setup.loops, host.now_us)
        self._topology = Topology(host, self.nodes, first, scenario.links)
        self._outbox = Outbox(host)
        parts = self.clock, host, self.nodes, self._topology, self._outbox
        self._scheduler = Scheduler(constellation, setup.planner, setup.scheme, *parts)
        self._plain = PlainRoutes(host, self.nodes, self._topology, scenario, verifies)
        blame = Blame(self._scheduler, self._plain.with_programs)
        self.ledger = Ledger(self.clock, self._scheduler.prober, self._scheduler.sessions, blame)
        self._status = Status(self._scheduler, self.ledger)
        self._first_packets = FirstPackets(host, self._make_way, self.ledger.note, self.on_failure)
        self.software = Software(host, self.nodes, self._topology, self._watch, setup.say)
        resources.callback(self.software.close)

        for flow in scenario.flows:
            self.nodes.add(flow.src)
            self.nodes.add(flow.dst)
            self._scheduler.add_flow(flow)
        for node in map(self.nodes.reserve, scenario.places):
            if any(program.command for program in self.nodes.programs(node)):
                self.nodes.add(self.nodes.reserved[node])
        everyone = list(self.nodes)
        self._name([*everyone, *self.nodes.reserved])
        setup.say(f"starting {len(everyone)} nodes ({', '.join(backends)})")
        self._introduce(host.start_nodes(self.nodes.specs(everyone)))
        self._outbox.sync(set(everyone), 60)
        self.software.start_daemons(scenario, first)
        self._health.begin(host.health(set()).links)
        self.clock.start()
        host.start_trace(self.clock.scenario_zero_us)
        self._set_clocks(everyone)
        self._scheduler.enter(0)
        self._follow_step()
        self._thread = threading.Thread(target=self._keep_time, name="clock", daemon=True)
        resources.callback(self._stop_clock)
        resources.callback(self._first_packets.close)
        # A full collection stops our threads for as long as the program's heap is large: 0.3 s in
        # a test suite. A step would be late, and a packet in an attacker's tap would be rejected.
        gc.freeze()
        resources.callback(gc.unfreeze)

    def start_clock(self) -> None:
        self.setup.on_step(self.current_step)
        self._thread.start()
        self._first_packets.start()
        if self.software.daemons:
            self.software.daemons.keep_up(self.setup.on_convergence, self.on_failure)
            self._await_daemons()
        self._await_probes()
        qualities, prober = self.setup.scenario.links.qualities, self._scheduler.prober
        if prober.sent and not prober.answered and not any(q.loss_percent for q in qualities):
            raise StarVeriError("no probe crossed the network's links. Run `starveri doctor`.")
        self.software.start_programs(self.nodes)

    def check(self) -> None:
        """Raise whatever has stopped the network."""
        if self._failure is not None:
            raise self._failure
        if self._is_ending:
            raise StarVeriError("the network has been taken down.")

    # Looking

    @property
    def current_step(self) -> LiveStep:
        with self.lock:
            return self._scheduler.current

    @property
    def time_s(self) -> float:
        return self.clock.scenario_time_s(self.clock.now_us())

    def neighbours(self, node: int) -> list[int]:
        with self.lock:
            return self._topology.neighbours(node)

    def routes(self, node: int) -> list[tuple[str, int]]:
        with self.lock:
            return self.host.routes(node)

    def link_traffic(self, node: int, neighbour: int) -> LinkTraffic:
        with self.lock:
            return self.host.link_traffic(node, neighbour)

    def step_state(self, step: LiveStep) -> dict[str, Any]:
        with self.lock:
            return self._status.of_step(step, self.attack_name)

    def state(self) -> dict[str, Any]:
        with self.lock:
            state = self.step_state(self.current_step) | self._status.rejections()
            unverified = [[*map(self.nodes.name_of, ends)] for ends in self._plain.pairs]
        return state | {"unverified": unverified, "programs": self.software.supervisor.programs()}

    def totals(self, flow: Flow) -> Totals:
        """A copy, with all that its two ends have seen so far."""
        direction = self.nodes.direction(flow)
        self.host.sync(set(direction), 1)
        with self.ledger.lock:
            return deepcopy(self.ledger.totals[direction])

    def health(self) -> dict[str, Any]:
        drops, links, work = self.host_health()
        report = self._health.report(drops, links, work.values())
        report["warnings"] += late_packet_warnings(self.ledger.rejections, *self.backends[1:])
        report["warnings"] += self.software.warnings()
        report["warnings"] += [
            warning for host in self.host.machines() for warning in host.warnings
        ]
        return report

    def host_health(self) -> HostHealth:
        with self.lock:
            used = self._scheduler.installer.used_nodes | self.nodes.places.keys()
        self.host.sync(used, 1)
        with self.lock:
            return self.host.health(used)

    # Changing

    def ground_node(self, place: Place) -> int:
        """The place's node, started now if it has none."""
        is_new = False
        with self._adding:  # not under the clock's lock: a container takes a while to start
            if place not in self.nodes.of_place:
                self.check()
                self._name([node := self.nodes.reserve(place)])
                public_keys = self.host.start_nodes(self.nodes.specs([node]))
                with self.lock:
                    self._introduce(public_keys)
                    self._set_clocks([node])
                    self.nodes.add(place)
                    if self.software.daemons:  # they announce it once it has a link
                        self._replan()
                self._await_daemons()
                is_new = True
        if is_new:
            self.software.start_programs([self.nodes.of_place[place]])
        return self.nodes.of_place[place]

    def connect(self, src: int, dst: int) -> bool:
        """Make ready for packets both ways. Returns False if they would find no way now."""
        if place := self.nodes.reserved.get(dst):
            self.ground_node(place)
        with self.lock:
            places = [self.nodes.places[end] for end in (src, dst) if end in self.nodes.places]
            if src == dst or dst not in self.nodes:
                return src == dst
            if len(places) == 2:
                self._add_flow((src, dst))
                return True  # or else the source's agent says why not
            self.check()
            if places and places[0] not in self.current_step.snapshot.access.rows:
                self._replan()
            has_way = self._plain.add(src, dst, self.current_step)
        self.host.sync(set(), 1)
        return has_way

    def plan(self, flow: Flow) -> Plan:
        """The one in force. The flow is added if it is new."""
        if flow.src == flow.dst:
            raise InputError(f"both ends are {flow.src.name}. Name two different places.")
        direction = self.ground_node(flow.src), self.ground_node(flow.dst)
        with self.lock:
            self._add_flow(direction)
            return self.current_step.plans[direction]

    def start_ping(self, src: int, dst: int, settings: PingSettings) -> Ping:
        if src == dst:
            raise InputError(f"both ends are {self.nodes.name_of(src)}. Name two different places.")
        if settings.size_bytes > self._most_ping_bytes:
            raise InputError(f"under this scheme a ping can have {self._most_ping_bytes} bytes.")
        self.connect(src, dst)
        is_flow = src in self.nodes.places and dst in self.nodes.places
        if not is_flow:
            self._watch(src)
        on_src, verifies = self.host.command_prefix(src), self.setup.scheme != "unverified"
        on_result = partial(self._on_ping, src, dst) if is_flow else self.setup.on_ping
        way = partial(self._plain.ways.get, (src, dst))
        parts = self.ledger, self.nodes.name_of, self.check, on_result, way
        return Ping(PingContext(src, dst, on_src, verifies and is_flow, *parts), settings)

    def command_line(self, node: int, command: Sequence[str]) -> list[str]:
        """For a user's command. Ways to the nodes that it names are made first, to save it time."""
        for other in self.names.nodes_in(command):
            self.connect(node, other)
        self._watch(node)
        return [*self.host.program_prefix(node), *command]

    def python_prefix(self, node: int) -> list[str]:
        self._watch(node)
        return self.host.python_prefix(node)

    def set_attack(self, attack: Attack | None, name: str | None) -> None:
        with self._changing():
            self._scheduler.attack, self.attack_name = attack, name
            self._scheduler.renew_sessions()
        self._await_probes()
        self._wait_until(
            lambda: self.software.have_lies_spread(self.current_step), _DAEMON_PATIENCE_S
        )

    def set_failed(self, outage: Outage, is_failed: bool) -> None:
        with self._changing():
            self._scheduler.set_failed(outage, is_failed)

    def set_link(self, ends: Pair, changes: dict[str, float]) -> LinkQuality:
        """Changes both directions, and returns that from the first end."""
        with self.lock:
            self._topology.change_quality(pair(*ends), changes)
            if changes.keys() - {"loss_percent", "loss_burst_packets"}:
                self._replan()  # plans, buffers and sources reckon with it
            return self._topology.quality(*ends)

    def set_next_hop(self, node: int, dst: int, neighbour: int | None) -> None:
        with self._changing():
            self._scheduler.installer.set_next_hop(node, dst, neighbour)
            self._scheduler.renew_sessions()

    # What the host tells

    def on_progress(self, message: str) -> None:
        self.setup.say(message)

    def on_report(self, report: Report) -> None:
        if isinstance(report, RefusalReport) and report.reason == NO_FLOW:
            self._first_packets.put(report)
        else:
            self.ledger.note(report)

    def on_sniffed(self, satellite: int, headers: bytes) -> None:
        self.ledger.seen_on(satellite, headers)

    def on_intercepted(self, tap_id: int, packet: bytes) -> list[bytes]:
        self.ledger.tapped(packet)
        return self._scheduler.installer.attack_rules.replacements(tap_id, packet)

    def on_agent_lost(self) -> None:
        self._wake.set()

    def on_failure(self, error: Exception) -> None:
        """Stop issuing plans. Sources then refuse all packets once theirs have run out."""
        self._failure = self._failure or error
        self._wake.set()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Plans follow what the block changes before it is left."""
        with self.lock:
            self.check()
            yield
            try:
                self._scheduler.replan()
                self._follow_step()
            except Exception as error:  # half a step is installed, so nothing can be trusted
                self.on_failure(error)
                raise

    def _replan(self) -> None:
        with self._changing():
            pass

    def _follow_step(self) -> None:
        step = self._scheduler.current
        self._plain.follow(step)
        self.software.follow(step, self.time_s, self._scheduler.thin_legs)

    def _make_way(self, src: int, dst: int, is_ipv4: bool) -> bool:
        return (dst in self.nodes.reserved or not is_ipv4) and self.connect(src, dst)

    def _name(self, nodes: Iterable[int]) -> None:
        self.host.add_names("".join(map(self.names.add, nodes)))

    def _watch(self, node: int) -> None:
        with self.lock:
            if node not in self._plain.with_programs:
                self.host.watch(node)
                self._plain.with_programs.add(node)
                self._plain.guard_dead_links(node, self.current_step)

    def _add_flow(self, direction: Direction) -> None:
        if direction not in self.current_step.plans:
            with self._changing():
                self._scheduler.add_flow(Flow(*(self.nodes.places[end] for end in direction)))

    def _introduce(self, public_keys: dict[int, bytes]) -> None:
        """Have nodes that have just started and their neighbours know each other."""
        self._outbox.public_keys |= public_keys
        for ends in {pair(a, b) for a in public_keys for b in self._topology.neighbours(a)}:
            self._outbox.introduce(*ends)

    def _set_clocks(self, nodes: list[int]) -> None:
        most_us = round(self.setup.scenario.verification.clock_error_ms * 1000)
        for node in nodes:
            offset_us = self.clock.offset_us + self._clock_errors.randint(-most_us, most_us)
            self._outbox.put(SetClock(node, offset_us, self.setup.absorbs_processing))

    def _await_probes(self) -> None:
        """Wait until the plans in force have been probed, which shows that packets cross."""
        self._wait_until(lambda: not self._scheduler.prober.is_waiting, _PROBE_PATIENCE_S)

    def _await_daemons(self) -> None:
        self._wait_until(self.software.has_converged, _DAEMON_PATIENCE_S, poll_s=0.1)

    def _wait_until(
        self, is_done: Callable[[], bool], patience_s: float, poll_s: float = 0.01
    ) -> None:
        deadline_s = time.monotonic() + patience_s
        while not is_done() and time.monotonic() < deadline_s:
            self.check()
            time.sleep(poll_s)

    def _on_ping(self, src: int, dst: int, result: PingResult) -> None:
        # Time spent in a link's queue is no fault of the host.
        if not self._topology.has_bandwidth((src, *result.path, dst)):
            self._health.note_reply(result)
        self.setup.on_ping(result)

    def _keep_time(self) -> None:
        try:
            while not self._is_ending and self._failure is None:
                due_us = self.clock.start_us(self._scheduler.index + 1)
                self._wake.wait(min(max(due_us - self.clock.now_us(), 0) / 1e6, _CHECK_PERIOD_S))
                self._wake.clear()
                with self.lock:
                    if not self._is_ending:
                        self._tick(due_us)
        except Exception as error:
            self.on_failure(error)

    def _tick(self, due_us: int) -> None:
        if lost := self.host.take_lost_nodes():
            self._restart(lost)
        if (absent := self.host.absent_nodes()).keys() != self._scheduler.absent.keys():
            self._scheduler.absent = absent
            self._replan()
        now_us = self.clock.now_us()
        if now_us < due_us:
            self.host.check()
            return
        started_s, index = time.perf_counter(), self.clock.step_at(now_us)
        skipped = index - self._scheduler.index - 1
        self._scheduler.enter(index)
        self._follow_step()
        work_ms = (time.perf_counter() - started_s) * 1000
        self._health.note_step((now_us - due_us) / 1000, work_ms, skipped)
        self.host.check()
        self.setup.on_step(self.current_step)

    def _restart(self, nodes: list[int]) -> None:
        self._health.restarts += 1
        self._scheduler.drop_sessions(set(nodes))
        replaced = nodes if self.backends.runtime != "namespaces" else []
        self._plain.clear()
        self.software.supervisor.end(set(replaced))
        self._introduce(self.host.restart_nodes(self.nodes.specs(nodes)))
        self._set_clocks(nodes)
        self._scheduler.absent = self.host.absent_nodes()
        self._scheduler.replan()
        self._follow_step()
        self.software.restart(replaced)

    def _stop_clock(self) -> None:
        self._is_ending = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join()
        with self._adding, self.lock:  # let other threads' changes finish
            pass
