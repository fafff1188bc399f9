"""Simulates each combination in parts, keeps them, and joins them into each flow's summary."""

import io
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np

from starveri.errors import InputError
from starveri.evaluation.parts import PartStore
from starveri.evaluation.sweep.combinations import Combination
from starveri.scenario.formats.limits import MAX_SWEEP_PARTS
from starveri.scenario.model import Scenario
from starveri.simulation.provenance import SIMULATING, fingerprint
from starveri.simulation.simulator import tally_steps
from starveri.simulation.summary import FlowSummary, FlowTally

SWEEPING = (*SIMULATING, __name__)

# A few seconds' work: the most that an interruption loses. The scenario alone sets a part's size,
# so sums are taken in the same order on any number of workers.
_STEPS_IN_A_PART = 200
_PLANS_IN_A_PART = 10_000
_TALLIES = "tallies.msgpack"


@dataclass(frozen=True)
class _Part:
    scenario: Scenario
    steps: range
    identity: str


@dataclass(frozen=True)
class Sweep:
    flows: list[list[FlowSummary]]  # of each combination
    parts: int
    kept_parts: int  # from earlier runs


def run_sweep(
    combinations: Sequence[Combination],
    folder: Path,
    *,
    jobs: int = 1,
    cluster: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Sweep:
    """Finished parts are kept in `folder`. With several jobs, a script needs a `__main__` guard."""
    count = sum(len(_first_steps(combination)) for combination in combinations)
    if count > MAX_SWEEP_PARTS:
        raise InputError(
            f"this sweep has {count:,} parts, and the limit is {MAX_SWEEP_PARTS:,}."
            " Give fewer values or --steps, or raise step_s."
        )
    by_combination = [_parts(combination) for combination in combinations]
    distinct = {part.identity: part for parts in by_combination for part in parts}
    store = PartStore(folder, _packed, SWEEPING, ".zip")
    kept = store.complete([*distinct.values()], jobs, cluster, progress)
    flows = [_summaries(parts, store) for parts in by_combination]
    return Sweep(flows, len(distinct), kept)


def _first_steps(combination: Combination) -> range:
    size = min(_PLANS_IN_A_PART // len(combination.scenario.flows), _STEPS_IN_A_PART)
    return range(0, combination.steps, max(size, 1))


def _parts(combination: Combination) -> list[_Part]:
    """A scenario holds what its files said, so a changed file gives other identities."""
    scenario = replace(combination.scenario, notes=())  # they name files by the path as typed
    settings, firsts = fingerprint(repr(scenario), ()), _first_steps(combination)
    spans = (range(first, min(first + firsts.step, firsts.stop)) for first in firsts)
    return [_Part(scenario, steps, f"{settings} {steps}") for steps in spans]


def _packed(parts: Iterable[_Part]) -> Iterator[bytes]:
    for part in parts:
        tallies, content = tally_steps(part.scenario, part.steps), io.BytesIO()
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(_TALLIES, msgspec.msgpack.encode(tallies, enc_hook=_plain_number))
        yield content.getvalue()


def _plain_number(number: np.generic) -> object:
    return number.item()


def _summaries(parts: Sequence[_Part], store: PartStore[_Part]) -> list[FlowSummary]:
    scenario = parts[0].scenario
    totals = [FlowTally() for _ in scenario.flows]
    for part in parts:
        with zipfile.ZipFile(store.part_path(part)) as archive:
            tallies = msgspec.msgpack.decode(archive.read(_TALLIES), type=list[FlowTally])
        for total, tally in zip(totals, tallies, strict=True):
            total.extend(tally)
    return [
        total.summary(flow, scenario.step_s)
        for total, flow in zip(totals, scenario.flows, strict=True)
    ]
