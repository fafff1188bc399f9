"""Plans every flow at every step of a scenario, with no packets and no root."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import TextIO

from starveri.adversary.search import Adversary
from starveri.errors import InputError
from starveri.planning.planner import Planner
from starveri.scenario.model import Scenario
from starveri.simulation.honest_packets import HonestPackets
from starveri.simulation.pool import run_tasks
from starveri.simulation.rows import RowFormat, header
from starveri.simulation.step import Routing, run_steps
from starveri.simulation.summary import FlowSummary, FlowTally, Outcome


@dataclass(frozen=True)
class Simulation:
    """`dataclasses.asdict` of this is what `starveri simulate --json` prints."""

    scenario: str
    planner: str
    threshold: str
    step_s: float
    steps: int  # those that were done
    interrupted: bool
    flows: tuple[FlowSummary, ...]


def step_count(scenario: Scenario) -> int:
    """Steps begin at 0, `step_s`, and so on, for as long as that is before `duration_s`."""
    return max(math.ceil(round(scenario.duration_s / scenario.step_s, 9)), 1)


def simulate(
    scenario: Scenario,
    *,
    planner: Planner | None = None,
    steps: int | None = None,
    jobs: int = 1,
    rows: TextIO | None = None,
    progress: Callable[[int, int], None] | None = None,
    should_stop: Callable[[], bool] | None = None,
    cluster: str | None = None,
) -> Simulation:
    """Run the scenario's steps, or as many as `steps` says, in `jobs` processes.

    After each step, in order: its CSV goes to `rows` and is flushed, `progress` is given the
    steps done and the total, and `should_stop` may end the run early. With several jobs each
    process gets a pickled copy of `planner`, and a script needs the usual `__main__` guard.
    `cluster` is the address of a Dask scheduler, whose workers then take the place of the jobs.
    """
    total = step_count(scenario) if steps is None else steps
    if total < 1 or jobs < 1:
        raise InputError(f"steps is {total} and jobs is {jobs}. Make each 1 or more.")
    require_flows(scenario)
    tallies = [FlowTally() for _ in scenario.flows]
    if rows is not None:
        rows.write(header(scenario))
    done = 0
    work = partial(_judged_steps, scenario, planner, with_csv=rows is not None)
    with closing(run_tasks(work, range(total), jobs, cluster=cluster)) as results:
        for _, (outcomes, csv) in results:
            if rows is not None:
                rows.write(csv)
                rows.flush()
            for tally, outcome in zip(tallies, outcomes, strict=True):
                tally.add(outcome)
            done += 1
            if progress is not None:
                progress(done, total)
            if should_stop is not None and should_stop():
                break
    return Simulation(
        scenario=scenario.name,
        planner=scenario.verification.planner if planner is None else type(planner).__name__,
        threshold=scenario.verification.threshold,
        step_s=scenario.step_s,
        steps=done,
        interrupted=done < total,
        flows=tuple(
            tally.summary(flow, scenario.step_s)
            for tally, flow in zip(tallies, scenario.flows, strict=True)
        ),
    )


def tally_steps(scenario: Scenario, steps: range) -> list[FlowTally]:
    """Each flow's sums over some of the steps, in this process."""
    tallies = [FlowTally() for _ in scenario.flows]
    for outcomes, _ in _judged_steps(scenario, None, steps, with_csv=False):
        for tally, outcome in zip(tallies, outcomes, strict=True):
            tally.add(outcome)
    return tallies


def _judged_steps(
    scenario: Scenario, planner: Planner | None, steps: Iterable[int], with_csv: bool
) -> Iterator[tuple[list[Outcome], str]]:
    """Sets the adversary on each step's plans, and sends honest packets along them."""
    routing = Routing(scenario.name, scenario.verification, planner)
    row_format, honest_packets = RowFormat(scenario), HonestPackets(scenario)
    for step, snapshot, (plans,) in run_steps(scenario, [routing], steps):
        adversary = Adversary(snapshot, scenario.verification.clock_error_ms)
        missed = [adversary.quickest_accepted(plan) for plan in plans]
        waits, losses = honest_packets.send(step, plans), honest_packets.lose(step, plans)
        outcomes = list(map(Outcome.of, plans, missed, waits, losses))
        yield outcomes, row_format.rows(snapshot, plans, missed) if with_csv else ""


def require_flows(scenario: Scenario) -> None:
    if not scenario.flows:
        raise InputError(
            f"{scenario.name}: there is no flow to simulate. "
            "Add [[flows]], each with a src and a dst."
        )
