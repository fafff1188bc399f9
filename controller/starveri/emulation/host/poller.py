"""A thread that calls a function whenever a descriptor can be read."""

import os
import select
import threading
from collections.abc import Callable


class Poller:
    """Callbacks run one at a time under `lock`. One that raises fails the network."""

    def __init__(self, name: str, on_failure: Callable[[Exception], None]) -> None:
        self.lock = threading.RLock()
        self._on_failure = on_failure
        self._callbacks: dict[int, Callable[[], None]] = {}
        self._epoll = select.epoll()
        self._stop = os.eventfd(0)
        self._epoll.register(self._stop, select.EPOLLIN)
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    def watch(self, descriptor: int, on_readable: Callable[[], None]) -> None:
        with self.lock:
            self._callbacks[descriptor] = on_readable
            self._epoll.register(descriptor, select.EPOLLIN)

    def forget(self, descriptor: int) -> None:
        """Once this returns, the callback is not running and the descriptor may be closed."""
        with self.lock:
            if self._callbacks.pop(descriptor, None):
                self._epoll.unregister(descriptor)

    def close(self) -> None:
        os.eventfd_write(self._stop, 1)
        self._thread.join()
        self._epoll.close()
        os.close(self._stop)

    def _serve(self) -> None:
        while True:
            for descriptor, _ in self._epoll.poll():
                if descriptor == self._stop:
                    return
                try:
                    with self.lock:
                        if on_readable := self._callbacks.get(descriptor):
                            on_readable()
                except Exception as error:
                    self._on_failure(error)
                    return
