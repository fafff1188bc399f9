"""Commands for the agents, which go in batches, and the directory of their public keys."""

from collections import Counter

from starveri.emulation.host.interface import Host, Pair, pair
from starveri_agent.messages import ForgetKey, LearnKey, NodeCommand


class Outbox:
    def __init__(self, host: Host) -> None:
        self.public_keys: dict[int, bytes] = {}
        self._host = host
        self._commands: list[NodeCommand] = []
        self._introductions: Counter[Pair] = Counter()

    def put(self, command: NodeCommand) -> None:
        self._commands.append(command)

    def introduce(self, a: int, b: int) -> None:
        self._introductions[pair(a, b)] += 1
        self._commands += LearnKey(a, b, self.public_keys[b]), LearnKey(b, a, self.public_keys[a])

    def part(self, a: int, b: int) -> None:
        """Undo one `introduce`. After the last, the two forget each other's keys."""
        self._introductions[ends := pair(a, b)] -= 1
        if not self._introductions[ends]:
            del self._introductions[ends]
            self._commands += ForgetKey(a, b), ForgetKey(b, a)

    def flush(self) -> None:
        commands, self._commands = self._commands, []
        self._host.send(commands)

    def sync(self, nodes: set[int], patience_s: float) -> None:
        """Flush, and wait until those nodes have obeyed."""
        self.flush()
        self._host.sync(nodes, patience_s)
