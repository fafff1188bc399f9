"""Follows the routes that daemons put into their nodes' kernels."""

import select
import socket
import sys
import threading
from collections.abc import Iterator

from pyroute2.netlink import rtnl

from starveri.emulation.host.kernel import netlink
from starveri.emulation.host.kernel.stack import Stack
from starveri.errors import StarVeriError
from starveri_agent.constants import SO_RCVBUFFORCE

_BUFFER_BYTES = 16 << 20
_MAIN_TABLE, _UNICAST = 254, 1
_NO_DAEMONS = rtnl.rt_proto["kernel"], rtnl.rt_proto["static"]
_DST, _OIF, _MULTIPATH = 1, 4, 9


class RouteMonitor:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._epoll = select.epoll()
        self._listeners: dict[int, tuple[int, netlink.Netlink]] = {}  # by descriptor

    def follow(self, node: int, stack: Stack) -> None:
        """In place of any earlier node of that number."""
        with stack.entered():
            listener = netlink.Netlink(netlink.ROUTE, rtnl.RTMGRP_IPV6_ROUTE)
        listener.socket.setblocking(False)
        listener.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, _BUFFER_BYTES)
        with self._lock:
            for descriptor in [d for d, (other, _) in self._listeners.items() if other == node]:
                self._listeners.pop(descriptor)[1].close()
            self._listeners[listener.socket.fileno()] = node, listener
            self._epoll.register(listener.socket, select.EPOLLIN)

    def take(self) -> list[tuple[int, str, int | None]]:
        """Each change's node, prefix and interface index, which is None if it leads nowhere."""
        with self._lock:
            ready = [self._listeners[descriptor] for descriptor, _ in self._epoll.poll(0)]
            return [
                (node, *change) for node, listener in ready for change in _drain(node, listener)
            ]

    def close(self) -> None:
        self._epoll.close()
        for _, listener in self._listeners.values():
            listener.close()


def _drain(node: int, listener: netlink.Netlink) -> Iterator[tuple[str, int | None]]:
    try:
        while True:
            for kind, body in netlink.messages(listener.socket.recv(8192)):
                if body[4] == _MAIN_TABLE and body[5] not in _NO_DAEMONS:
                    yield _read(kind, body)
    except BlockingIOError:
        pass
    except OSError as error:
        raise StarVeriError(
            f"the routes of satellite {node} change too fast to follow ({error.strerror})."
        ) from None


def _read(kind: int, body: bytes) -> tuple[str, int | None]:
    found = dict(netlink.attributes(body[12:]))
    prefix = f"{socket.inet_ntop(socket.AF_INET6, found.get(_DST, bytes(16)))}/{body[1]}"
    if kind != rtnl.RTM_NEWROUTE or body[7] != _UNICAST:
        return prefix, None
    ifindex = found.get(_OIF) or found.get(_MULTIPATH, b"")[4:8]  # the first of several
    return prefix, int.from_bytes(ifindex, sys.byteorder)
