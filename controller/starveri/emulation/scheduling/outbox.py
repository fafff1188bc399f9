"""Commands for the agents, which go in batches, and the directory of their public keys."""

from starveri.emulation.host.interface import Host
from starveri_agent.messages import LearnKey, NodeCommand


class Outbox:
    def __init__(self, host: Host) -> None:
        self.public_keys: dict[int, bytes] = {}
        self._host = host
        self._commands: list[NodeCommand] = []

    def put(self, command: NodeCommand) -> None:
        self._commands.append(command)

    def introduce(self, a: int, b: int) -> None:
        self._commands += LearnKey(a, b, self.public_keys[b]), LearnKey(b, a, self.public_keys[a])

    def flush(self) -> None:
        commands, self._commands = self._commands, []
        self._host.send(commands)

    def sync(self, nodes: set[int], patience_s: float) -> None:
        """Flush, and wait until those nodes have obeyed."""
        self.flush()
        self._host.sync(nodes, patience_s)
