"""The controller's end of the control channel to each of this machine's agents."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count

from starveri.emulation import processes
from starveri.emulation.host.interface import HostEvents
from starveri.emulation.host.kernel.stack import Stack
from starveri.emulation.host.links.backend import LATENESS_MEMORY_S
from starveri.emulation.host.poller import Poller
from starveri.emulation.host.runtimes.runtime import Runtime
from starveri.errors import StarVeriError
from starveri_agent.channel import Channel
from starveri_agent.messages import (
    Answer,
    Behind,
    CannotServe,
    Command,
    Serve,
    Serving,
    Sync,
    Synced,
    Work,
)

_START_PATIENCE_S = 120
_KEPT_DELAYS = 64
_SERVED_AT_ONCE = 32  # waking a shared agent for each node would slow the start
# An agent that leaves this much unread has hung, and is treated as lost.
_MAX_BACKLOG_BYTES = 16 << 20


@dataclass(eq=False)
class _Agent:
    channel: Channel[Command, Answer]
    nodes: list[int] = field(default_factory=list)
    answered: int = 0
    unreported: int = 0
    is_lost: bool = False
    last_words: str = ""


class Agents:
    def __init__(
        self, runtime: Runtime, poller: Poller, events: HostEvents, is_compiled: bool
    ) -> None:
        self._is_compiled = is_compiled
        self.work: dict[int, Work] = {}
        self._runtime, self._poller, self._events = runtime, poller, events
        self._changed = threading.Condition(poller.lock)
        self._agents: list[_Agent] = []
        self._of_node: dict[int, _Agent] = {}
        self._public_keys: dict[int, bytes] = {}
        self._unflushed: set[_Agent] = set()
        self._tokens = count(1)
        self._behind: defaultdict[int, deque[tuple[float, Behind]]] = defaultdict(
            lambda: deque(maxlen=_KEPT_DELAYS)
        )

    def serve(self, node: int, stack: Stack, carries_ipv4: bool) -> None:
        """Have an agent serve the node, under a new identity."""
        shared = self._runtime.shares_agent
        agent = self._agents[0] if shared and self._agents else self._connect(node, stack)
        with self._changed:
            agent.nodes.append(node)
            self._of_node[node] = agent
            self._public_keys.pop(node, None)
            path = stack.path if shared else None
            self._queue([Serve(node, path, self._is_compiled, carries_ipv4)])
            if len(agent.nodes) % _SERVED_AT_ONCE == 1:  # `await_public_keys` sends the rest
                self.send()

    def await_public_keys(self, nodes: list[int]) -> dict[int, bytes]:
        deadline_s = time.monotonic() + _START_PATIENCE_S
        with self._changed:
            for node in nodes:
                while node not in self._public_keys:
                    agent = self._of_node[node]
                    if agent.is_lost or time.monotonic() > deadline_s:
                        raise StarVeriError(
                            f"the agent of node {node} did not start{agent.last_words}."
                            " Run `starveri doctor`."
                        )
                    self.send()
                    self._changed.wait(0.05)
        # Only now: starting is long work, which at that priority would hold other networks up.
        if nodes and self._runtime.shares_agent and not self._is_compiled:
            processes.raise_priority(self._runtime.agent_pid(nodes[0]))
        return {node: self._public_keys[node] for node in nodes}

    def send(self, commands: Iterable[Command] = ()) -> None:
        """Also sends on what agents had no room for earlier."""
        with self._changed:
            self._queue(commands)
            for agent in list(self._unflushed):
                try:
                    agent.channel.flush()
                except OSError:
                    self._lose(agent)
                if agent.channel.backlog_bytes > _MAX_BACKLOG_BYTES:
                    self._lose(agent)
                if agent.is_lost or not agent.channel.has_backlog:
                    self._unflushed.discard(agent)

    def sync(self, nodes: set[int], patience_s: float) -> None:
        token, deadline_s = next(self._tokens), time.monotonic() + patience_s
        with self._changed:
            asked = {self._of_node[node] for node in nodes}
            self.send(Sync(agent.nodes[0], token) for agent in asked)
            while time.monotonic() < deadline_s and any(
                agent.answered < token and not agent.is_lost for agent in asked
            ):
                self._changed.wait(0.01)
                self.send()

    def take_lost(self) -> list[int]:
        with self._changed:
            lost = [agent for agent in self._agents if agent.is_lost]
            self._agents = [agent for agent in self._agents if not agent.is_lost]
        return [node for agent in lost for node in agent.nodes]

    def lateness_ms(self, node: int, can_make_up: bool) -> float:
        """The longest that a packet has lately waited for the node's agent, at a leg's cost."""
        since_s = time.monotonic() - LATENESS_MEMORY_S
        recent = (each for at_s, each in [*self._behind.get(node, ())] if at_s > since_s)
        counted = (each.late_us for each in recent if not (can_make_up and each.is_backdated))
        return max(counted, default=0) / 1000

    @property
    def unreported(self) -> int:
        return sum(agent.unreported for agent in self._agents)

    def close(self) -> None:
        with self._changed:
            for agent in self._agents:
                self._lose(agent)

    def _queue(self, commands: Iterable[Command]) -> None:
        for command in commands:
            if not (agent := self._of_node[command.node]).is_lost:
                agent.channel.queue(command)
                self._unflushed.add(agent)

    def _connect(self, node: int, stack: Stack) -> _Agent:
        agent = _Agent(Channel(self._runtime.connect_agent(node, stack), Answer))
        with self._changed:
            self._agents.append(agent)
            self._poller.watch(agent.channel.connection.fileno(), lambda: self._read(agent))
        return agent

    def _read(self, agent: _Agent) -> None:
        try:
            messages = agent.channel.receive()
        except OSError:
            self._lose(agent)
            return
        for message in messages:
            match message:
                case Serving():
                    self._public_keys[message.node] = message.public_key
                case CannotServe():
                    agent.last_words = f" ({message.cause})"
                    self._lose(agent)
                case Synced():
                    agent.answered, agent.unreported = message.token, message.unreported
                    self.work.update(message.work)
                case Behind():
                    self._behind[message.node].append((time.monotonic(), message))
                case _:
                    self._events.on_report(message)
        self._changed.notify_all()

    def _lose(self, agent: _Agent) -> None:
        if not agent.is_lost:
            agent.is_lost = True
            self._poller.forget(agent.channel.connection.fileno())
            agent.channel.connection.close()
            self._changed.notify_all()
            self._events.on_agent_lost()
