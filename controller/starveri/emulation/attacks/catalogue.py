"""The built-in attacks. The attacker owns links and routes, but no honest node's key."""

import math
import secrets
from collections.abc import Callable
from typing import TypeVar

from starveri.adversary.moves import shifted
from starveri.adversary.search import Adversary, Walk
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
from starveri.planning.detours import cheapest_return_detour, path_to_risk
from starveri.planning.legs import legs_of
from starveri.planning.paths.risk import risk_of
from starveri.planning.plan import Plan
from starveri_agent.protocol import ipv6, option
from starveri_agent.protocol.addresses import UPLINK, read_label
from starveri_agent.protocol.keys import MacKey
from starveri_agent.protocol.session import Route
from starveri_agent.protocol.starveri import checkpoint_mac, digest_of
from starveri_agent.protocol.timing import STAMP_MASK

_KEPT_HEADER_BYTES = 8  # of ICMP or UDP, by which a splicer knows a packet again
_MOST_HELD_PAYLOADS = 10_000
_Found = TypeVar("_Found")

ATTACKS: dict[str, Attack] = {}


def built_in(attack: Callable[[Snapshot, Plan], Sabotage]) -> Attack:
    """Offers an attack under its function's name, with hyphens. Its docstring is its help."""
    ATTACKS[attack.__name__.replace("_", "-")] = attack
    return attack


@built_in
def hijack(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Reroute the leg on which a detour through a risk satellite has the best chance."""
    return Sabotage(_reroute(_best_walk(snapshot, plan)))


@built_in
def hijack_uplink(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Go up to another satellite in view, and through risk to where the first segment ends."""
    walk = Adversary(snapshot).by_another_uplink(plan)
    if walk is None:
        raise NotApplicableError("no other satellite in the source's view leads through a risk one")
    return Sabotage(Reroute(0, walk.path[1:]))


@built_in
def hijack_and_return(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """The paper's detour: out to a risk satellite and back."""
    detour = _found(cheapest_return_detour(snapshot, plan))
    return Sabotage(Reroute(detour.segment, detour.path))


@built_in
def advertise(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Have a risk satellite's routing daemon announce a false route to a checkpoint."""
    lies = []
    for tree in risk_of(snapshot).over_up_links.trees:
        for leg, segment in enumerate(plan.segments):
            first, last = segment.path[0], segment.path[-1]
            extra_ms = tree.delay_ms[first] + tree.delay_ms[last] - segment.delay_ms
            inward, onward = tree.path_to_root(first), tree.path_to_root(last)[::-1]
            if math.isfinite(extra_ms) and last not in inward:  # which would keep the packets
                lies.append((extra_ms, Reroute(leg, (*inward, *onward[1:])), inward[-1]))
    if not lies and snapshot.risk_satellites:
        raise NotApplicableError("the way to each risk satellite leads through the checkpoint")
    _, reroute, advertiser = _found(min(lies, default=None))
    return Sabotage(reroute, advertiser=advertiser)


@built_in
def skip_relay(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Relabel each packet, so that the first relay only forwards it."""
    _require_relay(plan, "skip")
    return Sabotage(taps=(Tap(0, lambda packet, route: [_past_first_relay(packet, route)]),))


@built_in
def tamper_payload(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Change the data without changing its checksum."""
    return Sabotage(taps=(Tap(0, lambda packet, route: [_with_other_data(packet)]),))


@built_in
def splice_payload(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Let the header collect its stamps over a blank, and put the payload back on the downlink."""
    held: dict[bytes, bytes] = {}  # by the source's stamp, or else by the header that is kept

    def parts(packet: bytes) -> tuple[bytes, bytes, bytes]:
        at = len(packet) - len(ipv6.after_hop_by_hop(packet)[1]) + _KEPT_HEADER_BYTES
        name_at = option.SOURCE_STAMP_AT if _has_auth(packet) else at - _KEPT_HEADER_BYTES
        return packet[name_at:][:8], packet[:at], packet[at:]

    def take_off(packet: bytes, route: Route) -> list[bytes]:
        name, front, payload = parts(packet)
        if len(held) >= _MOST_HELD_PAYLOADS:
            del held[next(iter(held))]
        held[name] = payload
        return [front + bytes(len(payload))]

    def put_back(packet: bytes, route: Route) -> list[bytes]:
        name, front, blank = parts(packet)
        return [front + held.pop(name, blank)]

    return Sabotage(taps=(Tap(0, take_off), Tap(len(plan.segments), put_back)))


@built_in
def copy(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Pass each packet on, and send a copy from the nearest checkpoint to a risk satellite."""
    ends = [segment.path[-1] for segment in plan.segments]
    paths = [(path, leg) for leg, end in enumerate(ends) if (path := path_to_risk(snapshot, end))]
    path, leg = _found(min(paths, key=lambda found: len(found[0]), default=None))
    return Sabotage(taps=(Tap(leg, copy_along=path),))


@built_in
def alter_path(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Name another satellite as the first relay."""
    _require_relay(plan, "replace")
    impostor = (*snapshot.risk_satellites, plan.path[-1])[0].to_bytes(4)

    def edit(packet: bytes, route: Route) -> list[bytes]:
        return [packet[: option.SLOTS_AT] + impostor + packet[option.SLOTS_AT + 4 :]]

    return Sabotage(taps=(Tap(0, edit),))


@built_in
def forge_timestamp(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Hijack, and move the time at which the leg began forward to hide the detour."""
    walk = _best_walk(snapshot, plan)
    return Sabotage(_reroute(walk), (Tap(walk.leg, _shift(walk, +1)),))


@built_in
def launder_timestamp(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Hijack, move the leg's starting time forward for the relay, and then restore it."""
    _require_relay(plan, "deceive")
    to_relays = filter(None, map(Adversary(snapshot).reroute, legs_of(plan)[1:-2]))
    walk = _found(min(to_relays, key=lambda walk: walk.extra_ms, default=None))
    taps = Tap(walk.leg, _shift(walk, +1)), Tap(walk.leg + 1, _shift(walk, -1))
    return Sabotage(_reroute(walk), taps)


@built_in
def forge_mac(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Pass the end of leg 0 by, and stamp in its name with the attacker's own key."""
    key = MacKey(secrets.token_bytes(32))
    segment_us = round(plan.segments[0].delay_ms * 1000)

    def edit(packet: bytes, route: Route) -> list[bytes]:
        auth, forged = option.decode(packet), bytearray(_past_first_relay(packet, route))
        time_us = (auth.times_us[-1] + segment_us) & STAMP_MASK
        mac = checkpoint_mac(key, digest_of(auth), auth.stamps[1], time_us)
        option.put_stamp(forged, 2, len(auth.relays), time_us, mac)
        return [bytes(forged)]

    return Sabotage(taps=(Tap(0, edit),))


@built_in
def strip_option(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Hand the destination the very packet that the source's program sent."""

    def edit(packet: bytes, route: Route) -> list[bytes]:
        return [ipv6.without_hop_by_hop(packet, packet[ipv6.DESTINATION])]

    return Sabotage(taps=(Tap(len(plan.segments), edit),))


@built_in
def spoof_source(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """In each packet's place send a new one in the source's name, with a guess at its MAC."""

    def edit(packet: bytes, route: Route) -> list[bytes]:
        if not _has_auth(packet):  # under a baseline, its guess is the header that it has seen
            return [_with_other_data(packet)]
        auth = option.decode(_with_other_data(packet))
        guess, slots = secrets.token_bytes(option.MAC_BYTES), option.blank_slots(auth.relays)
        header = option.encode(auth.next_header, auth.stamps[0][0], guess, slots)
        source = packet[ipv6.SOURCE]
        return [ipv6.build(source, route.label(UPLINK), ipv6.HOP_BY_HOP, header + auth.payload)]

    return Sabotage(taps=(Tap(UPLINK, edit),))


@built_in
def replay(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Send each packet twice."""
    return Sabotage(taps=(Tap(0, lambda packet, route: [packet, packet]),))


@built_in
def delay_probes(snapshot: Snapshot, plan: Plan) -> Sabotage:
    """Hijack, and hold the leg's probes back until the detour passes for its usual delay."""
    walk = _best_walk(snapshot, plan)
    # A probe measures half its round trip.
    tap = Tap(walk.leg, hold_ms=max(2 * walk.extra_ms, 0), takes_probes=True)
    return Sabotage(_reroute(walk), (tap,))


def find_attack(kind: str) -> Attack:
    if kind not in ATTACKS:
        raise InputError(f"no attack is called {kind!r}. Use one of: {', '.join(ATTACKS)}.")
    return ATTACKS[kind]


def why_not(kind: str, scheme: str) -> str | None:
    """Why a built-in attack has no meaning under a baseline."""
    if scheme == "starveri":
        return None
    if kind in ("alter-path", "forge-timestamp", "launder-timestamp", "forge-mac", "delay-probes"):
        return "it works on StarVeri's own fields or probes"
    if scheme == "unverified":
        return "there is no option and no relay" if kind in ("skip-relay", "strip-option") else None
    return "no routing daemon carries its packets" if kind == "advertise" else None


def _found(found: _Found | None) -> _Found:
    if found is None:
        raise NotApplicableError("there is no risk satellite to lead packets through")
    return found


def _best_walk(snapshot: Snapshot, plan: Plan) -> Walk:
    return _found(Adversary(snapshot).best_reroute(plan))


def _require_relay(plan: Plan, verb: str) -> None:
    if not plan.relays:
        raise NotApplicableError(f"the plan has no relay to {verb}")


def _reroute(walk: Walk) -> Reroute:
    return Reroute(walk.leg, walk.path)


def _past_first_relay(packet: bytes, route: Route) -> bytes:
    """With the next leg's label, the packet is forwarded by the relay's kernel, past its agent."""
    label = read_label(packet[ipv6.DESTINATION])
    return ipv6.readdressed(packet, route.labels[max(label.leg if label else 0, 0) + 1])


def _has_auth(packet: bytes) -> bool:
    first_option = packet[ipv6.HEADER_BYTES + 2]
    return (packet[ipv6.NEXT_HEADER_AT], first_option) == (ipv6.HOP_BY_HOP, option.OPTION_TYPE)


def _with_other_data(packet: bytes) -> bytes:
    """Swap two unequal words near the end, which no ICMP, TCP or UDP checksum notices."""
    end = len(packet) & ~1
    first, second = packet[end - 4 : end - 2], packet[end - 2 : end]
    if first == second:
        first = bytes([first[0] ^ 1, first[1]])
    return packet[: end - 4] + second + first + packet[end:]


def _shift(walk: Walk, sign: int) -> Edit:
    def edit(packet: bytes, route: Route) -> list[bytes]:
        time_at = option.time_offset(walk.leg - UPLINK, len(route.leg_ends) - 1)
        return [shifted(packet, time_at, sign * round(walk.extra_ms * 1000))]

    return edit
