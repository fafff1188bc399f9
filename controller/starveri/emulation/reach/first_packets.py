"""A program's packet for a new destination waits here while a way is made, or is turned back."""

import threading
from collections import deque
from collections.abc import Callable
from queue import SimpleQueue

from starveri.emulation.host.interface import Host
from starveri_agent.messages import RefusalReport, SendPacket, SendUnreachable
from starveri_agent.protocol import ipv4, ipv6
from starveri_agent.protocol.addresses import node_address

NO_ROUTE = "no-route"
_MOST_WAITING = 1024


class FirstPackets:
    """It has a thread, since a place's node may have to be started."""

    def __init__(
        self,
        host: Host,
        make_way: Callable[[int, int, bool], bool],
        on_refused: Callable[[RefusalReport], None],
        on_failure: Callable[[Exception], None],
    ) -> None:
        """`make_way` is given the two nodes, and whether the packet carries IPv4."""
        self._host, self._make_way = host, make_way
        self._on_refused, self._on_failure = on_refused, on_failure
        self._waiting: SimpleQueue[RefusalReport | None] = SimpleQueue()
        self._resent: deque[int] = deque(maxlen=_MOST_WAITING)
        self._is_ending = False
        self._thread = threading.Thread(target=self._serve, name="first packets", daemon=True)

    def start(self) -> None:
        """Until then packets wait: routing daemons send some before the network is up."""
        self._thread.start()

    def put(self, report: RefusalReport) -> None:
        if self._waiting.qsize() < _MOST_WAITING:
            self._waiting.put(report)
        else:
            self._on_refused(report)

    def close(self) -> None:
        self._is_ending = True
        self._waiting.put(None)
        if self._thread.is_alive():
            self._thread.join()

    def _serve(self) -> None:
        try:
            while (report := self._waiting.get()) and not self._is_ending:
                self._answer(report)
        except Exception as error:
            if not self._is_ending:
                self._on_failure(error)

    def _answer(self, report: RefusalReport) -> None:
        src, dst, packet = report.node, report.dst, report.packet
        is_ipv4 = packet[ipv6.NEXT_HEADER_AT] == ipv4.NEXT_HEADER
        if hash(packet) in self._resent:  # its way did not hold, and it must not go round for ever
            self._resent.remove(hash(packet))
        elif packet[ipv6.DESTINATION] == node_address(dst) and self._make_way(src, dst, is_ipv4):
            self._resent.append(hash(packet))
            self._host.send([SendPacket(src, packet)])
            return
        self._host.send([SendUnreachable(src, packet)])
        report.reason = NO_ROUTE
        self._on_refused(report)
