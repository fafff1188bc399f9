"""A planner of your own: buy the widest thresholds that one relay can give, whatever the delay."""

import math

import starveri
from starveri import Choice, Flow, Refusal, Step


class WidestMargin:
    def choose(self, step: Step, flow: Flow) -> Choice | Refusal:
        first, last = next(iter(step.uplinks(flow.src))), next(iter(step.uplinks(flow.dst)))
        margins_ms = {}
        for relay in set(range(step.scenario.satellite_count)) - {first, last}:
            there, onward = step.segment(first, relay), step.segment(relay, last)
            if there and onward:
                margins_ms[relay] = min(s.threshold_ms or math.inf for s in (there, onward))
        if not margins_ms:
            return Refusal("no-single-relay", "No one relay gives two admissible segments.")
        return Choice(first, (max(margins_ms, key=margins_ms.__getitem__),), last)


def main() -> None:
    scenario = starveri.load_scenario("demo")
    for planner in (starveri.OptimalPlanner(), WidestMargin()):
        flow = starveri.simulate(scenario, planner=planner, steps=10).flows[0]
        print(
            f"{type(planner).__name__}: mean delay {flow.mean_delay_ms:.1f} ms,"
            f" least threshold {flow.min_threshold_ms:.1f} ms"
        )


if __name__ == "__main__":
    main()
