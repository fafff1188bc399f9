"""The built-in attacks. The attacker owns links and routes, but no honest node's key."""

import secrets

from starveri.constellation.snapshot import Snapshot
from starveri.emulation.attacks.sabotage import (
    Attack,
    Edit,
    NotApplicableError,
    Reroute,
    Sabotage,
    Tap,
)
from starveri.errors import InputError
from starveri.planning.detours import Detour, cheapest_detour, cheapest_return_detour
from starveri.planning.plan import Plan
from starveri_agent.protocol import ipv6, option
from starveri_agent.protocol.keys import MacKey
from starveri_agent.protocol.session import Route
from starveri_agent.protocol.starveri import stop_mac
from starveri_agent.protocol.timing import STAMP_MASK


def hijack(snapshot: Snapshot, plan: Plan) -> Sabotage:
    return Sabotage(_reroute(_found(cheapest_detour(snapshot, plan))))


def hijack_and_return(snapshot: Snapshot, plan: Plan) -> Sabotage:
    return Sabotage(_reroute(_found(cheapest_return_detour(snapshot, plan))))


def skip_relay(snapshot: Snapshot, plan: Plan) -> Sabotage:
    _require_relay(plan, "skip")
    return Sabotage(taps=(Tap(0, lambda packet, route: [_past_first_relay(packet, route)]),))


def tamper_payload(snapshot: Snapshot, plan: Plan) -> Sabotage:
    return Sabotage(taps=(Tap(0, lambda packet, route: [_with_other_data(packet)]),))


def alter_path(snapshot: Snapshot, plan: Plan) -> Sabotage:
    _require_relay(plan, "replace")
    impostor = (*snapshot.risk_satellites, plan.path[-1])[0].to_bytes(4)

    def edit(packet: bytes, route: Route) -> list[bytes]:
        return [packet[: option.SLOTS_AT] + impostor + packet[option.SLOTS_AT + 4 :]]

    return Sabotage(taps=(Tap(0, edit),))


def forge_timestamp(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Hijack, and move the time at which the leg began forward to hide the detour."""
    detour = _found(cheapest_detour(snapshot, plan))
    return Sabotage(_reroute(detour), (Tap(detour.segment, _shift(detour, +1)),))


def launder_timestamp(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Move that time forward for the relay, and restore it afterwards so that every MAC holds."""
    _require_relay(plan, "deceive")
    # A relay's MAC covers the source's time, so a leg between two relays is the better chance.
    legs = range(1, len(plan.relays)) or [0]
    options = (cheapest_detour(snapshot, plan, leg) for leg in legs)
    detour = _found(min(filter(None, options), key=lambda d: d.extra_ms, default=None))
    taps = Tap(detour.segment, _shift(detour, +1)), Tap(detour.segment + 1, _shift(detour, -1))
    return Sabotage(_reroute(detour), taps)


def forge_mac(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Pass the first stop by, and stamp in its name with the attacker's own key."""
    key = MacKey(secrets.token_bytes(32))
    to_first_stop_us = round(plan.segments[0].delay_ms * 1000)
    to_first_stop_us += round(plan.src_link.delay_ms * 1000) if plan.src_link else 0

    def edit(packet: bytes, route: Route) -> list[bytes]:
        auth, forged = option.decode(packet), bytearray(_past_first_relay(packet, route))
        time_us = (auth.stamps[0][0] + to_first_stop_us) & STAMP_MASK
        mac = stop_mac(key, auth, time_us, route.stops[0])
        option.STAMP.pack_into(forged, option.stamp_offset(1, len(auth.relays)), time_us, mac)
        return [bytes(forged)]

    return Sabotage(taps=(Tap(0, edit),))


def strip_option(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Hand the destination the very packet that the source's program sent."""

    def edit(packet: bytes, route: Route) -> list[bytes]:
        return [ipv6.without_hop_by_hop(packet, packet[ipv6.DESTINATION])]

    return Sabotage(taps=(Tap(len(plan.segments), edit),))


def spoof_source(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """In each packet's place send a new one in the source's name, with a guess at its MAC."""

    def edit(packet: bytes, route: Route) -> list[bytes]:
        auth = option.decode(_with_other_data(packet))
        guess, slots = secrets.token_bytes(option.MAC_BYTES), option.blank_slots(auth.relays)
        header = option.encode(auth.next_header, auth.stamps[0][0], guess, slots)
        source = packet[ipv6.SOURCE]
        return [ipv6.build(source, route.labels[0], ipv6.HOP_BY_HOP, header + auth.payload)]

    return Sabotage(taps=(Tap(0, edit),))


def replay(snapshot: Snapshot, plan: Plan) -> Sabotage:
    return Sabotage(taps=(Tap(0, lambda packet, route: [packet, packet]),))


def delay_probes(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Hijack, and hold the leg's probes back until the detour passes for its usual delay."""
    detour = _found(cheapest_detour(snapshot, plan))
    # A probe measures half its round trip.
    tap = Tap(detour.segment, hold_ms=2 * detour.extra_ms, takes_probes=True)
    return Sabotage(_reroute(detour), (tap,))


ATTACKS: dict[str, Attack] = {
    "hijack": hijack,
    "hijack-and-return": hijack_and_return,
    "skip-relay": skip_relay,
    "tamper-payload": tamper_payload,
    "alter-path": alter_path,
    "forge-timestamp": forge_timestamp,
    "launder-timestamp": launder_timestamp,
    "forge-mac": forge_mac,
    "strip-option": strip_option,
    "spoof-source": spoof_source,
    "replay": replay,
    "delay-probes": delay_probes,
}


def find_attack(kind: str) -> Attack:
    if kind not in ATTACKS:
        raise InputError(f"no attack is called {kind!r}. Use one of: {', '.join(ATTACKS)}.")
    return ATTACKS[kind]


def _found(detour: Detour | None) -> Detour:
    if detour is None:
        raise NotApplicableError("there is no risk satellite to lead packets through")
    return detour


def _require_relay(plan: Plan, verb: str) -> None:
    if not plan.relays:
        raise NotApplicableError(f"the plan has no relay to {verb}")


def _reroute(detour: Detour) -> Reroute:
    return Reroute(detour.segment, detour.path)


def _past_first_relay(packet: bytes, route: Route) -> bytes:
    """With the next leg's label, the packet is forwarded by the stop's kernel, past its agent."""
    return packet[: ipv6.DESTINATION.start] + route.labels[1] + packet[ipv6.HEADER_BYTES :]


def _with_other_data(packet: bytes) -> bytes:
    """Swap two unequal words near the end, which no ICMP, TCP or UDP checksum notices."""
    end = len(packet) & ~1
    first, second = packet[end - 4 : end - 2], packet[end - 2 : end]
    if first == second:
        first = bytes([first[0] ^ 1, first[1]])
    return packet[: end - 4] + second + first + packet[end:]


def _shift(detour: Detour, sign: int) -> Edit:
    def edit(packet: bytes, route: Route) -> list[bytes]:
        at = option.stamp_offset(detour.segment, len(route.stops) - 1)
        time_us = int.from_bytes(packet[at : at + 4]) + sign * round(detour.extra_ms * 1000)
        return [packet[:at] + (time_us & STAMP_MASK).to_bytes(4) + packet[at + 4 :]]

    return edit
