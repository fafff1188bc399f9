"""A live network's frames. The network's own threads only leave a note here; a page pays."""

import secrets
import threading
from collections import deque
from itertools import count
from typing import NamedTuple

from starveri.emulation.scheduling.scheduler import LiveStep
from starveri.emulation.telemetry.results import PingResult
from starveri.emulation.testbed import Testbed
from starveri.report.legs import each_time_ms
from starveri.report.map import records
from starveri.report.map.sky import Sky
from starveri.report.map.world import Record, compact_json

_KEPT_PINGS = 1000
_PATIENCE_S = 2.0  # a longer step gets further frames, or an attack would show only at its end


class Seen(NamedTuple):
    """What a page has already. Each frame tells it what to say next time."""

    frame: int = -1
    ping: int = -1
    sky: int | None = None


class LiveFeed:
    def __init__(self, net: Testbed, sky: Sky) -> None:
        self._net, self._sky = net, sky
        self._run = secrets.token_hex(4)  # tells a page that another network took the port
        self._timeline = records.Timeline(net.scenario.step_s)
        self._pings: deque[tuple[int, float, PingResult]] = deque(maxlen=_KEPT_PINGS)
        self._ping_numbers = count()
        self._news = threading.Condition()
        self._number = 0
        self._building = threading.Lock()
        self._frame = (-1, "")
        self._keys: tuple[int | None, str] = (None, "")
        with net.network.lock:
            self._note_step(net.network.current_step)
            net.step_listeners.append(self._note_step)
        net.ping_listeners.append(self._note_ping)

    def close(self) -> None:
        with self._net.network.lock:
            self._net.step_listeners.remove(self._note_step)
        self._net.ping_listeners.remove(self._note_ping)

    def next_frame(self, seen: Seen) -> str:
        """Waits for a step that the page lacks. So work falls just after the clock's own."""
        with self._news:
            if not self._news.wait_for(lambda: self._number != seen.frame, _PATIENCE_S):
                self._number += 1
                self._news.notify_all()
            number, (step, at_s) = self._number, self._latest
            pings = [entry for entry in self._pings if entry[0] > seen.ping]
        self._net.network.check()
        time_s = step.snapshot.time_s
        with self._building:
            if self._frame[0] < number:
                self._frame = number, compact_json(self._step_record(step, at_s))
            frame, (sky, keys) = self._frame[1], self._keys_at(time_s)
        clock = self._net.network.clock
        envelope = {
            "run": self._run,
            "seen": Seen(number, pings[-1][0] if pings else seen.ping, sky)._asdict(),
            "age_s": (clock.now_us() - clock.start_us(step.index)) / 1e6,
            "pings": [records.ping_record(vars(ping), at_s) for _, at_s, ping in pings],
        }
        keys = "null" if sky == seen.sky else keys
        return f'{compact_json(envelope)[:-1]},"step":{frame},"sky":{keys}}}'

    def _note_step(self, step: LiveStep) -> None:
        with self._news:
            self._latest = step, self._timeline.step_at_s(step.snapshot.time_s)
            self._number += 1
            self._news.notify_all()

    def _note_ping(self, ping: PingResult) -> None:
        with self._news:
            at_s = self._timeline.packet_at_s(ping.time_s)
            self._pings.append((next(self._ping_numbers), at_s, ping))

    def _keys_at(self, time_s: float) -> tuple[int | None, str]:
        first = int(time_s // self._sky.gap_s)
        if self._keys[0] != first:
            last_s = time_s + self._sky.gap_s + self._net.scenario.step_s
            times_s = self._sky.times_around(time_s, last_s)
            self._keys = first, compact_json(self._sky.keys(times_s))
        return self._keys

    def _step_record(self, step: LiveStep, at_s: float) -> Record:
        net = self._net
        current = net.network.current_step  # an attack or a failure replaces the one noted
        step = current if current.index == step.index else step
        return {
            **records.step_record(net.step_state(step), at_s),
            **records.network_record(step.snapshot, net.scenario),
            "places": records.places_record(list(net.network.nodes.of_place)),
            "packets": self._last_packets(at_s, step.snapshot.time_s),
        }

    def _last_packets(self, at_s: float, time_s: float) -> list[Record]:
        """Each direction's latest verdict, on any traffic. Pings are only a part of it."""
        network = self._net.network
        with network.ledger.lock:
            verdicts = list(network.ledger.recent)
        latest = {(verdict.src, verdict.dst): verdict for verdict in verdicts}
        names: dict[int | None, str] = {n: p.name for n, p in list(network.nodes.places.items())}
        return [
            {
                "src": names[src],
                "dst": names[dst],
                "at_s": round(at_s + v.time_s - time_s, 3),
                "verdict": v.outcome,
                "stopped_at": None if v.outcome == "accepted" else network.nodes.name_of(v.node),
                **dict(zip(("legs_ms", "limits_ms"), each_time_ms(vars(v)), strict=True)),
            }
            for (src, dst), v in latest.items()
            # One from the future is of the last lap.
            if src in names and dst in names and v.time_s < time_s + self._net.scenario.step_s
        ]
