"""Module paths and names that a release offered and that have since changed. They stay valid."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import FunctionType, ModuleType
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

MODULES = {
    "starveri.emulation.journal": "starveri.emulation.telemetry.results_file",
    "starveri.evaluation.crossing_pairs": "starveri.evaluation.workloads",
    "starveri.evaluation.simulator": "starveri.simulation.simulator",
    "starveri.planning.nlrp": "starveri.planning.drsa.nlrp",
}
ATTRIBUTES: dict[str, dict[str, str]] = {
    "starveri.emulation.journal": {"Journal": "ResultsFile", "read_journal": "read_results"},
    "Route": {"stops": "leg_ends"},
    "Choice": {"stops": "checkpoints"},
    "Step": {"ways": "access", "relay_on_the_way": "relay_on_path"},
}


def with_released_names(cls: _Class) -> _Class:
    """Gives a class the old names of its attributes, as `ATTRIBUTES` lists them."""
    for old, new in ATTRIBUTES[cls.__name__].items():
        member = vars(cls).get(new)
        setattr(cls, old, member if isinstance(member, FunctionType) else property(attrgetter(new)))
    return cls


class _MovedModules:
    """Imports an old path as the very module that is now elsewhere."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = sys.modules[module.__name__] = import_module(MODULES[module.__name__])
        for old, new in ATTRIBUTES.get(module.__name__, {}).items():
            setattr(moved, old, getattr(moved, new))


def install() -> None:
    sys.meta_path.append(_MovedModules())
