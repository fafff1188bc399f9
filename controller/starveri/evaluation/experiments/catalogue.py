"""The experiments, in the report's order."""

from collections.abc import Sequence

from starveri.errors import InputError
from starveri.evaluation.experiment import Experiment
from starveri.evaluation.experiments import (
    accuracy,
    changes,
    crossing,
    distance,
    flows,
    inflation,
    neighbours,
    overhead,
    probing,
    schemes,
    sensitivity,
    thresholds,
    verification,
)

EXPERIMENTS = (
    distance.EXPERIMENT,
    accuracy.EXPERIMENT,
    inflation.EXPERIMENT,
    crossing.CROSSING,
    neighbours.EXPERIMENT,
    crossing.COST,
    thresholds.EXPERIMENT,
    overhead.EXPERIMENT,
    verification.EXPERIMENT,
    schemes.COSTS,
    schemes.MATRIX,
    flows.EXPERIMENT,
    changes.EXPERIMENT,
    probing.EXPERIMENT,
    sensitivity.EXPERIMENT,
)


def find_experiments(names: Sequence[str]) -> tuple[Experiment, ...]:
    """Those named, or all for no name."""
    known = [experiment.name for experiment in EXPERIMENTS]
    for name in names:
        if name not in known:
            raise InputError(f"no experiment is called {name!r}. Use one of: {', '.join(known)}.")
    return tuple(e for e in EXPERIMENTS if not names or e.name in names)
