"""Cities right beside a risk area, on Starlink's first shell, as users meet them."""

import json
import pickle
import re
import tomllib
from dataclasses import replace
from itertools import pairwise

import pytest

import starveri as api
from starveri.constellation.constellation import Constellation
from starveri.constellation.ground.bounces import without_bounces_anywhere
from starveri.errors import InputError
from starveri.planning.optimal.planner import OptimalPlanner
from starveri.report.map.replay import replay_html
from starveri.scenario.model import LinkQuality, Links
from tests.report.map.test_replay_files import data_of

SHELL = (
    "[[shells]]\nplanes = 72\nsatellites_per_plane = 22\naltitude_km = 550\ninclination_deg = 53\n"
)


@pytest.fixture
def beside(tmp_path):
    def write(country, *pairs, more=""):
        flows = "".join(f'[[flows]]\nsrc = "{src}"\ndst = "{dst}"\n' for src, dst in pairs)
        path = tmp_path / "beside.toml"
        path.write_text(f'{SHELL}[[risk_areas]]\ncountry = "{country}"\n{flows}{more}')
        return path

    return write


def jeddah(beside, more=""):
    return beside("Egypt", ("Jeddah", "Madrid"), more=more)


def plans_of(scenario, times_s=range(0, 6000, 200), **options):
    scenario = api.load_scenario(scenario) if not isinstance(scenario, api.Scenario) else scenario
    return [plan for at_s in times_s for plan in api.plan(scenario, at_s, **options)]


@pytest.mark.parametrize(
    ("country", "pairs"),
    [
        ("Iran", [("Baghdad", "Delhi"), ("Baku", "Lagos")]),
        ("Venezuela", [("Bogota", "Madrid"), ("Miami", "Manaus")]),
        ("China", [("Hanoi", "Paris"), ("Seoul", "Delhi")]),
    ],
)
def test_neighbours_have_a_plan_in_every_step(beside, country, pairs):
    plans = plans_of(beside(country, *pairs))
    assert all(plan.ok for plan in plans)
    assert sum(bool(plan.concessions) for plan in plans) > len(plans) / 4


@pytest.mark.parametrize(
    ("more", "key"),
    [
        ("[verification]\nmargin_ms = 10", "margin_ms"),
        ("[verification]\nleast_margin_ms = 10", "margin_ms"),
        ("[verification]\nmax_relays = 2", "max_relays"),
        ('[ground]\naccess = "nearest"', "access"),
        ("[ground]\nhandover_outage_s = 1", "access"),
    ],
)
def test_a_value_in_a_file_is_a_limit_even_if_it_is_the_default(beside, more, key):
    def conceded(more):
        pairs = ("Warsaw", "Tokyo"), ("Kyiv", "New York"), ("Beijing", "Paris")
        plans = plans_of(beside("Russia", *pairs, more=more), range(126, 600, 50))
        return {setting for plan in plans for setting in plan.concessions.as_json()}

    assert key in conceded("") and key not in conceded(more)


def test_a_program_s_value_is_a_limit_and_its_other_changes_leave_the_preferences(beside):
    scenario = api.load_scenario(jeddah(beside))
    rules = scenario.verification
    limited = replace(scenario, verification=replace(rules, margin_ms=10.0))
    copied = pickle.loads(pickle.dumps(replace(scenario, verification=replace(rules, theta=1))))
    assert api.plan(copied, 0)[0].concessions.margin_ms < 10
    (refused,) = api.plan(limited, 0)
    assert refused.reason.endswith(
        f"With margin_ms = {api.plan(scenario, 0)[0].concessions.margin_ms:g} it would have a plan."
    )
    assert repr(limited) != repr(scenario) == repr(copied)  # kept results are named by it


def test_a_least_margin_beside_a_margin_gives_a_range(beside):
    plans = plans_of(jeddah(beside, "[verification]\nmargin_ms = 20\nleast_margin_ms = 5"))
    assert {plan.concessions.margin_ms for plan in plans if plan.ok} <= {5, 6, 8, 10, 12, 14}
    refused = [plan for plan in plans if not plan.ok]
    assert 0 < len(refused) < len(plans)
    assert all("With least_margin_ms = " in plan.reason for plan in refused)


@pytest.mark.parametrize("value", ["11", "0", "-1", "nan", '"thin"'])
def test_a_least_margin_that_cannot_be_is_refused(beside, value):
    with pytest.raises(InputError, match="least_margin_ms"):
        api.load_scenario(jeddah(beside, f"[verification]\nleast_margin_ms = {value}"))


def test_clock_error_and_jitter_keep_their_room(beside):
    scenario = api.load_scenario(jeddah(beside, "[verification]\nclock_error_ms = 1.2"))
    plans = plans_of(scenario)
    assert min(plan.src_link.threshold_ms for plan in plans if plan.ok) >= 2.4
    assert any("With clock_error_ms = 0 " in plan.reason for plan in plans if not plan.ok)
    jittery = replace(
        scenario,
        verification=replace(scenario.verification, clock_error_ms=0, false_reject_percent=0.1),
        links=Links(*[LinkQuality(jitter_ms=0.3)] * 2),
    )
    (flow,) = api.simulate(replace(jittery, step_s=10), steps=20).flows
    assert flow.conceded_steps > 10 and flow.honest_rejected_percent <= 0.1


def test_a_city_on_the_border_is_told_the_margin_that_gives_it_a_plan(beside):
    scenario = api.load_scenario(beside("Iran", ("Dubai", "Berlin")))
    assert followed_advice(scenario, range(0, 6000, 30)) == {"least_margin_ms"}


def test_untimed_ground_links_are_named_where_nothing_else_helps(beside):
    more = "[links.ground]\njitter_ms = 3\n[verification]\nfalse_reject_percent = 0.1\n"
    assert followed_advice(api.load_scenario(jeddah(beside, more)), range(0, 600, 200)) == {
        "ground_links"
    }


def test_the_advice_on_bounces_tries_the_network_that_the_setting_gives(beside):
    more = '[ground]\nbounces = "anywhere"'
    scenario = api.load_scenario(beside("Egypt", ("Lisbon", "Mumbai"), more=more))
    snapshot = Constellation(scenario).snapshot(0)
    at_places = replace(scenario, ground=replace(scenario.ground, bounces="places"))
    derived = without_bounces_anywhere(snapshot).access.possible
    assert len(derived.ends) < len(snapshot.access.possible.ends)
    assert (
        derived.ends.tolist() == Constellation(at_places).snapshot(0).access.possible.ends.tolist()
    )


def followed_advice(scenario, times_s):
    """The settings that refusals name. Each must give a plan."""
    named = set()
    for at_s, plan in zip(times_s, plans_of(scenario, times_s), strict=True):
        if not plan.ok:
            setting = tomllib.loads(re.search(r"With (\w+ = \S+) it would", plan.reason)[1])
            changed = replace(scenario, verification=replace(scenario.verification, **setting))
            assert api.plan(changed, at_s)[0].ok
            named |= setting.keys()
    return named


def test_drsa_and_your_own_planner_give_up_nothing(beside):
    class Mine(OptimalPlanner):
        pass

    path = jeddah(beside)
    for plans in (
        plans_of(api.load_scenario(path, planner="drsa")),
        plans_of(path, planner=Mine()),
    ):
        assert not any(plan.concessions for plan in plans)
        assert sum(plan.ok for plan in plans) < len(plans) / 2


def test_plans_do_not_flap(beside):
    """A satellite that enters the area can take a plan away, and the next can bring it back."""
    path = beside("Egypt", ("Jeddah", "Madrid"), ("Tel Aviv", "London"), ("Cairo", "Tokyo"))
    plans = plans_of(path, range(400))
    for first in range(3):
        choices = [(plan.path, plan.relays) for plan in plans[first::3]]
        changes = sum(a != b for a, b in pairwise(choices))
        returns = [n for n in range(2, 400) if choices[n - 2] == choices[n] != choices[n - 1]]
        assert 0 < changes < 400 / 8 and len(returns) <= 1


def test_the_commands_say_what_a_plan_gave_up(beside, starveri, tmp_path):
    path, rows = jeddah(beside), tmp_path / "rows.csv"
    (plan,) = json.loads(starveri("plan", path, "--json").stdout)["plans"]
    margin = f"margin of {plan['concessions']['margin_ms']:g} ms"
    assert min(plan["src_link"]["threshold_ms"], 10) > plan["concessions"]["margin_ms"] - 0.1
    assert margin in starveri("plan", path, "--map", tmp_path / "map.svg").stdout
    assert margin in (tmp_path / "map.svg").read_text()
    assert "up to 8 relays, any satellite in view, margin 1 ms" in starveri("check", path).stdout

    steps = "--steps", "20", "--jobs", "2"
    assert "Jeddah -> Madrid: 20 (" in starveri("simulate", path, *steps, "--output", rows).stdout
    (flow,) = json.loads(starveri("simulate", path, *steps, "--json").stdout)["flows"]
    conceded = [plan.concessions for plan in plans_of(path, range(20))]
    assert flow["concessions"]["access"] == sum(bool(each.access) for each in conceded)
    assert flow["least_margin_ms"] == min(each.margin_ms for each in conceded)
    shown = data_of(replay_html(api.load_scenario(path), rows))["steps"]
    assert [step["flows"][0]["needs"] for step in shown] == [*map(str, conceded)]
