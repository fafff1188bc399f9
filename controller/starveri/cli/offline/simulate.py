"""`starveri simulate`: every step of a scenario, without root."""

from __future__ import annotations

import signal
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from starveri.cli import options
from starveri.cli.map_files import HtmlOption, replayed
from starveri.cli.offline.progress import progress_bars
from starveri.cli.offline.workers import ClusterOption, JobsOption, job_count
from starveri.cli.ownership import as_output
from starveri.errors import InputError, StarVeriError

if TYPE_CHECKING:
    from starveri.simulation.simulator import Simulation
    from starveri.simulation.summary import FlowSummary


def simulate(
    source: options.ScenarioArgument,
    as_json: options.JsonOption = False,
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.csv", callback=as_output, help="Write a row for each flow and step."
        ),
    ] = None,
    html: HtmlOption = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite the output files.")] = False,
    steps: Annotated[
        int | None, typer.Option(min=1, help="Run this many steps instead of the whole duration.")
    ] = None,
    jobs: JobsOption = None,
    cluster: ClusterOption = None,
    planner: options.PlannerOption = None,
    threshold: options.ThresholdOption = None,
    theta: options.ThetaOption = None,
) -> None:
    """Plan every flow at every step, without root, and sum up each flow."""
    from starveri.simulation import simulator
    from starveri.simulation.cluster import check_cluster

    scenario = options.open_scenario(source, planner, threshold, theta)
    simulator.require_flows(scenario)
    total = steps or simulator.step_count(scenario)
    jobs = job_count(jobs, cluster)
    if cluster is not None and output:
        check_cluster(cluster)  # before the file is made, or emptied
    with (
        replayed(scenario, output, html, force) as rows_path,
        _stop_request() as should_stop,
        _opened(rows_path, force) as rows,
        progress_bars("{done:,} of {total:,} steps", lines=10, Steps=total) as progress,
    ):
        result = simulator.simulate(
            scenario,
            steps=total,
            jobs=jobs,
            cluster=cluster,
            rows=rows,
            progress=partial(progress, "Steps"),
            should_stop=should_stop,
        )
    if as_json:
        options.print_json(asdict(result))
    else:
        _print_summary(result)
    if result.interrupted:
        kept = f" Their rows are in {output}." if output else ""
        raise StarVeriError(f"interrupted after {result.steps:,} of {total:,} steps.{kept}")


@contextmanager
def _stop_request() -> Iterator[Callable[[], bool]]:
    """A first signal lets the step finish, so that rows and summary agree. A second does not."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _opened(path: Path | None, overwrite: bool) -> Iterator[TextIO | None]:
    if path is None:
        yield None
        return
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give --output the name of a file.")
    try:
        file = path.open("w" if overwrite else "x", encoding="utf-8", newline="")
    except FileExistsError:
        raise InputError(f"{path} exists. Name another file, or add --force.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Check its folder and permissions."
        ) from None
    try:
        with file:
            yield file
    except OSError as error:
        raise StarVeriError(
            f"{path}: the run stopped part-way ({error.strerror}), and the last row may be cut. "
            "Make room, or write elsewhere."
        ) from None


def _print_summary(result: Simulation) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    def number(value: float | None, digits: int) -> str:
        return "-" if value is None else f"{value:,.{digits}f}"

    has_waits = any(flow.mean_wait_ms for flow in result.flows)
    has_losses = any(flow.lost_percent for flow in result.flows)

    def cells(flow: FlowSummary) -> dict[str, str]:
        return {
            "Planned\n%": number(flow.availability_percent, 1),
            "Inflation\nmean %": number(flow.mean_inflation_percent, 2),
            "Relays\nmean": number(flow.mean_relays, 2),
            "Threshold\nleast ms": number(flow.min_threshold_ms, 2),
            "Path\nchanges": f"{flow.path_changes:,}",
            "Missed\nsteps": f"{flow.missed_detour_steps:,}",
            **({"Late\n%": number(flow.honest_rejected_percent, 3)} if has_waits else {}),
            **({"Lost\n%": number(flow.lost_percent, 3)} if has_losses else {}),
        }

    columns = (Column(heading, justify="right", no_wrap=True) for heading in cells(result.flows[0]))
    table = Table(
        Column("Flow", overflow="fold"), *columns, box=None, pad_edge=False, collapse_padding=True
    )
    refusals: Counter[str] = Counter()
    for flow in result.flows:
        refusals.update(flow.refused_steps)
        table.add_row(f"{flow.src} -> {flow.dst}", *cells(flow).values())
    print(
        f"{result.scenario}: {result.steps:,} steps of {result.step_s:g} s, "
        f"{result.planner} planner, {result.threshold} threshold\n"
    )
    Console(markup=False, emoji=False, highlight=False).print(table)
    print("\nA missed step has a detour through a risk satellite that the threshold would accept.")
    if has_waits:
        print("Late is the share of honest packets that are rejected for waiting on the links.")
    if has_losses:
        print("Lost is the share that the links lose in steps with a plan, also at handovers.")
    if conceding := [flow for flow in result.flows if flow.conceded_steps]:
        print("Steps in which no plan keeps the defaults, and what their plans need:")
        print(*map(_concession_line, conceding), sep="\n")
    if refusals:
        counts = ", ".join(f"{status} {count:,}" for status, count in refusals.most_common())
        print(f"Steps without a plan, over all flows: {counts}.")


def _concession_line(flow: FlowSummary) -> str:
    needs = {
        "max_relays": "more relays",
        "access": "another satellite",
        "margin_ms": f"a margin down to {flow.least_margin_ms or 0:g} ms",
    }
    counts = (
        f"{need} in {flow.concessions[key]:,}"
        for key, need in needs.items()
        if key in flow.concessions
    )
    return f"  {flow.src} -> {flow.dst}: {flow.conceded_steps:,} ({', '.join(counts)})"
