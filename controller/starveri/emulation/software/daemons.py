"""Runs a routing daemon on each satellite, keeps its costs true, and times its convergence."""

import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from starveri.constellation.snapshot import Snapshot
from starveri.emulation.host.interface import Host, Pair
from starveri.emulation.scheduling.session import LiveLeg
from starveri.emulation.software.configs import Configs
from starveri.emulation.software.convergence import Convergence, LearntRoutes, Wiring
from starveri.emulation.software.supervisor import Job, Supervisor
from starveri.errors import StarVeriError
from starveri.scenario.model import Routing

_WAVE = 100  # all at once, they would flood each other until their hellos were late
_POLL_S = 0.05
_QUIET_S = 1.2  # BIRD computes its routes once a second
_PATIENCE_S = 60
_KEPT_RECORDS = 100
_CHANGES_AT_ONCE = 5000
# The signal goes to the whole process group, in which only the daemon should take it.
# Hundreds compute their routes in the same instant, and must not make a step late.
_LAUNCH = "sh", "-c", 'trap "" HUP; exec nice -n 15 "$@"', "sh"


class _Event(NamedTuple):
    cause: str
    time_s: float
    began_s: float  # monotonic


class Daemons:
    def __init__(
        self,
        host: Host,
        supervisor: Supervisor,
        routing: Routing,
        first: Snapshot,
        margin_ms: float,
    ) -> None:
        self.records: deque[Convergence] = deque(maxlen=_KEPT_RECORDS)
        self.is_built_in = not routing.template and not routing.command
        self._host, self._supervisor = host, supervisor
        self._configs = Configs(routing, first, margin_ms)
        self._thin_legs: list[LiveLeg] = []
        self._count = len(first.position_km)
        self._learnt = LearntRoutes(self._count)
        self._jobs: dict[int, Job] = {}
        self._lock = threading.RLock()
        self._snapshot, self._wiring = first, Wiring(first.layout.link_ends[:0], frozenset())
        self._events: list[_Event] = []
        self._changed_s, self._is_unchecked = 0.0, False
        self._ending = threading.Event()
        self._thread: threading.Thread | None = None

    def converge(self, wiring: Wiring, say: Callable[[str], None]) -> None:
        """Start them, and return when they know the way everywhere."""
        began_s = time.monotonic()
        for first in range(0, self._count, _WAVE):
            started = min(first + _WAVE, self._count)
            self.start(range(first, started))
            self._wiring = Wiring(wiring.grid[(wiring.grid < started).all(axis=1)], frozenset())
            converged_s = self._await_wave()
            say(f"routing daemons have converged on {started} of {self._count} satellites")
        while time.monotonic() < min(self._changed_s + _QUIET_S, converged_s + _PATIENCE_S):
            time.sleep(_POLL_S)
            converged_s = self._changed_s if self._take_changes() else converged_s
        self.records.append(Convergence("start", self._snapshot.time_s, converged_s - began_s))

    def start(self, satellites: Iterable[int]) -> None:
        host = self._host
        for satellite in satellites:
            with self._lock:
                self._learnt.forget(satellite)
                command = self._configs.command(satellite, self._configure(satellite))
                if not self.is_built_in:  # it might talk across several links, and see time
                    host.watch(satellite)
                on_node = (host.command_prefix if self.is_built_in else host.program_prefix)(
                    satellite
                )
                line = [*_LAUNCH, *on_node, *command]
                self._jobs[satellite] = self._supervisor.start(
                    satellite, "the routing daemon", line, True
                )

    def keep_up(
        self, on_record: Callable[[Convergence], None], on_failure: Callable[[Exception], None]
    ) -> None:
        """From now on, in a thread of its own."""

        def serve() -> None:
            try:
                for record in list(self.records):
                    on_record(record)
                while not self._ending.wait(_POLL_S):
                    for record in self._poll():
                        on_record(record)
                for cause, time_s, _ in self._events:
                    on_record(Convergence(cause, time_s, None))
            except Exception as error:
                on_failure(error)

        self._thread = threading.Thread(target=serve, name="daemons", daemon=True)
        self._thread.start()

    def follow(
        self, snapshot: Snapshot, wiring: Wiring, time_s: float, thin_legs: list[LiveLeg]
    ) -> None:
        with self._lock:
            before, now = (set(map(tuple, w.grid.tolist())) for w in (self._wiring, wiring))
            has_happened = {
                "failure": before - now,
                "recovery": now - before,
                "handover": before <= now and self._wiring.ground - wiring.ground,
            }
            self._events += [
                _Event(c, time_s, time.monotonic()) for c, h in has_happened.items() if h
            ]
            self._is_unchecked |= any(has_happened.values())
            del self._events[_KEPT_RECORDS:]
            self._snapshot, self._wiring, self._thin_legs = snapshot, wiring, thin_legs

    def has_learnt(self, node: int, prefix: str) -> bool:
        with self._lock:
            return self._learnt.has(node, prefix)

    def gap(self) -> Pair | None:
        """A satellite and a node to which it has no working route yet."""
        with self._lock:
            return self._learnt.gap(self._wiring, self.is_built_in)

    def warnings(self) -> list[str]:
        with self._lock:
            return [
                f"the routing daemons have not converged since the {cause} at {time_s:.0f} s"
                for cause, time_s, began_s in self._events[:1]
                if time.monotonic() > began_s + _PATIENCE_S
            ]

    def close(self) -> None:
        self._ending.set()
        if self._thread:
            self._thread.join()

    def _configure(self, satellite: int) -> str:
        path = self._host.config_path(satellite)
        self._host.write_config(satellite, self._configs.text(satellite, path))
        return path

    def _take_changes(self) -> bool:
        changes = self._host.take_route_changes()  # which can take seconds, so a step must not wait
        for first in range(0, len(changes), _CHANGES_AT_ONCE):
            with self._lock:
                self._learnt.apply(changes[first : first + _CHANGES_AT_ONCE])
            self._changed_s = time.monotonic()
        return bool(changes)

    def _await_wave(self) -> float:
        """Returns the time at which it had converged."""
        deadline_s, gap = time.monotonic() + _PATIENCE_S * self._configs.hello_s, self.gap()
        while gap:
            time.sleep(_POLL_S)
            if self._take_changes():
                gap = self.gap()
            if failures := self._supervisor.failures():
                raise StarVeriError(failures[0])
            if gap and time.monotonic() > deadline_s:
                said = "".join(f"\n  {line}" for line in self._jobs[gap[0]].last_lines)
                raise StarVeriError(
                    f"the routing daemons did not converge: sat{gap[0]} has no route to"
                    f" sat{gap[1]}. Check [routing] and the links' loss.{said}"
                )
        return time.monotonic()

    def _poll(self) -> list[Convergence]:
        with self._lock:
            stale = self._configs.follow(self._snapshot, self._thin_legs)
        for satellite in stale:
            self._configure(satellite)
            self._jobs[satellite].send_signal(signal.SIGHUP)
        has_changed, now_s = self._take_changes(), time.monotonic()
        with self._lock:
            self._is_unchecked |= has_changed
            if not (self._events and self._is_unchecked):
                return []
            self._is_unchecked = False
            if self.gap():
                return []
            events, self._events = self._events, []
        records = [
            Convergence(cause, time_s, max(now_s - began_s, 0.0))
            for cause, time_s, began_s in events
        ]
        self.records += records
        return records
