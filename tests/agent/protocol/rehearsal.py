"""A flow's nodes with no network between them. The fuzzer and the benchmark use them too."""

from itertools import pairwise

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from starveri_agent.baselines.scheme import load
from starveri_agent.constants import AGENT_IFINDEX
from starveri_agent.messages import Join
from starveri_agent.node import Node
from starveri_agent.protocol import icmp
from starveri_agent.protocol.addresses import UPLINK, node_address
from starveri_agent.protocol.keys import Identity
from starveri_agent.protocol.session import Route, SendingRule, Window

SRC, DST, OUTSIDER = 80, 81, 11
PATH = (3, 4, 5, 6, 7, 8)
LEG_ENDS = (4, 6, 8)
SESSION = 7
LINK_IFINDEX = 200
START_US = 10_000_000
STEP_US = MAX_AGE_US = 1_000_000
LEG_US, LIMIT_US = 10_000, 15_000


def private_bytes(node):
    return node.to_bytes(2) * 16


def identity_of(node):
    return Identity(node, X25519PrivateKey.from_private_bytes(private_bytes(node)))


def echo_request(data=b"0123456789abcdefghijklmn"):
    rest = b"\x12\x34\0\1" + data
    return icmp.build(node_address(SRC), node_address(DST), icmp.ECHO_REQUEST, rest)


class Rehearsal:
    """Set up as the controller does it: each node learns only the keys of its own peers."""

    def __init__(self, leg_ends=LEG_ENDS, path=PATH, is_epic=False, start_us=START_US, **settings):
        is_epic = settings.pop("baseline", is_epic)
        self.encrypts = settings.pop("encrypts", False)
        self.start_us = start_us
        self.reports = []
        self.nodes = {}
        for number in (SRC, *path, DST, OUTSIDER):
            self.nodes[number] = Node(number, self.reports.append)
            self.nodes[number].identity = identity_of(number)
        for ends in pairwise((SRC, *path)):
            self.introduce(*ends)
        self.join(Route(SESSION, SRC, DST, path, leg_ends, **settings), is_epic)
        self.open_step(start_us)

    def introduce(self, a, b):
        for node, peer in ((a, b), (b, a)):
            self.nodes[node].identity.learn(peer, self.nodes[peer].identity.public_key)

    def join(self, route, is_epic=False):
        """`is_epic` may also name any other baseline."""
        baseline = "epic" if is_epic is True else is_epic or None
        self.route = route
        self.ends = dict(enumerate((*route.leg_ends, DST)))  # by leg
        if not is_epic:
            self.ends = {UPLINK: route.path[0], **self.ends}
            if len(route.path) == 1:
                del self.ends[0]
        members = {SRC, *self.ends.values()}
        keys = (
            load(baseline).key_holders(route)
            if baseline
            else {m: (m, DST) for m in members - {DST}}
        )
        for holders in keys.values():
            if len(holders) == 2:
                self.introduce(*holders)
        for member in members:
            dealt = tuple(
                (k, bytes([k]) * 32) for k, held in keys.items() if held[2:] and member in held
            )
            self.nodes[member].join(
                Join(member, route, baseline, LINK_IFINDEX, MAX_AGE_US, self.encrypts, dealt)
            )

    def open_step(self, from_us, limit_us=LIMIT_US):
        session, until_us = self.route.session, from_us + STEP_US
        window = Window(from_us, until_us, (limit_us,) * (len(self.route.leg_ends) + 2))
        for member in {SRC, *self.ends.values()}:
            self.nodes[member].add_window(session, window, from_us)
        self.nodes[SRC].add_sending_rule(
            DST, SendingRule(from_us, until_us, session), from_us - STEP_US
        )

    def send(self, packet=None, at_us=None):
        at_us = self.start_us if at_us is None else at_us
        return self.nodes[SRC].handle(packet or echo_request(), AGENT_IFINDEX, at_us, 0)

    def arrive(self, leg, packet, at_us, ifindex=LINK_IFINDEX):
        """What the node at the end of that leg sends on or delivers, if anything."""
        return self.nodes[self.ends[leg]].handle(packet, ifindex, at_us, 0)

    def carry(self, packet=None, at_us=None, legs_us=None, edits=None):
        """The packet on each leg, then as it is delivered; the last is None if it was dropped.

        `legs_us` and `edits` say, by leg, how long it takes and what an attacker does on it.
        """
        now_us = self.start_us if at_us is None else at_us
        forms = [self.send(packet, now_us)]
        for leg in self.ends:
            if forms[-1] is None:
                break
            now_us += (legs_us or {}).get(leg, LEG_US)
            forms.append(self.arrive(leg, (edits or {}).get(leg, bytes)(forms[-1]), now_us))
        return forms

    def walk_probe(self, path, link_us=LEG_US, held_us=0):
        """The probe on each link, and the time, up to just before it comes home."""
        now_us = self.start_us + link_us
        forms = [self.nodes[path[0]].start_probe(path, self.start_us)]
        for node in (*path[1:], *path[-2:0:-1]):
            forms.append(
                self.nodes[node].handle(forms[-1], LINK_IFINDEX, now_us + held_us, held_us)
            )
            now_us += held_us + link_us
        return forms, now_us

    @property
    def verdict(self):
        """The last packet's outcome, the node that decided it, and the leg at fault."""
        report = self.reports[-1]
        return report.outcome, report.node, report.leg
