"""Several machines as one `Host`. Each call goes to those that it concerns.

It keeps what it has told them of nodes and links, to tell it again to one that comes back empty.
"""

import sys
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from itertools import count, pairwise
from typing import Any, TypeVar

from starveri.emulation.cluster import remote_command
from starveri.emulation.cluster.membership import Engine, Membership, split
from starveri.emulation.cluster.remote import now_us
from starveri.emulation.cluster.wire import LostError, Peer
from starveri.emulation.host.interface import (
    Bounce,
    HostEvents,
    HostHealth,
    HostSettings,
    Intercept,
    Link,
    LinkTraffic,
    Machine,
    NodeSpec,
    Pair,
    RouteChange,
    Rule,
    Share,
    pair,
)
from starveri.errors import StarVeriError
from starveri_agent.messages import NodeCommand

_Item = TypeVar("_Item")
_TUNNEL_IDS = 2**24 - 1
_DROPS = "queue_drops", "no_agent_drops", "unsent", "unreported"
_LINK_COUNTS = "crossings", "late_crossings", "buffer_drops", "unsupported_frames", "overflow_drops"


class Cluster:
    now_us = staticmethod(now_us)

    def __init__(self, settings: HostSettings, events: HostEvents, engine: Engine) -> None:
        """Takes the engine over."""
        self._events, self._engine = events, engine
        self._lock = threading.RLock()
        self._specs: dict[int, NodeSpec] = {}
        self._links: dict[Pair, Link] = {}
        self._tunnel_ids = count()
        self._shortest_us: dict[Pair, int] = {}  # of any link so far, by its two hosts
        self._installed: dict[str, set[int]] = {}  # the hosts that have rules of that name
        self._names, self._watched, self._sniffed = "", set[int](), set[int]()
        self._trace_zero_us: int | None = None
        self._peers: dict[int, Peer] = {}  # a new connection is here once it knows all so far
        self._rejoined: dict[int, dict[int, bytes]] = {}  # by host: its new public keys
        with ExitStack() as parts:
            parts.enter_context(closing(engine))
            addresses = tuple([member.address for member in engine.members])
            ends = split(settings.plane_ends, [member.cores for member in engine.members])
            self._share = Share(0, addresses, engine.port, ends)
            self._settings = settings._replace(
                backends=settings.backends._replace(runtime="namespaces")
            )
            self._members = Membership(engine, events, settings.most_clock_error_us, self._rejoin)
            parts.enter_context(closing(self._members))
            self._remotes, self._owner = self._members.remotes, self._share.owner
            self._members.gather(self._share)
            for opening in [self._tell_all_so_far(host) for host in range(len(addresses))]:
                opening.result()
            self._members.keep_up()
            self.close = parts.pop_all().close

    # Nodes

    def start_nodes(self, specs: Sequence[NodeSpec]) -> dict[int, bytes]:
        with self._lock:
            starting = [
                self._ask(host, "start_nodes", own)
                for host, own in self._by_host(specs, lambda spec: [spec.node]).items()
            ]
            self._specs |= {spec.node: spec for spec in specs}
        try:
            return {node: key for started in starting for node, key in started.result().items()}
        except LostError:
            raise self._gone(specs[0].node) from None

    def machines(self) -> list[Machine]:
        members, counts = self._members, Counter(map(self._owner, list(self._specs)))
        return [
            Machine(
                remote.member.name,
                counts[host],
                remote.offset.error_us(now_us()) / 1000,
                members.states[host].problem,
                tuple(self._warnings(host)),
                max([us for (a, _), us in members.transit_us.items() if a == host], default=0)
                / 1000,
                remote.peer.sent_bytes if remote.peer else 0,
                remote.peer.received_bytes if remote.peer else 0,
            )
            for host, remote in enumerate(self._remotes)
        ]

    def absent_nodes(self) -> dict[int, str]:
        problems = {
            h: state.problem for h, state in enumerate(self._members.states) if state.problem
        }
        nodes = list(self._specs) if problems else []
        return {
            node: problems[self._owner(node)] for node in nodes if self._owner(node) in problems
        }

    def take_lost_nodes(self) -> list[int]:
        lost = [node for keys in list(self._rejoined.values()) for node in keys]
        for host, remote in enumerate(self._remotes):
            if remote.has_lost_agent:
                remote.has_lost_agent = False
                lost += self._answer(host, [], "take_lost_nodes")
        return lost

    def restart_nodes(self, specs: Sequence[NodeSpec]) -> dict[int, bytes]:
        keys: dict[int, bytes] = {}
        for host, own in self._by_host(specs, lambda spec: [spec.node]).items():
            if host in self._rejoined:
                keys |= self._rejoined.pop(host)
                if not self._remotes[host].is_lost:
                    self._members.admit(host)
            else:
                keys |= self._answer(host, {}, "restart_nodes", own)
        return keys

    def watch(self, node: int) -> None:
        with self._lock:
            self._watched.add(node)
            self._tell_each("watch", node)
        self._answers("check")  # they obey in order, and the node's program must not be first

    def sniff_only(self, satellites: set[int]) -> None:
        with self._lock:
            if satellites != self._sniffed:
                self._sniffed = satellites
                self._tell_each("sniff_only", satellites)

    def add_names(self, lines: str) -> None:
        with self._lock:
            self._names += lines
            self._tell_each("add_names", lines)

    def send(self, commands: Sequence[NodeCommand]) -> None:
        for host, own in self._by_host(commands, lambda command: [command.node]).items():
            self._tell(host, "send", own)

    def sync(self, nodes: set[int], patience_s: float) -> None:
        """With every host, so that their routes and links are in place too."""
        own = self._by_host(nodes, lambda node: [node])
        self._results([self._ask(h, "sync", set(own[h]), patience_s) for h in self._hosts()])
        for remote in self._remotes:
            remote.await_reports()

    # Links and routes

    def set_links(self, links: Sequence[Link]) -> None:
        with self._lock:
            links = [*map(self._with_tunnel, links)]
            self._links.update((link.ends, link) for link in links)
            for host, own in self._by_host(links, lambda link: link.ends).items():
                self._tell(host, "set_links", own)

    def remove_link(self, ends: Pair) -> None:
        with self._lock:
            del self._links[ends]
            for host in set(map(self._owner, ends)):
                self._tell(host, "remove_link", ends)

    def start_trace(self, zero_us: int) -> None:
        self._trace_zero_us = zero_us
        self._tell_each("start_trace", zero_us)

    def install(self, name: str, rules: Sequence[Rule]) -> None:
        own = defaultdict(list)
        for rule in rules:  # all must hold back what goes to a tap
            is_for_all = isinstance(rule, Bounce | Intercept)
            for host in range(len(self._remotes)) if is_for_all else [self._owner(rule.node)]:
                own[host].append(rule)
        self._installed[name] = set(own)
        for host, its_rules in own.items():
            self._tell(host, "install", name, its_rules)

    def uninstall(self, name: str) -> None:
        for host in self._installed.pop(name, ()):
            self._tell(host, "uninstall", name)

    def ifindex(self, node: int, neighbour: int) -> int:
        return self._answer(self._owner(node), 0, "ifindex", node, neighbour)

    def is_queueing(self, path: tuple[int, ...]) -> bool:
        links = (self._links.get(pair(*hop)) for hop in pairwise(path))
        is_limited = any(c.quality.bandwidth_mbps for link in links if link for c in link.channels)
        return is_limited and any(self._answers("is_queueing", path))

    def lateness_ms(self, path: tuple[int, ...]) -> float:
        return float(sum(self._answers("lateness_ms", path)))

    def routes(self, node: int) -> list[tuple[str, int]]:
        return list(self._of_node(node, "routes", node))

    def link_traffic(self, node: int, neighbour: int) -> LinkTraffic:
        there, back = (
            self._of_node(a, "link_traffic", a, b)
            for a, b in ((node, neighbour), (neighbour, node))
        )
        return LinkTraffic(*there[:2], *back[:2])

    def delivered_packets(self, node: int) -> int:
        return self._answer(self._owner(node), 0, "delivered_packets", node)

    # Commands and daemons

    def command_prefix(self, node: int) -> list[str]:
        return self._prefix(node, "command_prefix")

    def program_prefix(self, node: int) -> list[str]:
        return self._prefix(node, "program_prefix")

    def python_prefix(self, node: int) -> list[str]:
        return self._prefix(node, "python_prefix")

    def config_path(self, node: int) -> str:
        return self._answer(self._owner(node), "", "config_path", node)

    def write_config(self, node: int, text: str) -> None:
        self._answer(self._owner(node), None, "write_config", node, text)

    def take_route_changes(self) -> list[RouteChange]:
        return [change for changes in self._answers("take_route_changes") for change in changes]

    # Health

    def check(self) -> None:
        self._tell_each("check")

    def health(self, nodes: set[int]) -> HostHealth:
        own = self._by_host(nodes, lambda node: [node])
        parts = self._results([self._ask(h, "health", set(own[h])) for h in self._hosts()])
        drops = {key: sum(part.drops[key] for part in parts) for key in _DROPS}
        links = {key: sum(part.links[key] for part in parts) for key in _LINK_COUNTS}
        links["overloaded_s"] = max((part.links["overloaded_s"] for part in parts), default=0)
        late_ms = sum(part.links["mean_lateness_ms"] * part.links["crossings"] for part in parts)
        links["mean_lateness_ms"] = late_ms / max(links["crossings"], 1)
        return HostHealth(drops, links, {n: w for part in parts for n, w in part.work.items()})

    def _warnings(self, host: int) -> Iterable[str]:
        state, name = self._members.states[host], self._remotes[host].member.name
        if state.outages:
            yield state.problem or f"{state.last_problem}, {state.outages} times; it is back"
        for (a, b), delay_us in list(self._shortest_us.items()):
            if a == host and delay_us < (transit_us := self._members.transit_us[a, b]):
                yield (
                    f"a link of {delay_us / 1000:.2f} ms joins {name} to"
                    f" {self._remotes[b].member.name}, which is {transit_us / 1000:.2f} ms away:"
                    " its packets are late"
                )

    def _with_tunnel(self, link: Link) -> Link:
        hosts = pair(*map(self._owner, link.ends))
        if hosts[0] == hosts[1]:
            return link
        self._shortest_us[hosts] = min(link.delay_us, self._shortest_us.get(hosts, link.delay_us))
        known = self._links.get(link.ends)
        return link._replace(
            tunnel_id=known.tunnel_id if known else next(self._tunnel_ids) % _TUNNEL_IDS + 1
        )

    def _tell_all_so_far(self, host: int) -> Future[Any]:
        """Returns its nodes' public keys."""
        remote = self._remotes[host]
        with self._lock:
            remote.tell("open", self._settings._replace(share=self._share._replace(host=host)))
            remote.tell("set_clock", remote.offset.applied_us)
            remote.tell("add_names", self._names)
            remote.tell(
                "set_links", self._by_host(self._links.values(), lambda link: link.ends)[host]
            )
            started = remote.ask(
                "start_nodes", self._by_host(self._specs.values(), lambda s: [s.node])[host]
            )
            for node in self._watched:
                remote.tell("watch", node)
            remote.tell("sniff_only", self._sniffed)
            if self._trace_zero_us is not None:
                remote.tell("start_trace", self._trace_zero_us)
            assert remote.peer
            self._peers[host] = remote.peer
        return started

    def _rejoin(self, host: int) -> None:
        self._rejoined[host] = self._tell_all_so_far(host).result()
        self._events.on_agent_lost()

    def _by_host(
        self, items: Iterable[_Item], nodes_of: Callable[[_Item], Iterable[int]]
    ) -> defaultdict[int, list[_Item]]:
        own = defaultdict(list)
        for item in items:
            for host in set(map(self._owner, nodes_of(item))):
                own[host].append(item)
        return own

    def _hosts(self) -> list[int]:
        """Those that answer at once: not one that is lost, or busy starting its nodes again."""
        return [host for host, state in enumerate(self._members.states) if not state.is_lost]

    def _tell(self, host: int, name: str, *arguments: object) -> None:
        self._peers[host].tell(name, *arguments)

    def _tell_each(self, name: str, *arguments: object) -> None:
        for peer in list(self._peers.values()):
            peer.tell(name, *arguments)

    def _ask(self, host: int, name: str, *arguments: object) -> Future[Any]:
        return self._peers[host].ask(name, *arguments)

    def _results(self, answers: list[Future[Any]]) -> list[Any]:
        return [
            answer.result() for answer in answers if not isinstance(answer.exception(), LostError)
        ]

    def _answers(self, name: str, *arguments: object) -> list[Any]:
        return self._results([self._ask(host, name, *arguments) for host in self._hosts()])

    def _answer(self, host: int, if_lost: _Item, name: str, *arguments: object) -> _Item:
        if host in self._hosts():
            with suppress(LostError):
                answer: _Item = self._ask(host, name, *arguments).result()
                return answer
        return if_lost

    def _of_node(self, node: int, name: str, *arguments: object) -> Any:
        answer: Any = self._answer(self._owner(node), None, name, *arguments)
        if answer is None:
            raise self._gone(node)
        return answer

    def _prefix(self, node: int, name: str) -> list[str]:
        worker = self._share.addresses[self._owner(node)], str(self._engine.port)
        stand_in = sys.executable, "-I", "-S", remote_command.__file__, self._engine.key_path
        return [*stand_in, *worker, *self._of_node(node, name, node)]

    def _gone(self, node: int) -> StarVeriError:
        problems = [state.problem for state in self._members.states if state.is_lost]
        return StarVeriError(f"node {node} cannot be reached, as {', '.join(map(str, problems))}.")
