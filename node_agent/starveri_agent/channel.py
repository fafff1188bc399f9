"""The control channel between the controller and an agent: batches of messages, in MessagePack."""

import os
import socket
import struct
from typing import Any, Generic, TypeVar

from msgspec import msgpack

from starveri_agent.messages import Message

# Abstract, so it exists only inside the node's network namespace and leaves no file.
AGENT_SOCKET = "\0starveri-agent"

_LENGTH_BYTES = 4
_CREDENTIALS = struct.Struct("iII")
_Sent = TypeVar("_Sent", bound=Message)
_Received = TypeVar("_Received", bound=Message)


def is_own_user(connection: socket.socket) -> bool:
    peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return bool(_CREDENTIALS.unpack(peer)[1] == os.geteuid())


class Channel(Generic[_Sent, _Received]):
    """Never blocks: a peer that has stalled must not stall its other side."""

    def __init__(self, connection: socket.socket, received_type: Any) -> None:
        connection.setblocking(False)
        self.connection = connection
        self._decoder = msgpack.Decoder(list[received_type])
        self._unread, self._unsent = bytearray(), bytearray()
        self._queued: list[_Sent] = []

    def queue(self, message: _Sent) -> None:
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
            batch = msgpack.encode(self._queued)
            self._unsent += len(batch).to_bytes(_LENGTH_BYTES) + batch
            self._queued = []
        try:
            while self._unsent:
                del self._unsent[: self.connection.send(self._unsent, socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            pass

    def receive(self) -> list[_Received]:
        """The whole messages that have arrived. Raises OSError once the peer has gone."""
        try:
            data = self.connection.recv(1 << 17)
        except BlockingIOError:
            return []
        if not data:
            raise ConnectionResetError("the peer closed the control channel")
        unread, messages = self._unread, []
        unread += data
        while len(unread) >= (end := _LENGTH_BYTES + int.from_bytes(unread[:_LENGTH_BYTES])):
            messages += self._decoder.decode(unread[_LENGTH_BYTES:end])
            del unread[:end]
        return messages
