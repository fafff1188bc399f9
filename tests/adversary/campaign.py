"""Sets the adversary on many distinct plans, under today's rules and the first release's.

    python -m tests.adversary.campaign [PLANS] [CATALOGUE]

Each plan is attacked in the network as it is when its step begins, and as it is when its last
packet may still fly: after any handover, with all that had failed working again. A quarter as
many plans again are ones that have given up a preference.
"""

import random
import sys
from collections import Counter
from dataclasses import replace
from itertools import count
from pathlib import Path

from starveri.adversary.moves import Diverted
from starveri.adversary.search import Adversary
from starveri.constellation.constellation import Constellation
from starveri.planning.planner import plan_flows
from starveri.scenario.areas.risk_areas import country_area
from starveri.scenario.ground.places import find_place
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import MAX_FLIGHT_S, Flow, Ground, Outage, Verification
from starveri.scenario.orbits.catalogue import read_catalogue_shell
from tests.adversary.format_1.wire import OldWire, with_old_limits
from tests.planning.cases import random_case

AREAS = [("Egypt",), ("North Korea",), ("Egypt", "Bolivia"), ("Iran", "Mali", "Mongolia")]
NEAR_CITIES = ["Athens", "Riyadh", "Khartoum", "Tehran", "Seoul", "Beijing", "Lagos", "Lima"]
FAR_CITIES = ["Lisbon", "Mumbai", "Madrid", "Nairobi", "Sao Paulo", "Tokyo", "Chicago", "Sydney"]
NEIGHBOURS = {
    "Egypt": ["Tel Aviv", "Jeddah", "Amman", "Cairo", "Athens"],
    "North Korea": ["Seoul", "Harbin", "Vladivostok", "Beijing"],
    "Russia": ["Warsaw", "Kyiv", "Harbin", "Tbilisi"],
    "Iran": ["Baghdad", "Dubai", "Baku", "Kabul"],
}


def real_shell(catalogue, inclination_deg=53.05, altitude_km=547):
    shell, _ = read_catalogue_shell(
        catalogue,
        inclination_deg=inclination_deg,
        altitude_km=altitude_km,
        start=None,
        line_of_sight=True,
    )
    start = shell.orbits_by_plane[0][0].epoch
    return replace(load_scenario("starlink-egypt"), name="catalogue", shells=(shell,), start=start)


def varied(base, seed):
    """One of the large shells, or a small random one, under random rules."""
    rng = random.Random(seed)
    if base is None:
        scenario = replace(random_case(seed, threshold="sound")[0], name="random shell")
    else:
        places = [find_place(name, ()) for name in rng.sample(NEAR_CITIES + FAR_CITIES, 10)]
        linger_s = rng.choice([0, 0, 0, 120])
        scenario = replace(
            base,
            risk_areas=tuple(
                replace(country_area(n), linger_s=linger_s) for n in rng.choice(AREAS)
            ),
            flows=tuple(Flow(*rng.sample(places, 2)) for _ in range(30)),
            ground=replace(base.ground, access=rng.choice(["nearest", "best"])),
            verification=replace(base.verification, clock_error_ms=rng.choice([0, 0, 1])),
        )
    rules = replace(
        scenario.verification,
        planner="optimal" if scenario.name == "catalogue" else rng.choice(["optimal", "drsa"]),
        ground_links=rng.choice(["timed", "untimed"]),
    )
    return replace(scenario, verification=rules)


def beside_risk(base, seed):
    """Ends right beside an area, or in it, under rules that leave the planner every concession."""
    rng = random.Random(seed)
    rules = Verification(clock_error_ms=rng.choice([0, 0, 0.1]))
    if base is None:
        scenario = replace(random_case(seed)[0], name="random shell")
        rules = replace(rules, margin_ms=rng.choice([10, 30]), least_margin_ms=rng.choice([0.1, 1]))
    else:
        area = rng.choice(sorted(NEIGHBOURS))
        near, far = ([find_place(n, ()) for n in names] for names in (NEIGHBOURS[area], FAR_CITIES))
        flows = {Flow(*rng.sample([rng.choice(near), rng.choice(far)], 2)): 0 for _ in range(20)}
        scenario = replace(base, risk_areas=(country_area(area),), flows=tuple(flows))
    bounces = rng.choice(["places", "places", "anywhere"])
    ground = replace(scenario.ground, access=Ground().access, bounces=bounces)
    return replace(scenario, ground=ground, verification=rules)


def attack_one_step(scenario, seed, seen, tally, only_conceded=False):
    rng, constellation = random.Random(seed), Constellation(scenario)
    ends = [tuple(link) for link in constellation.layout.link_ends.tolist()]
    outage = rng.choice([Outage(), Outage(links=frozenset(rng.sample(ends, len(ends) // 30)))])
    now = constellation.snapshot(rng.uniform(0, 6000), outage=outage)
    later = constellation.snapshot(now.time_s + scenario.step_s + MAX_FLIGHT_S)
    rules = scenario.verification
    networks = now, replace(later, risk_by_area=now.risk_by_area)
    adversaries = [Adversary(network, rules.clock_error_ms) for network in networks]
    old_adversary = Adversary(now, wire_type=OldWire)
    for plan in plan_flows(now, scenario.flows, scenario) if now.risk_satellites else ():
        identity = scenario.shells[0].size, plan.path, plan.relays, now.risk_satellites
        if not plan.ok or identity in seen or (only_conceded and not plan.concessions):
            continue
        seen.add(identity)
        places = plan.flow.src, plan.flow.dst
        nearest = [[n.access.in_view(place)[0][:1].tolist() for place in places] for n in networks]
        tally.update(["plans", scenario.name, rules.planner, scenario.ground.access])
        tally.update([rules.ground_links, f"{len(scenario.risk_areas)} areas"])
        tally.update(f"conceded {setting}" for setting in plan.concessions.as_json())
        tally["margin of 2 ms or less"] += (plan.concessions.margin_ms or 10) <= 2
        tally["failed links"] += bool(outage.links)
        tally["handover"] += nearest[0] != nearest[1]
        for adversary, direction in zip(adversaries, (plan, plan.reversed()), strict=True):
            for walk in adversary.accepted(direction, tries_all=True):
                tally["ACCEPTED"] += 1
                print(f"seed {seed}: {walk} passes {direction}")
        tally["ACCEPTED"] += bool(adversaries[1].quickest_accepted(plan))
        if plan.dst_link.timed and not only_conceded:
            holes = {
                hole_of(walk, plan) for walk in old_adversary.accepted(with_old_limits(now, plan))
            }
            tally.update(["old rules", *(f"old rules: {hole}" for hole in holes)])


def hole_of(walk, plan):
    if walk.move.diverted is Diverted.PAYLOAD:
        return "spliced payload"
    if walk.path[0] == plan.flow.src and walk.path[1] != plan.path[0]:
        return "another uplink"
    return "by the ground"


def campaign(bases, plans, only_conceded=False):
    seen, tally = set(), Counter()
    for seed in count():
        if tally["plans"] >= plans:
            break
        scenario = (beside_risk if only_conceded else varied)(bases[seed % len(bases)], seed)
        attack_one_step(scenario, seed, seen, tally, only_conceded)
    return tally


def usual_bases():
    return [None, load_scenario("starlink-egypt"), None, load_scenario("kuiper-egypt")]


if __name__ == "__main__":
    bases = usual_bases() + [real_shell(Path(name)) for name in sys.argv[2:]]
    plans = int(sys.argv[1]) if sys.argv[1:] else 10_000
    result = campaign(bases, plans) + campaign(bases, plans // 4, only_conceded=True)
    print(*(f"{count:8,} {what}" for what, count in sorted(result.items())), sep="\n")
    sys.exit(bool(result["ACCEPTED"]))
