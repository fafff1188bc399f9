"""Turns each step's plans into circuits, ahead of time, and keeps the links in step."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import count

from starveri.constellation.constellation import Constellation
from starveri.constellation.snapshot import Snapshot
from starveri.emulation.agents import Agents
from starveri.emulation.attacks.sabotage import Attack, NotApplicableError, Sabotage
from starveri.emulation.circuit import (
    Circuit,
    LiveDetour,
    LiveLeg,
    Scheme,
    Terms,
    live_legs,
    ways_of,
)
from starveri.emulation.clock import MAX_FLIGHT_US, Clock
from starveri.emulation.fabric import Fabric, Pair
from starveri.emulation.ledger import Ledger
from starveri.emulation.observer import Observer
from starveri.emulation.prober import Prober
from starveri.emulation.wiring import Wiring
from starveri.planning.plan import Plan
from starveri.planning.planner import Planner, plan_flows
from starveri.scenario.model import Flow, Outage, Place
from starveri_agent.protocol import epic
from starveri_agent.protocol.session import Route
from starveri_agent.protocol.timing import limit_us

# Sources hold plans this far ahead, which is how long they send after losing the controller.
LOOKAHEAD_S = 2.0
_REPORTS_US = 500_000  # time for the last packets' reports to come in
_CONFIRM_PATIENCE_S = 1.0

Direction = tuple[int, int]  # the source's and the destination's node


@dataclass
class LiveStep:
    index: int
    snapshot: Snapshot
    plans: dict[Direction, Plan]  # of every flow, both ways
    ground_delays_ms: dict[Pair, float]  # of every ground link in view
    circuits: dict[Direction, Circuit] = field(default_factory=dict)
    unattacked: dict[Direction, str] = field(default_factory=dict)  # why the attack cannot apply


@dataclass
class Conductor:
    """Not thread-safe: `Network` calls it under its lock."""

    constellation: Constellation
    planner: Planner | None
    scheme: Scheme
    clock: Clock
    fabric: Fabric
    agents: Agents
    wiring: Wiring
    prober: Prober
    observer: Observer
    ledger: Ledger
    nodes: dict[Place, int]

    def __post_init__(self) -> None:
        self.flows: list[Flow] = []
        self.attack: Attack | None = None
        self.failed, self.recovered = Outage(), Outage()  # by command, on top of the schedule
        self.links = self.clock.scenario.links  # as commands have changed them
        self.index = 0
        self._steps: dict[int, LiveStep] = {}
        self._circuits: dict[Hashable, Circuit] = {}
        self._sessions = count(1)
        self._generation = 0

    @property
    def current(self) -> LiveStep:
        return self._steps[self.index]

    def enter(self, index: int) -> None:
        """Begin a step: the links take its delays, and the steps ahead are made ready."""
        self.index = index
        if index not in self._steps:
            self._prepare([index], at_once=True)
        self.fabric.set_outage(self.outage_at(self.current.snapshot.time_s))
        self.fabric.follow(self.current.snapshot, self.current.ground_delays_ms.items())
        self._retire()
        self._prepare([ahead for ahead in self._window() if ahead not in self._steps])
        if self.clock.scenario.verification.threshold == "paper":
            self._apply_probes()
        self._probe()

    def replan(self) -> None:
        """Apply a change of flows, attack, jitter or failures now, to this step and those ahead."""
        self.fabric.set_outage(self.outage_at(self._time_s(self.index)))
        self._prepare(list(self._window()), at_once=True)
        self._probe()

    def renew_circuits(self) -> None:
        """Make the next plans get new circuits. The old ones see their last packets through."""
        self._generation += 1

    def drop_circuits(self, nodes: set[int]) -> None:
        """Take out what crosses those nodes, which are about to be replaced."""
        for circuit in [c for c in self._circuits.values() if c.nodes & nodes]:
            self._remove(circuit)
        self.observer.watch_only(self.observer.watched - nodes)

    def outage_at(self, time_s: float) -> Outage:
        return (self.clock.scenario.outage_at(time_s) - self.recovered) | self.failed

    def _window(self) -> range:
        ahead = math.ceil(LOOKAHEAD_S / self.clock.scenario.step_s)
        return range(self.index, self.index + ahead + 1)

    def _time_s(self, index: int) -> float:
        return self.clock.scenario_time_s(self.clock.start_us(index))

    def _prepare(self, indices: list[int], at_once: bool = False) -> None:
        steps = [self._plan(index) for index in indices]
        for step in steps:
            for direction, plan in step.plans.items():
                if plan.ok:
                    step.circuits[direction] = self._circuit_for(step, direction, plan)
                    self._issue_terms(step, step.circuits[direction], plan)
            self._steps[step.index] = step
        risky = {s for step in self._steps.values() for s in step.snapshot.risk_satellites}
        self.observer.watch_only(risky)
        if at_once:  # no source may use a circuit before its other members know it
            members = {n for step in steps for c in step.circuits.values() for n in c.checkers}
            self.agents.confirm(members, _CONFIRM_PATIENCE_S)
        for step in steps:
            span_us = self.clock.start_us(step.index), self.clock.start_us(step.index + 1)
            for (src, dst), plan in step.plans.items():
                use = step.circuits[src, dst].route.session if plan.ok else plan.status
                self.agents.tell(src, "turn", dst, *span_us, use)
        self.agents.flush()
        if at_once:
            self.agents.confirm({src for s in steps for src, _ in s.plans}, _CONFIRM_PATIENCE_S)

    def _plan(self, index: int) -> LiveStep:
        time_s = self._time_s(index)
        snapshot = self.constellation.snapshot(time_s, list(self.nodes), self.outage_at(time_s))
        plans, scenario = {}, replace(self.clock.scenario, links=self.links)
        for plan in plan_flows(snapshot, self.flows, scenario, self.planner):
            if self.clock.is_about_to_loop(index):
                plan = Plan(plan.flow, "scenario-restart", "the scenario is about to start again")
            elif self.scheme == "epic" and len(plan.path) > epic.MAX_SATELLITES:
                plan = Plan(plan.flow, "path-too-long", "EPIC's fields would not fit one option")
            src, dst = self.nodes[plan.flow.src], self.nodes[plan.flow.dst]
            plans[src, dst], plans[dst, src] = plan, plan.reversed()
        return LiveStep(index, snapshot, plans, self._ground_delays_ms(snapshot))

    def _circuit_for(self, step: LiveStep, direction: Direction, plan: Plan) -> Circuit:
        sabotage: Sabotage | None = None
        if self.attack:
            try:
                sabotage = self.attack(step.snapshot, plan)
            except NotApplicableError as why:
                step.unattacked[direction] = str(why)
        damage = sabotage and (
            sabotage.reroute,
            tuple((t.leg, t.copy_along) for t in sabotage.taps),
        )
        key = direction, tuple([s.path for s in plan.segments]), damage, self._generation
        if key not in self._circuits:
            ways = ways_of(plan, self.nodes, self.scheme)
            stops = tuple(ways[leg][-1] for leg in range(max(ways)))
            is_untimed = self.clock.scenario.verification.ground_links == "untimed"
            guards_downlink = is_untimed and self.scheme == "starveri"
            route = Route(next(self._sessions), *direction, plan.path, stops, guards_downlink)
            reroute = sabotage.reroute if sabotage else None
            detour = LiveDetour.of(reroute, route, self.nodes) if reroute else None
            circuit = Circuit(route, self.scheme, ways, sabotage, detour, key)
            self.wiring.install(circuit, step.ground_delays_ms)
            self._circuits[key] = circuit
            self.prober.hasten(live_legs(plan, self.nodes, self.links))
        return self._circuits[key]

    def _issue_terms(self, step: LiveStep, circuit: Circuit, plan: Plan) -> None:
        route = circuit.route
        legs = live_legs(plan, self.nodes, self.links)
        limits_us = tuple([limit_us(self._base_ms(leg), leg.threshold_ms) for leg in legs])
        terms = Terms(plan, legs, limits_us, frozenset(step.snapshot.risk_satellites))
        kept = {index: old for index, old in circuit.terms.items() if index in self._steps}
        circuit.terms = kept | {step.index: terms}
        self.ledger.circuits[route.session] = circuit
        if self.scheme == "starveri":
            span_us = self.clock.start_us(step.index), self.clock.start_us(step.index + 1)
            for member in {route.src, *route.checkpoints[:-1], route.dst}:
                self.agents.tell(member, "window", route.session, *span_us, limits_us)

    def _base_ms(self, leg: LiveLeg) -> float:
        """Only the paper's threshold builds on probes; before the first, on the model too."""
        if self.clock.scenario.verification.threshold == "paper":
            return self.prober.delay_ms(leg) or leg.delay_ms
        return leg.delay_ms

    def _apply_probes(self) -> None:
        step = self._steps[self.index + 1]
        for direction, circuit in step.circuits.items():
            self._issue_terms(step, circuit, step.plans[direction])

    def _probe(self) -> None:
        legs = [
            leg
            for index in self._window()
            for circuit in self._steps[index].circuits.values()
            for leg in circuit.terms[index].legs
        ]
        self.prober.probe(legs, self.clock.now_us())
        self.agents.flush()

    def _ground_delays_ms(self, snapshot: Snapshot) -> dict[Pair, float]:
        return {
            (satellite, self.nodes[place]): delay_ms
            for place in snapshot.access.rows
            for satellite, delay_ms in zip(
                *(column.tolist() for column in snapshot.access.in_view(place)), strict=True
            )
        }

    def _retire(self) -> None:
        oldest = self.clock.step_at(self.clock.start_us(self.index) - MAX_FLIGHT_US - _REPORTS_US)
        for index in [index for index in self._steps if index < oldest]:
            del self._steps[index]
        for circuit in [c for c in self._circuits.values() if max(c.terms) < oldest]:
            self._remove(circuit)

    def _remove(self, circuit: Circuit) -> None:
        del self._circuits[circuit.key]
        self.ledger.forget(circuit.route.session)
        self.wiring.remove(circuit)
