"""What safety costs in plans and delay, simulated: bounces on the ground, jitter and rates.

python -m benchmarks.costs [ground] [jitter] [rates]

Every flow is planned every 30 s of the scenario's 6,000.
"""

import sys
from dataclasses import replace
from statistics import fmean

import starveri
from starveri.planning.planner import plan_flows
from starveri.scenario.model import LinkQuality, Links
from starveri.simulation.honest_packets import HonestPackets

STEPS = range(0, 6000, 30)


def show(title, scenario, **rules):
    scenario = replace(scenario, verification=replace(scenario.verification, **rules))
    constellation, packets = starveri.Constellation(scenario), HonestPackets(scenario)
    planned = []
    for step in STEPS:
        plans = plan_flows(constellation.snapshot(step), scenario.flows, scenario)
        planned += [
            pair for pair in zip(plans, packets.send(step, plans), strict=True) if pair[0].ok
        ]
    print(
        f"{scenario.name:22}{title:42}"
        f"{100 * len(planned) / len(STEPS) / len(scenario.flows):6.1f} % planned,"
        f"{fmean(plan.inflation_percent for plan, _ in planned):6.2f} % added delay,"
        f"{fmean(waits.rejected_percent for _, waits in planned):7.3f} % of honest packets late",
        flush=True,
    )


def ground():
    for name in ("paper-workload", "starlink-egypt", "starlink-north-korea"):
        scenario = starveri.load_scenario(name)
        show("default", scenario)
        show("untimed ground links", scenario, ground_links="untimed")
        show("DRSA", scenario, planner="drsa")
        anywhere = replace(scenario.ground, bounces="anywhere")
        show("bounces anywhere", replace(scenario, ground=anywhere))


def jitter():
    for name in ("paper-workload", "starlink-egypt"):
        quality = LinkQuality(jitter_ms=1)
        scenario = replace(starveri.load_scenario(name), links=Links(quality, quality))
        show("margin alone", scenario)
        for relays in (2, 4):
            title = f"false_reject_percent = 0.1, {relays} relays"
            show(title, scenario, false_reject_percent=0.1, max_relays=relays)


def rates():
    scenario = starveri.load_scenario("starlink-egypt")
    for mbps in (20, 5):
        slow = replace(scenario, links=Links(LinkQuality(mbps), LinkQuality(mbps)))
        show(f"{mbps} Mbit/s", slow)
        show(f"{mbps} Mbit/s, 2 relays", slow, max_relays=2)
        show(f"{mbps} Mbit/s, false_reject_percent = 0.1", slow, false_reject_percent=0.1)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["ground", "jitter", "rates"]:
        {"ground": ground, "jitter": jitter, "rates": rates}[part]()
