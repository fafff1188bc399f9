"""What a wider margin costs on Starlink's first shell, as CSV. Needs no root."""

from dataclasses import replace

import starveri


def main() -> None:
    base = replace(starveri.load_scenario("starlink-egypt", planner="optimal"), step_s=10)
    print("margin_ms,planned_steps,mean_inflation_percent,mean_relays")
    for margin_ms in (1, 10, 20, 40):
        scenario = replace(base, verification=replace(base.verification, margin_ms=margin_ms))
        flow = starveri.simulate(scenario, steps=30).flows[0]
        means = (flow.mean_inflation_percent, flow.mean_relays)  # None where no step had a plan
        cells = ("" if mean is None else f"{mean:.2f}" for mean in means)
        print(margin_ms, flow.planned_steps, *cells, sep=",")


if __name__ == "__main__":
    main()
