"""Runs experiments: the surveys that the store lacks, then the live trials, then the arithmetic."""

import platform
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version

from starveri.emulation.host import preflight
from starveri.errors import StarVeriError
from starveri.evaluation.experiment import Experiment
from starveri.evaluation.findings import Findings, Table
from starveri.evaluation.live.trial import Trial
from starveri.evaluation.store import Store, machine
from starveri.evaluation.study import Study, walker_shell
from starveri.evaluation.survey import Survey
from starveri.simulation.provenance import ALL_CODE, fingerprint

Progress = Callable[[str, int, int], None]  # a stage, and how many of how many units are done


@dataclass(frozen=True)
class Section:
    experiment: Experiment
    findings: Findings
    left_out: dict[str, str]  # live trials by name, each with the reason
    host: Table | None  # how the host fared in the others


@dataclass(frozen=True)
class Reproduction:
    about: dict[str, str]
    sections: tuple[Section, ...]
    failures: dict[str, str]  # the trials that were tried in vain
    fingerprint: str = ""  # of the settings, the machine and the code


def reproduce(
    study: Study,
    experiments: Sequence[Experiment],
    store: Store,
    *,
    jobs: int = 1,
    live: bool = True,
    progress: Progress = lambda stage, done, total: None,
    cluster: str | None = None,
) -> Reproduction:
    """With several jobs, a script needs the usual `__main__` guard.

    The surveys run on the Dask scheduler at `cluster`, if that is given. Live trials run here.
    """
    started_s, made_by = time.monotonic(), fingerprint(repr((study, machine())), ALL_CODE)
    surveys = [*{s.identity: s for e in experiments for s in e.surveys(study)}.values()]
    work = _simulate(surveys, store, jobs, cluster, progress)

    trials = [trial for experiment in experiments for trial in experiment.trials(study)]
    missing = [trial for trial in trials if store.record(trial.identity) is None]
    obstacle = _obstacle(study) if live and missing else "live experiments were switched off."
    failures = {} if obstacle else _run_trials(missing, len(trials), store, progress)
    left_out = {trial.name: obstacle for trial in missing} if obstacle else failures

    sections = []
    for done, experiment in enumerate(experiments):
        progress("Summing up", done, len(experiments))
        own = experiment.trials(study)
        absent = {trial.name: left_out[trial.name] for trial in own if trial.name in left_out}
        host = _host_table(experiment.name, own, store)
        sections.append(Section(experiment, experiment.findings(study, store), absent, host))
    progress("Summing up", len(experiments), len(experiments))
    times = {"Simulation": work, "This run": f"{time.monotonic() - started_s:,.0f} s"}
    return Reproduction(_about(study) | times, tuple(sections), failures, made_by)


def _simulate(
    surveys: Sequence[Survey], store: Store, jobs: int, cluster: str | None, progress: Progress
) -> str:
    """Returns what the work came to."""
    parts = [part for survey in surveys for part in survey.parts()]
    kept = store.complete(parts, jobs, cluster, partial(progress, "Simulating"))
    cpu_s = sum(store.readings(survey).network("cpu_s").sum() for survey in surveys)
    return f"{cpu_s:,.0f} s of processor time in {len(parts):,} parts, {kept:,} from earlier runs"


def _obstacle(study: Study) -> str | None:
    """Why this host cannot run the live network."""
    try:
        preflight.choose(study.live_cases[0].scenario, "namespaces", None)
    except StarVeriError as error:
        return str(error)
    return None


def _run_trials(
    missing: Sequence[Trial], total: int, store: Store, progress: Progress
) -> dict[str, str]:
    """One trial's failure does not cost the others. Returns the failures."""
    failures = {}
    for done, trial in enumerate(missing, total - len(missing)):
        progress("Live trials", done, total)
        started_s = time.monotonic()
        try:
            record = trial.run()
        except StarVeriError as error:
            failures[trial.name] = f"it failed: {error}"
        else:
            store.put_record(trial.identity, record | {"wall_s": time.monotonic() - started_s})
    progress("Live trials", total, total)
    return failures


def _host_table(name: str, trials: Sequence[Trial], store: Store) -> Table | None:
    rows = [
        [trial.name, r["at_s"], round(r["wall_s"]), r["load_average"], "; ".join(r["warnings"])]
        for trial in trials
        if (r := store.record(trial.identity))
    ]
    headings = ("Trial", "From, s", "Took, s", "Load average", "The network's warnings")
    note = "A warning means that the host did not keep up with the model. Trust that trial less."
    return Table(f"{name}-host", "The host", "measured", headings, rows, note) if rows else None


def _about(study: Study) -> dict[str, str]:
    scenario = study.cases[0].scenario
    shells = {case.constellation: walker_shell(case) for case in (*study.cases, *study.live_cases)}
    return {
        "Version": f"StarVeri {version('starveri')}, Python {platform.python_version()}",
        "Date": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "Machine": machine(),
        "Size": study.size,
        "Seed": str(study.seed),
        "Scenario": (
            f"{len(scenario.flows)} pairs for {study.steps:,} s from"
            f" {scenario.start:%Y-%m-%d %H:%M} UTC. Each end uses its nearest satellite, signals"
            " move at c, and a satellite is at risk while it is over the area."
        ),
        "Shells": "; ".join(
            f"{name}: {s.planes} planes of {s.satellites_per_plane} at {s.altitude_km:g} km and"
            f" {s.inclination_deg:g}°, phasing {s.phasing}"
            for name, s in shells.items()
        ),
        "Sampling": (
            f"stride {study.stride}, coarse stride {study.coarse_stride}; one pair in"
            f" {study.tracked_every} tracked for {study.tracked_steps:,} consecutive steps"
        ),
        "Alibi's stations": f"{len(study.stations)}: {study.stations_source}",
    }
