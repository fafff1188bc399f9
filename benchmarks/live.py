"""What the benchmarks of live networks share. They need root, and an otherwise idle machine."""

from dataclasses import replace
from pathlib import Path

from starveri.evaluation.live.steady import steady_path
from starveri.evaluation.study import OPTIMAL, make_study
from starveri.scenario.loading import load_scenario

_KERNEL_MEMORY = ("SUnreclaim", "SReclaimable", "Percpu", "VmallocUsed")


def kernel_mb():
    fields = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
    return sum(int(fields[name].split()[0]) for name in _KERNEL_MEMORY) / 1024


def process_mb(pid, field="Pss"):
    rows = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return next(int(row.split()[1]) for row in rows if row.startswith(f"{field}:")) / 1024


def family(pid):
    """A process and its descendants."""
    files = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for file in files for child in file.read_text().split()]
    return [pid, *(member for child in children for member in family(child))]


def family_mb(pid):
    return sum(map(process_mb, family(pid)))


def long_path(hold_s, relays=2):
    """By the default planner and threshold, on Starlink's first shell."""
    steady = steady_path(make_study().cases[0], relays, 37, hold_s, OPTIMAL)
    assert len(steady.plan.path) >= 30
    return steady


def twenty_flows():
    """Starlink and Egypt, with every tenth of the paper's pairs."""
    scenario = load_scenario("paper-workload")
    return replace(scenario, flows=scenario.flows[::10])


def _processor_ticks():
    """Since boot: those that a hypervisor gave to others, and all."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


_ticks_before = _processor_ticks()


def verdict(holds):
    """With the share of the processors' time that was stolen since the last verdict."""
    global _ticks_before
    before, _ticks_before = _ticks_before, _processor_ticks()
    stolen, total = (now - then for now, then in zip(_ticks_before, before, strict=True))
    noise = f" ({100 * stolen / total:.1f} % of processor time stolen)" if total > 100 else ""
    return ("holds" if holds else "MISSED") + noise
