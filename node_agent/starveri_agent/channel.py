"""The control channel between the controller and an agent: lines of JSON lists of messages.

No secret crosses it. Messages are lists too, led by their kind and the node that they concern.
"""

import json
import socket
from typing import Any

Message = list[Any]

# Abstract, so it exists only inside the node's network namespace and leaves no file.
AGENT_SOCKET = "\0starveri-agent"


class Channel:
    """Never blocks: a peer that has stalled must not stall its other side."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self.connection = connection
        self._unread = b""
        self._unsent = bytearray()
        self._queued: list[Message] = []

    def queue(self, message: Message) -> None:
        self._queued.append(message)

    @property
    def has_backlog(self) -> bool:
        return bool(self._queued or self._unsent)

    @property
    def backlog_bytes(self) -> int:
        return len(self._unsent)

    def flush(self) -> None:
        """Send as much as the peer has room for. Raises OSError once it has gone."""
        if self._queued:
            self._unsent += json.dumps(self._queued, separators=(",", ":")).encode() + b"\n"
            self._queued = []
        try:
            while self._unsent:
                del self._unsent[: self.connection.send(self._unsent, socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            pass

    def receive(self) -> list[Message]:
        """The whole messages that have arrived. Raises OSError once the peer has gone."""
        try:
            data = self.connection.recv(1 << 17)
        except BlockingIOError:
            return []
        if not data:
            raise ConnectionResetError("the peer closed the control channel")
        *lines, self._unread = (self._unread + data).split(b"\n")
        return [message for line in lines for message in json.loads(line)]
