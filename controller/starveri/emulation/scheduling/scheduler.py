"""Turns each step's plans into sessions, ahead of time, and keeps the links in step."""

import math
import time
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from itertools import count

from starveri.constellation.constellation import Constellation
from starveri.constellation.snapshot import Snapshot
from starveri.emulation.attacks.sabotage import Attack, NotApplicableError, Sabotage
from starveri.emulation.host.interface import Host, Pair
from starveri.emulation.scheduling import baselines, buffers
from starveri.emulation.scheduling.clock import MAX_FLIGHT_US, Clock
from starveri.emulation.scheduling.hold_down import HoldDown
from starveri.emulation.scheduling.installer import Installer
from starveri.emulation.scheduling.nodes import Direction, Nodes
from starveri.emulation.scheduling.outbox import Outbox
from starveri.emulation.scheduling.prober import Prober
from starveri.emulation.scheduling.session import (
    LiveDetour,
    LiveLeg,
    Session,
    StepLimits,
    live_legs,
)
from starveri.emulation.scheduling.topology import Topology
from starveri.emulation.schemes import Scheme, baseline_of
from starveri.errors import StarVeriError
from starveri.planning.alibi import AlibiPlanner
from starveri.planning.plan import Plan, Segment
from starveri.planning.planner import Planner, plan_flows
from starveri.scenario.model import Flow, Outage, Verification
from starveri_agent.messages import SetLimits, SetSendingRule
from starveri_agent.protocol.addresses import UPLINK
from starveri_agent.protocol.session import Route, SendingRule, Window
from starveri_agent.protocol.timing import limit_us

# Sources hold plans this far ahead, which is how long they send after losing the controller.
LOOKAHEAD_S = 2.0
_STEPS_TO_JUDGE = 10
_MOST_LAPSES = 3  # one is a stall
_REPORTS_US = 500_000  # time for the last packets' reports to come in
_SYNC_PATIENCE_S = 1.0
_NO_DAEMON = 'no routing daemon runs. Add [routing] protocol = "ospf" to the scenario'


@dataclass
class LiveStep:
    index: int
    snapshot: Snapshot
    plans: dict[Direction, Plan]  # of every flow, both ways
    ground_delays_ms: dict[Pair, float]  # of every ground link in view
    sessions: dict[Direction, Session] = field(default_factory=dict)
    unattacked: dict[Direction, str] = field(default_factory=dict)  # why the attack cannot apply


@dataclass
class Scheduler:
    """Not thread-safe: `Network` calls it under its lock."""

    constellation: Constellation
    planner: Planner | None
    scheme: Scheme
    clock: Clock
    host: Host
    nodes: Nodes
    topology: Topology
    outbox: Outbox

    def __post_init__(self) -> None:
        scenario = self.clock.scenario
        self._rules = rules = scenario.verification
        self._alibi = AlibiPlanner(scenario) if self.scheme == "alibi" else None
        self._hold_down = HoldDown(scenario.step_s) if scenario.routing else None
        self.installer = Installer(self.host, self.nodes, self.topology, self.outbox, scenario)
        self.prober = Prober(self.outbox, rules.probe_period_s)
        self.flows: list[Flow] = []
        self.attack: Attack | None = None
        self.sessions: dict[int, Session] = {}  # by number; other threads look into it
        self.index = 0
        self.absent: dict[int, str] = {}  # the nodes whose host is out of service, and why
        self._failed, self._recovered = Outage(), Outage()  # by command, on top of the schedule
        self._steps: dict[int, LiveStep] = {}
        self._by_key: dict[Hashable, Session] = {}
        self._numbers = count(1)
        self._generation = 0
        self._lapses = 0  # steps in a row that began after all plans had run out

    @property
    def current(self) -> LiveStep:
        return self._steps[self.index]

    def enter(self, index: int) -> None:
        """Begin a step: the links take its delays, and the steps ahead are made ready."""
        self._lapses = 0 if index in self._steps else self._lapses + 1
        if self._lapses > _MOST_LAPSES:
            raise self._too_slow(
                (index - self.index) * self.clock.scenario.step_s / len(self._window())
            )
        self.index = index
        if index not in self._steps:
            self._prepare([index], at_once=True)
        self.topology.set_outage(self.outage_at(self.current.snapshot.time_s))
        self.topology.follow(self.current.snapshot, self.current.ground_delays_ms)
        self._retire()
        self._prepare([ahead for ahead in self._window() if ahead not in self._steps])
        if self._rules.threshold == "paper":
            self._apply_probes()
        self._probe()

    def replan(self) -> None:
        """Apply a change of flows, attack, jitter or failures now, to this step and those ahead."""
        self.topology.set_outage(self.outage_at(self._time_s(self.index)))
        self._prepare(list(self._window()), at_once=True)
        if self.scheme == "unverified":  # with no labels, an old attack would take new packets too
            in_use = {s for index in self._window() for s in self._steps[index].sessions.values()}
            for session in [s for s in self.sessions.values() if s.sabotage and s not in in_use]:
                self._remove(session)
        self._probe()

    def thin_legs(self) -> list[LiveLeg]:
        """Of the plans that have given up margin, in this step and those ahead."""
        limits = (
            session.limits_near(index)
            for index in self._window()
            for session in self._steps[index].sessions.values()
        )
        return [leg for each in limits if each.plan.concessions.margin_ms for leg in each.legs]

    def add_flow(self, flow: Flow) -> None:
        if not {flow, Flow(flow.dst, flow.src)} & set(self.flows):
            self.flows.append(flow)

    def set_failed(self, outage: Outage, is_failed: bool) -> None:
        if is_failed:
            self._failed, self._recovered = self._failed | outage, self._recovered - outage
        else:
            self._failed, self._recovered = self._failed - outage, self._recovered | outage

    def renew_sessions(self) -> None:
        """Make the next plans get new sessions. The old ones see their last packets through."""
        self._generation += 1

    def drop_sessions(self, nodes: set[int]) -> None:
        """Take out what crosses those nodes, which are about to be replaced."""
        for session in [s for s in self.sessions.values() if s.nodes & nodes]:
            self._remove(session)
        self.outbox.flush()
        self.host.sniff_only(self._risk_satellites() - nodes)

    def outage_at(self, time_s: float) -> Outage:
        absent = Outage(frozenset(node for node in self.absent if node < self.nodes.router_count))
        return (self.clock.scenario.outage_at(time_s) - self._recovered) | self._failed | absent

    def _too_slow(self, work_s: float) -> StarVeriError:
        return StarVeriError(
            f"this host cannot keep a step of {self.clock.scenario.step_s:g} s: each takes about"
            f" {work_s:.2g} s, so plans run out. Raise step_s to {2 * work_s:.1g} or more, or use"
            " fewer flows."
        )

    def _risk_satellites(self) -> set[int]:
        return {s for step in self._steps.values() for s in step.snapshot.risk_satellites}

    def _handover_outages_us(self) -> dict[int, tuple[int, int]]:
        """Each place's present or next one, in microseconds since the traces' zero."""
        outages_us = {}
        for index in sorted(self._steps.keys() & self._window(), reverse=True):
            access, start_us = self._steps[index].snapshot.access, self.clock.since_zero_us(index)
            for place in access.rows:
                if outage_us := round(access.outage_s(place) * 1e6):
                    outages_us[self.nodes.of_place[place]] = start_us, start_us + outage_us
        return outages_us

    def _window(self) -> range:
        ahead = math.ceil(LOOKAHEAD_S / self.clock.scenario.step_s)
        return range(self.index, self.index + ahead + 1)

    def _time_s(self, index: int) -> float:
        return self.clock.scenario_time_s(self.clock.start_us(index))

    def _span_us(self, step: LiveStep) -> tuple[int, int]:
        return self.clock.start_us(step.index), self.clock.start_us(step.index + 1)

    def _prepare(self, indices: list[int], at_once: bool = False) -> None:
        steps, began_s = [], time.thread_time()
        for index in indices:
            steps.append(self._plan(index))
            # Processor time, so that a stall is not taken for it.
            spent_s, planned_s = (
                time.thread_time() - began_s,
                len(steps) * self.clock.scenario.step_s,
            )
            if len(steps) > _STEPS_TO_JUDGE and spent_s > max(planned_s, LOOKAHEAD_S):
                raise self._too_slow(spent_s / len(steps))
        for step in steps:
            for direction, plan in step.plans.items():
                if plan.ok:
                    legs = live_legs(plan, self.nodes, self.topology.links)
                    step.sessions[direction] = self._session_for(step, direction, legs)
                    self._issue_limits(step, direction, legs)
            self._steps[step.index] = step
        self.host.sniff_only(self._risk_satellites())
        if self.clock.scenario.ground.handover_outage_s:
            self.topology.set_handovers(self._handover_outages_us())
        paces = self.scheme == "starveri" and self.topology.links.have_bandwidths
        legs_in_use = self._legs(self._steps.values()) if paces else []
        self.topology.limit_buffers(
            buffers.buffer_limits_ms(legs_in_use, self.topology, self._rules)
        )
        if at_once:  # no source may use a session before its other members know it
            members = {n for step in steps for s in step.sessions.values() for n in s.members}
            self.outbox.sync(members, _SYNC_PATIENCE_S)
        for step in steps:
            span_us = self._span_us(step)
            for (src, dst), plan in step.plans.items():
                session = step.sessions.get((src, dst))
                pace = (
                    buffers.pace(session, self.topology, self._rules) if session and paces else ()
                )
                rule = SendingRule(
                    *span_us, session.route.session if session else plan.status, *pace
                )
                self.outbox.put(SetSendingRule(src, dst, rule))
        self.outbox.flush()
        if at_once:
            self.outbox.sync({src for s in steps for src, _ in s.plans}, _SYNC_PATIENCE_S)

    def _plan(self, index: int) -> LiveStep:
        time_s = self._time_s(index)
        outage = self.outage_at(time_s)
        avoided = outage | self._hold_down.at(index) if self._hold_down else outage
        snapshot = self.constellation.snapshot(time_s, list(self.nodes.of_place), avoided)
        if self._hold_down:
            self._hold_down.note(index, outage, snapshot)
        errors_ms = [host.clock_error_ms for host in self.host.machines() if not host.problem]
        rules = replace(
            self._rules, clock_error_ms=self._rules.clock_error_ms + max(errors_ms, default=0)
        )
        plans, scenario = (
            {},
            replace(self.clock.scenario, links=self.topology.links, verification=rules),
        )
        baseline, flows = baseline_of(self.scheme), self.flows
        by_alibi = self._alibi and self._alibi.plans(snapshot, flows)
        for plan in by_alibi or plan_flows(snapshot, flows, scenario, self.planner):
            src, dst = self.nodes.direction(plan.flow)
            if why := self.absent.get(src) or self.absent.get(dst):
                plan = Plan(plan.flow, "host-lost", why)
            elif self.clock.is_about_to_loop(index):
                plan = Plan(plan.flow, "scenario-restart", "the scenario is about to start again")
            elif baseline and len(plan.path) > baseline.MAX_SATELLITES:
                plan = Plan(
                    plan.flow, "path-too-long", "the scheme's fields would not fit its header"
                )
            elif self.scheme == "unverified" and scenario.routing and plan.ok:
                whole = Segment(plan.path, sum(part.delay_ms for part in plan.segments), None)
                plan = replace(plan, segments=(whole,))  # no label leads packets to a relay
            plans[src, dst], plans[dst, src] = plan, plan.reversed()
        return LiveStep(index, snapshot, plans, self._ground_delays_ms(snapshot))

    def _session_for(
        self, step: LiveStep, direction: Direction, legs: tuple[LiveLeg, ...]
    ) -> Session:
        plan = step.plans[direction]
        sabotage: Sabotage | None = None
        if self.attack:
            try:
                sabotage = self.attack(step.snapshot, plan)
            except NotApplicableError as why:
                step.unattacked[direction] = str(why)
        if sabotage and sabotage.advertiser is not None and not self.clock.scenario.routing:
            sabotage, step.unattacked[direction] = None, _NO_DAEMON
        damage = sabotage and (
            sabotage.reroute,
            sabotage.advertiser,
            tuple((t.leg, t.copy_along) for t in sabotage.taps),
        )
        key = direction, tuple([s.path for s in plan.segments]), damage, self._generation
        if key not in self._by_key:
            paths = dict(enumerate((leg.nodes for leg in legs), UPLINK))
            leg_ends = tuple(paths[leg][-1] for leg in range(max(paths)))
            guards_downlink = self._rules.ground_links == "untimed" and self.scheme == "starveri"
            route = Route(next(self._numbers), *direction, plan.path, leg_ends, guards_downlink)
            reroute = sabotage.reroute if sabotage else None
            detour = LiveDetour.of(reroute, route, self.nodes) if reroute else None
            session = Session(route, "starveri", paths, sabotage, detour, key)
            self.installer.attack_rules.check(session, step.ground_delays_ms.__contains__)
            if self.scheme != "starveri":
                session = baselines.under(self.scheme, session)
            self._by_key[key] = session
            self.installer.install(session, step.ground_delays_ms)
            self.prober.make_due(legs)
        return self._by_key[key]

    def _issue_limits(
        self, step: LiveStep, direction: Direction, legs: tuple[LiveLeg, ...]
    ) -> None:
        session, at_risk = step.sessions[direction], frozenset(step.snapshot.risk_satellites)
        route = session.route
        limits_us = tuple([limit_us(self._base_ms(leg), leg.threshold_ms) for leg in legs])
        plan, rules = step.plans[direction], self._rules
        margin_ms = plan.concessions.margin_ms or rules.margin_ms
        is_thin = rules.threshold == "sound" and margin_ms < Verification.margin_ms
        limits = StepLimits(plan, legs, limits_us, at_risk, is_thin)
        kept = {index: old for index, old in session.limits.items() if index in self._steps}
        session.limits = kept | {step.index: limits}
        self.sessions[route.session] = session  # not before it has limits
        if self.scheme == "starveri":
            window = Window(*self._span_us(step), limits_us)
            for member in {route.src, *route.checkpoints[:-1], route.dst}:
                self.outbox.put(SetLimits(member, route.session, window))
        elif self.scheme == "alibi":  # each of its two legs has a ground link in it
            both_us = (
                limit_us(ground.delay_ms + sky.delay_ms, sky.threshold_ms)
                for ground, sky in (legs[:2], legs[:1:-1])
            )
            window = Window(*self._span_us(step), tuple(both_us))
            self.outbox.put(SetLimits(route.dst, route.session, window))

    def _base_ms(self, leg: LiveLeg) -> float:
        """Only the paper's threshold builds on probes; before the first, on the model too."""
        if self._rules.threshold == "paper":
            return self.prober.delay_ms(leg) or leg.delay_ms
        return leg.delay_ms

    def _apply_probes(self) -> None:
        step = self._steps[self.index + 1]
        for direction, session in step.sessions.items():
            self._issue_limits(step, direction, session.limits[step.index].legs)

    def _legs(self, steps: Iterable[LiveStep]) -> list[LiveLeg]:
        limits = (s.limits_near(step.index) for step in steps for s in step.sessions.values())
        return [leg for of_session in limits for leg in of_session.legs]

    def _probe(self) -> None:
        self.prober.probe(
            self._legs(map(self._steps.__getitem__, self._window())), self.clock.now_us()
        )
        self.outbox.flush()

    def _ground_delays_ms(self, snapshot: Snapshot) -> dict[Pair, float]:
        return snapshot.station_delays_ms() | {
            (satellite, self.nodes.of_place[place]): delay_ms
            for place in snapshot.access.rows
            for satellite, delay_ms in zip(
                *(column.tolist() for column in snapshot.access.in_view(place)), strict=True
            )
        }

    def _retire(self) -> None:
        oldest = self.clock.step_at(self.clock.start_us(self.index) - MAX_FLIGHT_US - _REPORTS_US)
        for index in [index for index in self._steps if index < oldest]:
            del self._steps[index]
        for session in [s for s in self.sessions.values() if max(s.limits) < oldest]:
            self._remove(session)

    def _remove(self, session: Session) -> None:
        del self._by_key[session.key], self.sessions[session.route.session]
        self.installer.remove(session)
