"""One node's part in the protocol: packets and the time in; packets and reports out."""

from collections.abc import Callable
from secrets import token_bytes
from typing import NamedTuple

from starveri_agent.baselines.scheme import Baseline, load
from starveri_agent.constants import AGENT_IFINDEX
from starveri_agent.messages import Join, PacketReport, ProbeReport, RefusalReport, Report
from starveri_agent.protocol import icmp, ipv4, ipv6, option, probe, sealing, starveri
from starveri_agent.protocol.addresses import UPLINK, Label, node_address, node_of, read_label
from starveri_agent.protocol.keys import Identity, MacKey
from starveri_agent.protocol.session import SendingRule, Session, Window
from starveri_agent.protocol.timing import elapsed_us
from starveri_agent.protocol.verdict import Reason, RejectedError

ACCEPTED = "accepted"
SENT = "sent"
NO_FLOW = "no-flow"
STALE_PLAN = "stale-plan"
LINK_FULL = "link-full"

_MAX_OPEN_PROBES = 4096
_QUEUE_WAIT_US = 1_000_000  # a packet may have arrived under a rule that has since ended


class Joined(NamedTuple):
    session: Session
    baseline: Baseline | None
    ground_ifindex: int


class Node:
    def __init__(self, node: int, report: Callable[[Report], None]) -> None:
        self.identity = Identity(node)
        self._node = node
        self._address = node_address(node)
        self._report = report
        self._joined: dict[int, Joined] = {}
        self._sending_rules: dict[bytes, list[SendingRule]] = {}
        self._free_at_ns: dict[bytes, int] = {}  # by destination
        self._open_probes: dict[tuple[bytes, tuple[int, ...]], int] = {}  # by nonce and path

    def join(self, command: Join) -> None:
        route = command.route
        if command.baseline:
            secrets = dict(command.dealt_keys)
            for key, holders in load(command.baseline).key_holders(route).items():
                if len(holders) == 2 and self._node in holders:
                    peer = holders[holders[0] == self._node]
                    secrets[key] = self.identity.secret_with(peer, route.purpose(key))
        else:
            secrets = starveri.secrets(self.identity, route)
        seal_secret = starveri.seal_secret(self.identity, route) if command.encrypts else None
        self._install(command, secrets, seal_secret)

    def leave(self, session: int) -> None:
        self._joined.pop(session, None)

    def tidy(self) -> None:
        """In time most of a shell's nodes have had a session, and each would keep a little."""
        self.identity.forget_idle_keys()
        for table in (self._joined, self._open_probes):
            if not table:
                table.clear()

    def add_window(self, session: int, window: Window, now_us: int) -> None:
        if session in self._joined:  # an agent that was restarted knows no older session
            self._joined[session].session.add_window(window, now_us)

    def add_sending_rule(self, dst: int, rule: SendingRule, now_us: int) -> None:
        earlier = self._sending_rules.get(node_address(dst), [])
        since_us = now_us - _QUEUE_WAIT_US
        kept = [old for old in earlier if old.from_us != rule.from_us and old.until_us > since_us]
        self._sending_rules[node_address(dst)] = [*kept, rule]

    def start_probe(self, path: tuple[int, ...], now_us: int) -> bytes:
        if len(self._open_probes) >= _MAX_OPEN_PROBES:
            del self._open_probes[next(iter(self._open_probes))]
        nonce = token_bytes(probe.NONCE_BYTES)
        self._open_probes[nonce, path] = now_us
        return probe.send_on(probe.Probe(nonce, path), self.identity, 0)

    def handle(self, packet: bytes, ifindex: int, now_us: int, waited_us: int) -> bytes | None:
        """Return what to send for a packet that came in `waited_us` ago, if anything.

        Stamps and checks use the time of arrival, so that a busy agent adds nothing to the leg
        before it. Its wait counts towards the next one.
        """
        session_id, arrived_us = 0, now_us - waited_us
        try:
            ipv6.check_header(packet)
            if ifindex == AGENT_IFINDEX:
                return self._originate(packet, arrived_us)
            if packet[ipv6.NEXT_HEADER_AT] == probe.NEXT_HEADER:
                return self._pass_probe(packet, now_us, waited_us)
            label = read_label(packet[ipv6.DESTINATION])
            if label is None:
                return self._admit_error(packet, now_us)
            session_id = label.session
            joined = self._joined.get(session_id)
            if joined is None:
                raise RejectedError(Reason.UNKNOWN_PLAN)
            self._require_planned_arrival(packet, label, joined, ifindex)
            if label.leg == len(joined.session.route.leg_ends):
                return self._deliver(packet, joined, arrived_us)
            if packet[ipv6.HOP_LIMIT_AT] <= 1:
                return icmp.time_exceeded(self._address, packet)
            stamp = (joined.baseline or starveri).stamp_at_checkpoint
            return stamp(packet, joined.session, label.leg, arrived_us)
        except RejectedError as rejection:
            self._report_packet(rejection.reason, packet, session_id, arrived_us, rejection.leg)
            return None

    def pace(self, packet: bytes, now_us: int) -> int | None:
        """When a program's packet may leave. It is refused if too much is waiting already."""
        destination = packet[ipv6.DESTINATION]
        rule = self._rule_for(destination, now_us)
        if rule is None or not rule.ps_per_byte:
            return now_us
        start_ns = max(self._free_at_ns.get(destination, 0), now_us * 1000)
        end_ns = start_ns + (len(packet) + rule.extra_bytes) * rule.ps_per_byte // 1000
        if end_ns - now_us * 1000 > rule.buffer_bytes * rule.ps_per_byte // 1000:
            self._refuse(packet, now_us, LINK_FULL)
            return None
        self._free_at_ns[destination] = end_ns
        return start_ns // 1000

    def _install(self, command: Join, secrets: dict[int, bytes], seal_secret: bytes | None) -> None:
        keys = {stamp: MacKey(secret) for stamp, secret in secrets.items()}
        seal_key = sealing.SealKey(seal_secret) if seal_secret else None
        session = Session(command.route, keys, command.max_age_us, seal_key)
        baseline = load(command.baseline) if command.baseline else None
        self._joined[command.route.session] = Joined(session, baseline, command.ground_ifindex)

    def _originate(self, packet: bytes, now_us: int) -> bytes | None:
        if packet[ipv6.NEXT_HEADER_AT] == ipv6.HOP_BY_HOP:
            raise RejectedError(Reason.MALFORMED)  # a packet can have only one such header
        choice = self._choice_for(packet[ipv6.DESTINATION], now_us)
        if isinstance(choice, str) or choice not in self._joined:
            self._refuse(packet, now_us, choice)
            return None
        session, baseline, _ = self._joined[choice]
        stamped = (baseline or starveri).stamp_at_source(packet, session, now_us)
        self._report_packet(SENT, stamped, choice, now_us, plain=packet)
        return stamped

    def _rule_for(self, destination: bytes, now_us: int) -> SendingRule | None:
        for rule in self._sending_rules.get(destination, ()):
            if rule.from_us <= now_us < rule.until_us:
                return rule
        return None

    def _choice_for(self, destination: bytes, now_us: int) -> int | str:
        if rule := self._rule_for(destination, now_us):
            return rule.session_or_refusal
        return STALE_PLAN if destination in self._sending_rules else NO_FLOW

    def _refuse(self, packet: bytes, now_us: int, reason_or_session: int | str) -> None:
        reason = reason_or_session if isinstance(reason_or_session, str) else STALE_PLAN
        dst = node_of(packet[ipv6.DESTINATION])
        self._report(RefusalReport(self._node, now_us, dst, reason, icmp.read_echo(packet)))

    def _require_planned_arrival(
        self, packet: bytes, label: Label, joined: Joined, ifindex: int
    ) -> None:
        route = joined.session.route
        downlink = len(route.leg_ends)
        legs = range(0 if joined.baseline else UPLINK, downlink + 1)
        if label.leg not in legs or packet[ipv6.DESTINATION] != route.label(label.leg):
            raise RejectedError(Reason.WRONG_PATH)
        if label.checkpoint != self._node:
            has_come_back = label.leg == downlink and self._node == route.path[-1]
            raise RejectedError(Reason.WRONG_LINK if has_come_back else Reason.WRONG_PATH)
        # The two satellites vouch for the ground links, which need not be timed for that reason.
        is_vouched_for = label.leg in (UPLINK, downlink) and not joined.baseline
        if is_vouched_for and ifindex != joined.ground_ifindex:
            raise RejectedError(Reason.WRONG_LINK)

    def _deliver(self, packet: bytes, joined: Joined, now_us: int) -> bytes:
        check = (joined.baseline or starveri).check_at_destination
        original = check(packet, joined.session, now_us)
        self._report_packet(ACCEPTED, packet, joined.session.route.session, now_us, plain=original)
        return original

    def _admit_error(self, packet: bytes, now_us: int) -> bytes | None:
        """Let in the one packet that has no option: traceroute's answer about one of ours."""
        quote = icmp.quote_in_time_exceeded(packet)
        if quote is None:
            raise RejectedError(Reason.NO_OPTION)
        label = read_label(quote[ipv6.DESTINATION])
        joined = self._joined.get(label.session) if label else None
        if not joined or joined.baseline or joined.session.route.src != self._node:
            raise RejectedError(Reason.NO_OPTION)
        original = starveri.check_quoted(quote, joined.session, now_us)
        if original[ipv6.NEXT_HEADER_AT] == ipv4.NEXT_HEADER:
            return ipv4.error(ipv4.TIME_EXCEEDED, packet[ipv6.SOURCE], original)
        return icmp.time_exceeded(packet[ipv6.SOURCE], original)

    def _pass_probe(self, packet: bytes, now_us: int, waited_us: int) -> bytes | None:
        received = probe.receive(packet, self.identity)
        if not received.is_home:
            return probe.send_on(received, self.identity, waited_us)
        started_us = self._open_probes.pop((received.nonce, received.path), None)
        if started_us is None:
            raise RejectedError(Reason.BAD_PROBE)
        on_links_us = now_us - waited_us - started_us - received.inside_nodes_us
        self._report(ProbeReport(self._node, received.path, max(on_links_us, 0) // 2))
        return None

    def _report_packet(
        self,
        outcome: str,
        packet: bytes,
        session: int,
        now_us: int,
        leg: int | None = None,
        plain: bytes | None = None,
    ) -> None:
        legs_us = [] if outcome == SENT else _leg_times_us(packet, now_us)
        names = packet_mark(packet), icmp.read_echo(plain or packet), sealing.fingerprint(packet)
        self._report(PacketReport(self._node, now_us, outcome, session, *names, leg, legs_us))


def packet_mark(packet: bytes) -> int:
    """Tells a session's packets apart, wherever they are seen: it is the source's public MAC."""
    mac_at = option.SOURCE_STAMP_AT + option.TIME_BYTES
    return int.from_bytes(packet[mac_at : mac_at + option.MAC_BYTES])


def _leg_times_us(packet: bytes, now_us: int) -> list[int]:
    """What the packet says that each leg so far took."""
    try:
        times_us = [*option.decode(packet).times_us, now_us]
    except RejectedError:
        return []
    return [elapsed_us(times_us[k], times_us[k + 1]) for k in range(len(times_us) - 1)]
