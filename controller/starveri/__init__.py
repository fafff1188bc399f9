"""StarVeri: plan paths around risk areas, and prove of each packet that it kept to them.

The names here are the public API. Each is imported on first use, so that the command starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from starveri import aliases

if TYPE_CHECKING:
    from starveri.api import plan, snapshot
    from starveri.constellation.constellation import Constellation
    from starveri.constellation.snapshot import Snapshot
    from starveri.emulation.attacks.sabotage import (
        Attack,
        NotApplicableError,
        Reroute,
        Sabotage,
        Tap,
    )
    from starveri.emulation.telemetry.results import PingResult
    from starveri.emulation.testbed import Testbed
    from starveri.errors import InputError, StarVeriError
    from starveri.planning.choice import Choice, Refusal
    from starveri.planning.detours import Detour, cheapest_detour
    from starveri.planning.drsa.planner import DrsaPlanner
    from starveri.planning.optimal.planner import OptimalPlanner
    from starveri.planning.plan import Plan, Segment
    from starveri.planning.planner import Planner
    from starveri.planning.step import Step
    from starveri.scenario.loading import load_scenario
    from starveri.scenario.model import Flow, Outage, Place, Scenario
    from starveri.simulation.simulator import Simulation, simulate

__all__ = [
    "Attack",
    "Choice",
    "Constellation",
    "Detour",
    "DrsaPlanner",
    "Flow",
    "InputError",
    "NotApplicableError",
    "OptimalPlanner",
    "Outage",
    "PingResult",
    "Place",
    "Plan",
    "Planner",
    "Refusal",
    "Reroute",
    "Sabotage",
    "Scenario",
    "Segment",
    "Simulation",
    "Snapshot",
    "StarVeriError",
    "Step",
    "Tap",
    "Testbed",
    "cheapest_detour",
    "load_scenario",
    "plan",
    "simulate",
    "snapshot",
]

_NAMES_BY_MODULE = {
    "api": ("plan", "snapshot"),
    "constellation.constellation": ("Constellation",),
    "constellation.snapshot": ("Snapshot",),
    "emulation.attacks.sabotage": ("Attack", "NotApplicableError", "Reroute", "Sabotage", "Tap"),
    "emulation.telemetry.results": ("PingResult",),
    "emulation.testbed": ("Testbed",),
    "errors": ("InputError", "StarVeriError"),
    "simulation.simulator": ("Simulation", "simulate"),
    "planning.choice": ("Choice", "Refusal"),
    "planning.detours": ("Detour", "cheapest_detour"),
    "planning.drsa.planner": ("DrsaPlanner",),
    "planning.optimal.planner": ("OptimalPlanner",),
    "planning.plan": ("Plan", "Segment"),
    "planning.planner": ("Planner",),
    "planning.step": ("Step",),
    "scenario.loading": ("load_scenario",),
    "scenario.model": ("Flow", "Outage", "Place", "Scenario"),
}

aliases.install()

if not TYPE_CHECKING:  # a type checker would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
