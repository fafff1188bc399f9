"""Puts rules into nodes' kernels, and takes them out again."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from starveri.emulation.host import node_setup
from starveri.emulation.host.interface import (
    ArrivalRoute,
    Bounce,
    Intercept,
    Rule,
    StaticRoute,
    interface_name,
)
from starveri.emulation.host.kernel import routing
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links.veths import Veths
from starveri.emulation.host.taps import Taps
from starveri_agent.constants import PROGRAMS_IFINDEX


class Forwarding:
    def __init__(self, stacks: Mapping[int, Stack], links: Veths, taps: Taps) -> None:
        self._stacks, self._taps = stacks, taps
        self._ifindex, self._watch = links.open, links.watch
        self._is_beyond, self._note_new_routes = links.is_beyond, links.note_new_routes
        self._undo: dict[str, list[Callable[[], None]]] = {}
        self._users: Counter[tuple[int, bytes]] = Counter()  # of each node's route or policy rule
        self._bounced: defaultdict[int, list[tuple[int, bytes]]] = defaultdict(list)

    def install(self, name: str, rules: Sequence[Rule]) -> None:
        undo = self._undo[name] = []
        routes: defaultdict[int, list[bytes]] = defaultdict(list)  # one request for each node
        for rule in rules:
            node, address = rule.node, rule.address
            if isinstance(rule, Bounce | Intercept):  # an attacker is there, and sees time
                self._watch(node)
                undo.append(partial(self._watch, node, -1))
            if self._is_beyond(node):  # we only hold back what goes to it
                continue
            match rule:
                case StaticRoute():
                    is_own = rule.next_hop == node
                    ifindex = PROGRAMS_IFINDEX if is_own else self._ifindex(node, rule.next_hop)
                    routes[node].append(routing.route(address, ifindex, rule.metric))
                case ArrivalRoute():
                    ifindex = self._ifindex(node, rule.next_hop)
                    self._stacks[node].routing.request("add a route", routing.table_route(ifindex))
                    arrival = "lo" if rule.came_from is None else interface_name(rule.came_from)
                    routes[node].append(routing.rule_for_arrival(address, arrival, ifindex))
                case Bounce():
                    entry, passing = (self._ifindex(node, rule.came_from), address), self._bounced
                    self._change_bounces(node, passing[node].append, entry)
                    undo.append(partial(self._change_bounces, node, passing[node].remove, entry))
                case Intercept():
                    ifindex = self._ifindex(node, rule.next_hop)
                    undo.append(self._taps.place(self._stacks[node], ifindex, rule))
        for node, additions in routes.items():
            if new := [added for added in additions if self._count(node, added, 1) == 1]:
                self._stacks[node].routing.request("add routes", *new)
            undo.append(partial(self._delete_routes, node, additions))
        self._note_new_routes()

    def uninstall(self, name: str) -> None:
        for undo in reversed(self._undo.pop(name, [])):
            undo()
        self._note_new_routes()

    def _delete_routes(self, node: int, additions: list[bytes]) -> None:
        if unused := [added for added in additions if not self._count(node, added, -1)]:
            deletions = map(routing.deletion_of, unused)
            self._stacks[node].routing.request("delete routes", *deletions, gone_is_fine=True)

    def _count(self, node: int, addition: bytes, change: int) -> int:
        users = self._users.pop((node, addition), 0) + change
        if users:
            self._users[node, addition] = users
        return users

    def _change_bounces(
        self, node: int, change: Callable[[tuple[int, bytes]], None], entry: tuple[int, bytes]
    ) -> None:
        change(entry)
        node_setup.let_bounce(self._stacks[node], self._bounced[node])
