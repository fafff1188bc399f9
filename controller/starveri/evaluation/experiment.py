"""What every experiment declares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from starveri.evaluation.findings import Findings
from starveri.evaluation.live.trial import Trial
from starveri.evaluation.store import Store
from starveri.evaluation.study import Study
from starveri.evaluation.survey import Survey


@dataclass(frozen=True)
class Experiment:
    """`findings` is called once the store has every survey. It may lack any of the trials."""

    name: str
    title: str
    findings: Callable[[Study, Store], Findings]
    surveys: Callable[[Study], Sequence[Survey]] = lambda study: ()
    trials: Callable[[Study], Sequence[Trial]] = lambda study: ()


def sampling(stride: int, study: Study) -> str:
    every = "every step" if stride == 1 else f"one step in {stride}"
    return f"{every} of {study.steps:,} s"
