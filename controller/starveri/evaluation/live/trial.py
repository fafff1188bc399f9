"""One start of the live network, and the state of the host while it ran."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from starveri.emulation.telemetry.results import PingResult
from starveri.emulation.testbed import Testbed
from starveri.emulation.traffic.ping import Ping
from starveri.errors import StarVeriError

Record = dict[str, Any]

_PATIENCE_S = 120


@dataclass(frozen=True)
class Trial:
    name: str
    settings: str  # with the name, all that the result depends on
    run: Callable[[], Record]

    @property
    def identity(self) -> str:
        return f"{self.name}: {self.settings}"


def host_state(net: Testbed) -> Record:
    return {
        "warnings": net.health()["warnings"],
        "load_average": os.getloadavg()[0],
        "absorb_processing": net.facts()["absorb_processing"],
    }


def finish(pings: Sequence[Ping], poll_s: float = 0.2) -> list[list[PingResult]]:
    """Each ping's results. Polling takes processor time from the network, so it is rare."""
    results: list[list[PingResult]] = [[] for _ in pings]
    deadline_s = time.monotonic() + _PATIENCE_S
    while not all(ping.is_done for ping in pings):
        if time.monotonic() > deadline_s:
            raise StarVeriError(f"ping did not end in {_PATIENCE_S} s. Try on an idle host.")
        time.sleep(poll_s)
        for ping, found in zip(pings, results, strict=True):
            if not ping.is_done:
                found += ping.poll()
    return results
