"""What the benchmarks of live networks share. They need root, and an otherwise idle machine."""

import os
from dataclasses import replace
from pathlib import Path

from starveri.constellation.constellation import Constellation
from starveri.planning.planner import plan_flows
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import Flow
from starveri.scenario.places import find_place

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


def twenty_flows():
    """Starlink and Egypt, with every tenth of the paper's pairs."""
    scenario = load_scenario("paper-workload")
    return replace(scenario, flows=scenario.flows[::10])


def steady_flow(planner, wanted, seconds):
    """Starlink with one flow, and a time from which its plan is as wanted for that long."""
    scenario = load_scenario("starlink-egypt", planner=planner)
    pairs = [("New York", "Mumbai"), ("Sao Paulo", "Delhi"), ("Miami", "Karachi")]
    for src, dst in pairs:
        scenario = replace(scenario, flows=(Flow(find_place(src), find_place(dst)),))
        constellation, steady_s = Constellation(scenario), 0
        for time_s in range(6000):
            (plan,) = plan_flows(constellation.snapshot(time_s), scenario.flows, scenario)
            steady_s = steady_s + 1 if plan.ok and wanted(plan) else 0
            if steady_s > seconds:
                return scenario, time_s - seconds
    raise SystemExit("no flow has such a plan for that long")


def verdict(holds):
    return f"{'holds' if holds else 'MISSED'} (load average {os.getloadavg()[0]:.1f})"
