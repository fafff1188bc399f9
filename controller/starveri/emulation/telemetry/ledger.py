"""The record of what became of packets, from agents' reports and from sniffed packets."""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from starveri.emulation.attacks.copies import read_copy_address
from starveri.emulation.scheduling.clock import MAX_FLIGHT_US, Clock
from starveri.emulation.scheduling.prober import Prober
from starveri.emulation.scheduling.session import Session, StepLimits, from_the_ground
from starveri.emulation.telemetry.blame import HOST_LATE, THIN_MARGIN, Blame
from starveri_agent.messages import PacketReport, ProbeReport, RefusalReport, Report, TrafficReport
from starveri_agent.node import ACCEPTED, SENT, packet_mark
from starveri_agent.protocol import icmp, ipv6, option, sealing
from starveri_agent.protocol.addresses import UPLINK, node_of, read_label
from starveri_agent.protocol.timing import elapsed_us
from starveri_agent.protocol.verdict import Reason

_RECENT_VERDICTS = 500
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Verdict:
    """What one node decided of one packet."""

    time_s: float
    outcome: str  # "accepted", or the reason for a rejection or refusal
    node: int
    src: int | None  # unknown for a packet of no plan
    dst: int | None
    leg: int | None = None  # at fault, if the check can tell; see `session.from_the_ground`
    legs_ms: tuple[float, ...] = ()  # as far as the packet came, by its own stamps
    limits_ms: tuple[float | None, ...] = ()
    uplink_ms: float | None = None
    uplink_limit_ms: float | None = None


@dataclass
class PacketRecord:
    """One echo request or reply."""

    left_us: int | None = None  # when it left the program
    arrived_us: int | None = None  # when it was handed to the other program
    path: tuple[int, ...] = ()
    relays: tuple[int, ...] = ()
    delay_ms: float | None = None  # by the model
    wait_ms: float = 0.0  # likewise, the mean of what jitter adds
    verdicts: list[Verdict] = field(default_factory=list)  # several if it was copied
    attacked: bool = False
    seen_on: int | None = None  # a risk satellite
    copied_to: int | None = None  # likewise

    def merge(self, other: "PacketRecord") -> None:
        self.verdicts += other.verdicts
        self.attacked |= other.attacked
        self.arrived_us = self.arrived_us or other.arrived_us
        self.seen_on = other.seen_on if self.seen_on is None else self.seen_on
        self.copied_to = other.copied_to if self.copied_to is None else self.copied_to


@dataclass
class Totals:
    """Of all traffic in one direction of a flow."""

    sent: int = 0
    accepted: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    entered_risk: int = 0
    missed: int = 0
    copied: int = 0  # to a risk satellite, which no check can see
    total_delay_ms: float = 0.0  # of the accepted packets, from their first stamp to arrival


class _Recent(Generic[_Key, _Value]):
    """Packets of the last few seconds, in two generations so that forgetting costs nothing."""

    def __init__(self) -> None:
        self._newer: dict[_Key, _Value] = {}
        self._older: dict[_Key, _Value] = {}
        self._since_us = 0

    def put(self, packet: _Key, value: _Value, now_us: int) -> None:
        if now_us - self._since_us > 3 * MAX_FLIGHT_US:
            self._older, self._newer, self._since_us = self._newer, {}, now_us
        self._newer[packet] = value

    def get(self, packet: _Key) -> _Value | None:
        return self._newer.get(packet) or self._older.get(packet)

    def __contains__(self, packet: _Key) -> bool:
        return packet in self._newer or packet in self._older


class _RecentMarks:
    """Like `_Recent`, for the many packets of a second or two, which come in batches."""

    def __init__(self) -> None:
        self._newer: dict[int, set[int]] = {}  # by session
        self._older: dict[int, set[int]] = {}
        self._since_us = 0

    def add(self, session: int, marks: Iterable[int], now_us: int) -> None:
        if now_us - self._since_us > MAX_FLIGHT_US:
            self._older, self._newer, self._since_us = self._newer, {}, now_us
        self._newer.setdefault(session, set()).update(marks)

    def __contains__(self, packet: tuple[int, int]) -> bool:
        session, mark = packet
        return mark in self._newer.get(session, ()) or mark in self._older.get(session, ())


class Ledger:
    """Readers hold `lock` while they look."""

    def __init__(
        self,
        clock: Clock,
        prober: Prober,
        sessions: Mapping[int, Session],
        blame: Blame,
    ) -> None:
        self.lock = threading.RLock()
        self.totals: defaultdict[tuple[int, int], Totals] = defaultdict(Totals)
        self.rejected_without_plan: Counter[str] = Counter()
        self.recent: deque[Verdict] = deque(maxlen=_RECENT_VERDICTS)
        self._clock, self._prober, self._sessions = clock, prober, sessions
        self._blame = blame
        self._accepted = _RecentMarks()
        self._pings: dict[int, defaultdict[tuple[int, int], PacketRecord]] = {}
        # By session and mark.
        self._in_risk, self._copied = (_Recent[tuple[int, int], bool]() for _ in range(2))
        self._excused = _Recent[tuple[int, int], Verdict]()
        self._sealed = _Recent[int, PacketRecord]()  # by fingerprint

    def follow_ping(self, tag: int) -> defaultdict[tuple[int, int], PacketRecord]:
        """The records of the ping with that tag, by ICMP type and sequence number."""
        with self.lock:
            return self._pings.setdefault(tag, defaultdict(PacketRecord))

    def forget_ping(self, tag: int) -> None:
        with self.lock:
            self._pings.pop(tag, None)

    def note(self, report: Report) -> None:
        # Before the lock: this asks the host, which may be waiting for a tap that needs the lock.
        blamed = self._blamed(report) if isinstance(report, PacketReport) else ""
        with self.lock:
            match report:
                case PacketReport():
                    self._packet(report, blamed)
                case TrafficReport():
                    self._traffic(report)
                case RefusalReport():
                    self._refused(report)
                case ProbeReport():
                    self._prober.record(report.path, report.delay_us)

    def tapped(self, packet: bytes) -> None:
        with self.lock:
            self._record_of(packet).attacked = True

    def seen_on(self, satellite: int, packet: bytes) -> None:
        """Count a packet that was on a satellite while that was at risk for its step."""
        if len(packet) < ipv6.HEADER_BYTES:
            return
        of_copy = read_copy_address(packet[ipv6.DESTINATION])
        label = of_copy or read_label(packet[ipv6.DESTINATION])
        session = self._sessions.get(label.session) if label else self._unverified_flow(packet)
        if session is None:
            return
        now_us = self._clock.now_us()
        sent_us = _sent_us(packet, now_us) if session.scheme == "starveri" else now_us
        limits = session.limits_near(self._clock.step_at(sent_us))
        if satellite not in limits.risk_satellites:
            return
        with self.lock:
            record = self._record_of(packet)
            mark = packet_mark(packet) if label else hash(packet[ipv6.SOURCE.start :])
            identity = session.route.session, mark
            totals = self.totals[session.route.src, session.route.dst]
            if of_copy:
                record.copied_to = satellite
                totals.copied += identity not in self._copied
                self._copied.put(identity, True, now_us)
                return
            record.seen_on = satellite
            record.attacked |= session.detour is not None
            if identity not in self._in_risk:
                self._in_risk.put(identity, True, now_us)
                totals.entered_risk += 1
                totals.missed += identity in self._accepted
                if verdict := self._excused.get(identity):
                    self._call_it_a_detour(verdict, record, totals)

    def rejections(self, outcome: str) -> int:
        with self.lock:
            return sum(totals.rejected[outcome] for totals in self.totals.values())

    def _call_it_a_detour(self, verdict: Verdict, record: PacketRecord, totals: Totals) -> None:
        """The sniffer's report can come after the agent's."""
        totals.rejected += Counter({Reason.DETOUR.value: 1, verdict.outcome: -1})
        for verdicts in (record.verdicts, self.recent):
            if verdict in verdicts:
                verdicts[verdicts.index(verdict)] = replace(verdict, outcome=Reason.DETOUR.value)

    def _unverified_flow(self, packet: bytes) -> Session | None:
        """Its newest session, under the scheme that has no labels."""
        ends = node_of(packet[ipv6.SOURCE]), node_of(packet[ipv6.DESTINATION])
        for session in reversed(list(self._sessions.values())):
            if session.scheme != "unverified":
                break
            if (session.route.src, session.route.dst) == ends:
                return session
        return None

    def _record_of(self, packet: bytes) -> PacketRecord:
        return self._record(icmp.read_echo(packet), sealing.fingerprint(packet))

    def _record(self, echo: icmp.Echo | None, fingerprint: int | None = None) -> PacketRecord:
        """Only the two ends can read a sealed ping, and others may report on it before they do."""
        records = self._pings.get(echo[1]) if echo else None
        record = PacketRecord() if records is None or echo is None else records[echo[0], echo[2]]
        if fingerprint is None or not self._pings:
            return record
        known = self._sealed.get(fingerprint)
        if known and records is None:
            return known
        if known and known is not record:
            record.merge(known)
        self._sealed.put(fingerprint, record, self._clock.now_us())
        return record

    def _refused(self, report: RefusalReport) -> None:
        node, time_us, dst, reason = report.node, report.time_us, report.dst, report.reason
        verdict = Verdict(self._clock.scenario_time_s(time_us), reason, node, node, dst)
        self.totals[node, dst].sent += 1
        self.totals[node, dst].rejected[reason] += 1
        self.recent.append(verdict)
        record = self._record(report.echo)
        record.left_us = time_us
        record.verdicts.append(verdict)

    def _traffic(self, report: TrafficReport) -> None:
        if session := self._sessions.get(report.session):
            self.totals[session.route.src, session.route.dst].sent += report.sent
            if marks := report.accepted_marks:
                self._accept(session, marks, report.total_delay_us)

    def _accept(self, session: Session, marks: list[int], delay_us: int) -> None:
        route, now_us = session.route, self._clock.now_us()
        totals = self.totals[route.src, route.dst]
        totals.accepted += len(marks)
        totals.total_delay_ms += delay_us / 1000
        if totals.entered_risk:
            totals.missed += sum((route.session, mark) in self._in_risk for mark in marks)
        # A packet is sniffed before it is accepted, but the two reports may come in either order.
        self._accepted.add(route.session, marks, now_us)

    def _limits(self, session: Session, report: PacketReport) -> StepLimits:
        return session.limits_near(self._clock.step_at(report.time_us - sum(report.legs_us)))

    def _blamed(self, report: PacketReport) -> str:
        """Its outcome, with the cause in place of `detour`."""
        if report.outcome != Reason.DETOUR or (leg := report.leg) is None:
            return report.outcome
        session = self._sessions.get(report.session)
        if session is None or session.scheme != "starveri":
            return report.outcome
        took_ms = sum(report.legs_us[leg - UPLINK :][:1]) / 1000
        was_in_risk = (report.session, report.mark) in self._in_risk
        return self._blame.of(session, self._limits(session, report), leg, took_ms, was_in_risk)

    def _packet(self, report: PacketReport, outcome: str) -> None:
        node, time_us, leg = report.node, report.time_us, report.leg
        session = self._sessions.get(report.session)
        record = self._record(report.echo, report.fingerprint)
        time_s = self._clock.scenario_time_s(time_us)
        if session is None:
            if outcome not in (SENT, ACCEPTED):
                self.rejected_without_plan[outcome] += 1
            if outcome != SENT:
                record.verdicts.append(Verdict(time_s, outcome, node, None, None))
                self.recent.append(record.verdicts[-1])
            return
        route = session.route
        totals = self.totals[route.src, route.dst]
        limits = self._limits(session, report)
        identity = route.session, report.mark
        if outcome == SENT:
            totals.sent += 1
            record.left_us, record.delay_ms = report.edge_us, limits.plan.delay_ms
            record.path, record.relays = route.path, limits.plan.relays
            record.wait_ms = limits.mean_wait_ms
            return
        if outcome == ACCEPTED:
            self._accept(session, [report.mark], sum(report.legs_us))
            record.arrived_us = report.edge_us
        else:
            if outcome in (THIN_MARGIN, HOST_LATE) and identity in self._in_risk:  # seen meanwhile
                outcome = Reason.DETOUR.value
            totals.rejected[outcome] += 1
        legs_ms = [leg_us / 1000 for leg_us in report.legs_us]
        verdict = Verdict(
            time_s,
            outcome,
            node,
            route.src,
            route.dst,
            0 if leg == UPLINK else leg,
            *from_the_ground(legs_ms, limits.limits_ms),
            legs_ms[0] if legs_ms else None,
            limits.limits_ms[0],
        )
        record.verdicts.append(verdict)
        self.recent.append(verdict)
        if outcome in (THIN_MARGIN, HOST_LATE):
            self._excused.put(identity, verdict, self._clock.now_us())


def _sent_us(packet: bytes, now_us: int) -> int:
    """When a packet says that it was sent."""
    stamp = packet[option.SOURCE_STAMP_AT : option.SOURCE_STAMP_AT + 4]
    return now_us - elapsed_us(int.from_bytes(stamp), now_us)
