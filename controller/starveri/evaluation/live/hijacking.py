"""Sends honest and hijacked packets live, and asks the model about the very same packets."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from starveri.constellation.constellation import Constellation
from starveri.emulation.telemetry.results import LOST, PingResult
from starveri.emulation.testbed import Testbed
from starveri.emulation.traffic.ping import follow
from starveri.errors import StarVeriError
from starveri.evaluation.live.trial import PING_PATIENCE_S, Record, host_state
from starveri.evaluation.study import Case, Method
from starveri.evaluation.survey import Survey, run_survey
from starveri.scenario.model import Scenario
from starveri.simulation.verdicts import ATTACKS, diverted_leg, is_late

_INTERVAL_S = 0.2
_RISK_HOLD_S = 45  # longer than the three rounds take


def hijack_live(case: Case, method: Method, flow_count: int, pings: int) -> Record:
    """The flows are evenly spaced in the case's list."""
    flows = case.scenario.flows
    flows = flows[:: max(len(flows) // flow_count, 1)][:flow_count]
    scenario = replace(case.scenario, flows=flows, verification=method.rules())
    at_s = _first_lasting_risk_s(case.name, scenario)
    with Testbed(scenario, runtime="namespaces", at_s=at_s) as net:
        honest = [result for results in _ping_all(net, pings) for result in results]
        attacked = {}
        for attack in ATTACKS:
            net.attack(attack)
            attacked[attack] = _ping_all(net, pings)
        record = host_state(net)
    judged = [result for result in honest if result.path and result.verdict != LOST]
    record["honest"] = {
        "sent": len(honest),
        "judged": len(judged),
        "rejected": sum(not result.accepted for result in judged),
    }
    for attack, by_flow in attacked.items():
        record[attack] = _under_attack(scenario, method, attack, by_flow)
    return record | {"at_s": at_s, "satellites": scenario.satellite_count}


def _first_lasting_risk_s(name: str, scenario: Scenario) -> int:
    constellation, lasted_s = Constellation(scenario), 0
    for time_s in range(int(scenario.duration_s)):
        lasted_s = lasted_s + 1 if constellation.snapshot(time_s).risk_satellites else 0
        if lasted_s > _RISK_HOLD_S:
            return time_s - _RISK_HOLD_S
    raise StarVeriError(f"{name}: the area is never under a satellite for {_RISK_HOLD_S} s.")


def _ping_all(net: Testbed, count: int) -> list[list[PingResult]]:
    with ExitStack() as running:
        started = (net.start_ping(f.src, f.dst, count, _INTERVAL_S) for f in net.scenario.flows)
        return follow([*map(running.enter_context, started)], 0.2, patience_s=PING_PATIENCE_S)


def _under_attack(
    scenario: Scenario, method: Method, attack: str, by_flow: Sequence[Sequence[PingResult]]
) -> Record:
    """Only packets that were seen on a risk satellite, and then judged, count."""
    entered = [
        (column, int(result.time_s // scenario.step_s), result.accepted, result.path)
        for column, results in enumerate(by_flow)
        for result in results
        if result.entered_risk and result.time_s is not None
    ]
    steps = [step for _, step, _, _ in entered]
    span = range(min(steps, default=0), max(steps, default=0) + 1)
    routing = method.routing()
    arrays = run_survey(Survey(scenario, (routing,), span, "detours"))
    leg_ms, threshold_ms, extra_ms = (
        arrays[f"{routing.name}/{field}"] for field in ("leg_ms", "threshold_ms", f"{attack}_ms")
    )
    diverted = diverted_leg(attack, extra_ms, leg_ms, threshold_ms)
    passes = np.any(diverted & ~is_late(leg_ms + extra_ms, leg_ms, threshold_ms), -1)
    predicted = [bool(passes[step - span.start, column]) for column, step, _, _ in entered]
    accepted = [was_accepted for _, _, was_accepted, _ in entered]
    return {
        "sent": sum(map(len, by_flow)),
        "entered_risk": len(entered),
        "missed": sum(accepted),
        # One path's packets share a fate, so paths are the independent trials.
        "paths": len({(column, path) for column, _, _, path in entered}),
        "missed_paths": len(
            {(column, path) for column, _, was_accepted, path in entered if was_accepted}
        ),
        "predicted_missed": sum(predicted),
        "agreed": sum(a == b for a, b in zip(predicted, accepted, strict=True)),
    }
