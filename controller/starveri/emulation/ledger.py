"""The record of what became of packets, from agents' reports and from observation."""

import threading
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

from starveri.emulation.circuit import Circuit
from starveri.emulation.clock import MAX_FLIGHT_US, Clock
from starveri.emulation.prober import Prober
from starveri_agent.channel import Message
from starveri_agent.node import ACCEPTED, SENT, packet_mark
from starveri_agent.protocol import icmp, ipv6, option
from starveri_agent.protocol.addresses import read_label
from starveri_agent.protocol.timing import elapsed_us
from starveri_agent.protocol.verdict import Reason

CONGESTED = "congested"
_RECENT_VERDICTS = 500


@dataclass(frozen=True)
class Verdict:
    """What one node decided of one packet."""

    time_s: float
    outcome: str  # "accepted", or the reason for a rejection or refusal
    node: int
    src: int | None  # unknown for a packet of no plan
    dst: int | None
    leg: int | None = None  # at fault, if the check can tell
    legs_ms: tuple[float, ...] = ()  # as far as the packet came, by its own stamps
    limits_ms: tuple[float | None, ...] = ()


@dataclass
class Passage:
    """One echo request or reply."""

    left_us: int | None = None  # when it left the program
    arrived_us: int | None = None  # when it was handed to the other program
    path: tuple[int, ...] = ()
    relays: tuple[int, ...] = ()
    delay_ms: float | None = None  # by the model
    verdicts: list[Verdict] = field(default_factory=list)  # several if it was copied
    attacked: bool = False
    seen_on: int | None = None  # a risk satellite


@dataclass
class Totals:
    """Of all traffic in one direction of a flow."""

    sent: int = 0
    accepted: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    entered_risk: int = 0
    missed: int = 0


class _RecentMarks:
    """Packets of the last few seconds, in two generations so that forgetting costs nothing."""

    def __init__(self) -> None:
        self._newer: set[tuple[int, int]] = set()
        self._older: set[tuple[int, int]] = set()
        self._since_us = 0

    def add(self, packet: tuple[int, int], now_us: int) -> None:
        if now_us - self._since_us > 3 * MAX_FLIGHT_US:
            self._older, self._newer, self._since_us = self._newer, set(), now_us
        self._newer.add(packet)

    def __contains__(self, packet: tuple[int, int]) -> bool:
        return packet in self._newer or packet in self._older


class Ledger:
    """Readers hold `lock` while they look."""

    def __init__(self, clock: Clock, prober: Prober) -> None:
        self.lock = threading.RLock()
        self.circuits: dict[int, Circuit] = {}
        self.totals: defaultdict[tuple[int, int], Totals] = defaultdict(Totals)
        self.strays: Counter[str] = Counter()  # rejected packets that belong to no plan
        self.recent: deque[Verdict] = deque(maxlen=_RECENT_VERDICTS)
        self._clock, self._prober = clock, prober
        self._pings: dict[int, defaultdict[tuple[int, int], Passage]] = {}
        self._in_risk, self._accepted = _RecentMarks(), _RecentMarks()

    def follow_ping(self, tag: int) -> defaultdict[tuple[int, int], Passage]:
        """The passages of the ping with that tag, by ICMP type and sequence number."""
        with self.lock:
            return self._pings.setdefault(tag, defaultdict(Passage))

    def forget_ping(self, tag: int) -> None:
        with self.lock:
            self._pings.pop(tag, None)

    def forget(self, session: int) -> None:
        self.circuits.pop(session, None)

    def record(self, report: Message) -> None:
        with self.lock:
            if report[0] == "packet":
                self._packet(*report[1:])
            elif report[0] == "refused":
                self._refused(*report[1:-1])
            else:
                self._prober.record(tuple(report[2]), report[3])

    def tapped(self, circuit: Circuit, packet: bytes) -> None:
        with self.lock:
            self._passage(icmp.read_echo(packet)).attacked = True

    def seen_on(self, satellite: int, packet: bytes) -> None:
        """Count a packet that was on a satellite while that was at risk for its step."""
        is_whole = len(packet) >= ipv6.HEADER_BYTES
        label = read_label(packet[ipv6.DESTINATION]) if is_whole else None
        circuit = self.circuits.get(label.session) if label else None
        if circuit is None:
            return
        now_us = self._clock.now_us()
        terms = circuit.terms_near(self._clock.step_at(_sent_us(packet, now_us)))
        if satellite not in terms.risk_satellites:
            return
        with self.lock:
            passage = self._passage(icmp.read_echo(packet))
            passage.seen_on = satellite
            passage.attacked |= circuit.detour is not None
            identity = circuit.route.session, packet_mark(packet)
            if identity not in self._in_risk:
                self._in_risk.add(identity, now_us)
                totals = self.totals[circuit.route.src, circuit.route.dst]
                totals.entered_risk += 1
                totals.missed += identity in self._accepted

    def _passage(self, echo: icmp.Echo | None) -> Passage:
        passages = self._pings.get(echo[1]) if echo else None
        return Passage() if passages is None or echo is None else passages[echo[0], echo[2]]

    def _refused(
        self, node: int, time_us: int, dst: int, reason: str, echo: icmp.Echo | None
    ) -> None:
        verdict = Verdict(self._clock.scenario_time_s(time_us), reason, node, node, dst)
        self.totals[node, dst].sent += 1
        self.totals[node, dst].rejected[reason] += 1
        self.recent.append(verdict)
        passage = self._passage(echo)
        passage.left_us = time_us
        passage.verdicts.append(verdict)

    def _packet(
        self,
        node: int,
        time_us: int,
        outcome: str,
        session: int,
        mark: int,
        echo: icmp.Echo | None,
        leg: int | None,
        legs_us: list[int],
        done_us: int,
    ) -> None:
        circuit, passage = self.circuits.get(session), self._passage(echo)
        time_s = self._clock.scenario_time_s(time_us)
        if circuit is None:
            if outcome not in (SENT, ACCEPTED):
                self.strays[outcome] += 1
            if outcome != SENT:
                passage.verdicts.append(Verdict(time_s, outcome, node, None, None))
                self.recent.append(passage.verdicts[-1])
            return
        route = circuit.route
        totals = self.totals[route.src, route.dst]
        terms = circuit.terms_near(self._clock.step_at(time_us - sum(legs_us)))
        if outcome == SENT:
            totals.sent += 1
            passage.left_us, passage.delay_ms = time_us, terms.plan.delay_ms
            passage.path, passage.relays = route.path, terms.plan.relays
            return
        if outcome == ACCEPTED:
            totals.accepted += 1
            totals.missed += (session, mark) in self._in_risk
            self._accepted.add((session, mark), time_us)
            passage.arrived_us = done_us
        else:
            is_slow = outcome == Reason.DETOUR and leg is not None
            if is_slow and self._prober.is_congested(terms.legs[leg or 0]):
                outcome = CONGESTED
            totals.rejected[outcome] += 1
        legs_ms = tuple([leg_us / 1000 for leg_us in legs_us])
        verdict = Verdict(
            time_s, outcome, node, route.src, route.dst, leg, legs_ms, terms.limits_ms
        )
        passage.verdicts.append(verdict)
        self.recent.append(verdict)


def _sent_us(packet: bytes, now_us: int) -> int:
    """When a packet says that it was sent."""
    stamp = packet[option.SOURCE_STAMP_AT : option.SOURCE_STAMP_AT + 4]
    return now_us - elapsed_us(int.from_bytes(stamp), now_us)
