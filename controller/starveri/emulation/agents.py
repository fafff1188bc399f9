"""The controller's end of every agent's control channel, and the directory of public keys."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

from starveri.emulation.kernel.stack import Stack
from starveri.emulation.listener import Listener
from starveri.emulation.runtimes.runtime import Runtime
from starveri.errors import StarVeriError
from starveri_agent.channel import Channel, Message

_START_PATIENCE_S = 120
# An agent that leaves this much unread has hung, and is treated as lost.
_MAX_BACKLOG_BYTES = 16 << 20


class Work(NamedTuple):
    """What a node's agent has done with packets other than probes."""

    packets: int
    busy_ns: int
    unsent: int


@dataclass(eq=False)
class _Agent:
    channel: Channel
    nodes: list[int] = field(default_factory=list)
    answered: int = 0
    unreported: int = 0
    is_lost: bool = False
    last_words: str = ""


class Agents:
    def __init__(self, runtime: Runtime, listener: Listener) -> None:
        self.on_report: Callable[[Message], None] = lambda report: None
        self.on_loss: Callable[[], None] = lambda: None
        self.work: dict[int, Work] = {}
        self._runtime, self._listener = runtime, listener
        self._changed = threading.Condition(listener.lock)
        self._agents: list[_Agent] = []
        self._of_node: dict[int, _Agent] = {}
        self._public_keys: dict[int, str] = {}
        self._unflushed: set[_Agent] = set()
        self._tokens = count(1)

    def enlist(self, node: int, stack: Stack) -> None:
        """Have an agent serve the node, under a new identity."""
        shared = self._runtime.shares_agent
        agent = self._agents[0] if shared and self._agents else self._connect(node, stack)
        with self._changed:
            agent.nodes.append(node)
            self._of_node[node] = agent
            self._public_keys.pop(node, None)
            self.tell(node, "host", stack.path if shared else None)
            self.flush()

    def await_identities(self, nodes: Iterable[int]) -> None:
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
                    self.flush()
                    self._changed.wait(0.05)

    def introduce(self, a: int, b: int) -> None:
        self.tell(a, "peer", b, self._public_keys[b])
        self.tell(b, "peer", a, self._public_keys[a])

    def tell(self, node: int, kind: str, *arguments: Any) -> None:
        """Queue a command, which `flush` sends."""
        with self._changed:
            agent = self._of_node[node]
            if not agent.is_lost:
                agent.channel.queue([kind, node, *arguments])
                self._unflushed.add(agent)

    def flush(self) -> None:
        with self._changed:
            for agent in list(self._unflushed):
                try:
                    agent.channel.flush()
                except OSError:
                    self._lose(agent)
                if agent.channel.backlog_bytes > _MAX_BACKLOG_BYTES:
                    self._lose(agent)
                if agent.is_lost or not agent.channel.has_backlog:
                    self._unflushed.discard(agent)

    def confirm(self, nodes: Iterable[int], patience_s: float) -> bool:
        """Wait until those nodes' agents have obeyed and reported everything so far."""
        token, deadline_s = next(self._tokens), time.monotonic() + patience_s
        with self._changed:
            asked = {self._of_node[node] for node in nodes}
            for agent in asked:
                self.tell(agent.nodes[0], "tally", token)
            while any(agent.answered < token and not agent.is_lost for agent in asked):
                if time.monotonic() > deadline_s:
                    return False
                self.flush()
                self._changed.wait(0.01)
        return True

    def take_lost(self) -> list[int]:
        """The nodes whose agent has gone since the last call."""
        with self._changed:
            lost = [agent for agent in self._agents if agent.is_lost]
            self._agents = [agent for agent in self._agents if not agent.is_lost]
        return [node for agent in lost for node in agent.nodes]

    @property
    def unreported(self) -> int:
        return sum(agent.unreported for agent in self._agents)

    def close(self) -> None:
        self.on_loss = lambda: None
        with self._changed:
            for agent in self._agents:
                self._lose(agent)

    def _connect(self, node: int, stack: Stack) -> _Agent:
        agent = _Agent(Channel(self._runtime.connect_agent(node, stack)))
        with self._changed:
            self._agents.append(agent)
            self._listener.watch(agent.channel.connection.fileno(), lambda: self._read(agent))
        return agent

    def _read(self, agent: _Agent) -> None:
        try:
            messages = agent.channel.receive()
        except OSError:
            self._lose(agent)
            return
        for message in messages:
            if message[0] == "identity":
                self._public_keys[message[1]] = message[2]
            elif message[0] == "unable":
                agent.last_words = f" ({message[2]})"
                self._lose(agent)
            elif message[0] == "tally":
                agent.answered, work, agent.unreported = message[2:]
                self.work.update({node: Work(*figures) for node, *figures in work})
            else:
                self.on_report(message)
        self._changed.notify_all()

    def _lose(self, agent: _Agent) -> None:
        if not agent.is_lost:
            agent.is_lost = True
            self._listener.forget(agent.channel.connection.fileno())
            agent.channel.connection.close()
            self._changed.notify_all()
            self.on_loss()
