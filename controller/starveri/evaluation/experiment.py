"""What every experiment declares."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from starveri.emulation.schemes import Scheme
from starveri.evaluation import paper
from starveri.evaluation.findings import Findings
from starveri.evaluation.live.trial import Record, Trial
from starveri.evaluation.store import Store
from starveri.evaluation.study import LiveLoad, Study
from starveri.evaluation.survey import Survey


@dataclass(frozen=True)
class Experiment:
    """`findings` is called once the store has every survey. It may lack any of the trials."""

    name: str
    title: str
    findings: Callable[[Study, Store], Findings]
    surveys: Callable[[Study], Sequence[Survey]] = lambda study: ()
    trials: Callable[[Study], Sequence[Trial]] = lambda study: ()


@dataclass(frozen=True)
class Comparison:
    """Live trials that time one path under two schemes, for each number of relays."""

    name: str
    labels: dict[Scheme, str]
    measure: Callable[..., Record]  # given the case, the scheme, relays, satellites and the load
    load: Callable[[LiveLoad], object]

    def trials(self, study: Study) -> list[Trial]:
        return [t for relays in study.live_load.relay_counts for t in self._both(study, relays)]

    def records(self, study: Study, store: Store) -> Iterator[tuple[int, Record, Record]]:
        """Each number of relays that has been measured under both schemes, with the two records."""
        for relays in study.live_load.relay_counts:
            ours, theirs = (store.record(trial.identity) for trial in self._both(study, relays))
            if ours and theirs:
                yield relays, ours, theirs

    def _both(self, study: Study, relays: int) -> Iterator[Trial]:
        case = study.live_cases[0]
        sizes = paper.TIMED_PATH_HOPS[relays], self.load(study.live_load)
        for scheme, label in self.labels.items():
            name = f"{self.name}: {case.name}; {label}; relays: {relays}"
            run = partial(self.measure, case, scheme, relays, *sizes)
            yield Trial(name, repr((sizes, case.scenario)), run)


def sampling(stride: int, study: Study) -> str:
    every = "every step" if stride == 1 else f"one step in {stride}"
    return f"{every} of {study.steps:,} s"
