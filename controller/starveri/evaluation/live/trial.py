"""One start of the live network, and the state of the host while it ran."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from starveri.emulation.testbed import Testbed

Record = dict[str, Any]

PING_PATIENCE_S = 120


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
