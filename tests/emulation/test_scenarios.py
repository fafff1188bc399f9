"""Scenarios that each need a network of their own."""

import json
import statistics
import subprocess

import pytest

from starveri.constellation.constellation import Constellation
from starveri.emulation.host.links import line_table
from starveri.emulation.host.runtimes import engine, image
from starveri.emulation.testbed import Testbed
from starveri.scenario.loading import load_scenario
from starveri.shipped import shipped_folder
from tests.emulation.watching import TOY, assert_nearly_all_replied, captures, eventually, replied

pytestmark = pytest.mark.live
DEMO = (shipped_folder("topologies") / "demo.toml").read_text()


def written(tmp_path, text):
    (tmp_path / "scenario.toml").write_text(text)
    return tmp_path / "scenario.toml"


def test_the_paper_s_threshold_accepts_a_detour_that_the_sound_one_rejects(starveri, run_folder):
    flows = {}
    for threshold in ("paper", "sound"):
        options = ["--runtime", "namespaces", "--count", 10, "--interval", 0.05, "--json"]
        done = starveri("run", "demo", "--attack", "hijack", "--threshold", threshold, *options)
        assert done.returncode == 0, done.stderr
        flows[threshold] = json.loads(done.stdout)["flows"][0]
    assert flows["paper"]["entered_risk"] == flows["sound"]["entered_risk"] == 10
    assert flows["paper"]["missed"] >= 7
    assert (flows["sound"]["missed"], flows["sound"]["rejected"]) == (0, {"detour": 10})


def test_delayed_probes_raise_the_paper_s_limit_but_not_the_sound_one():
    raised_ms = {}
    for threshold in ("paper", "sound"):
        with Testbed(load_scenario("demo", threshold=threshold), runtime="namespaces") as net:
            before = net.status()["flows"][0]["legs"]
            net.attack("delay-probes")
            ready_s = net.time_s + 2.1
            eventually(lambda ready_s=ready_s, net=net: net.time_s > ready_s)
            after = net.status()["flows"][0]["legs"]
        rises = zip(before, after, strict=True)
        raised_ms[threshold] = max(new["limit_ms"] - old["limit_ms"] for old, new in rises)
    assert raised_ms["paper"] > 20
    assert raised_ms["sound"] < 1


def test_a_laundered_time_fools_the_relay_whose_mac_then_gives_it_away():
    with Testbed("demo", runtime="namespaces") as net:
        net.attack("launder-timestamp")
        results = net.ping("Lisbon", "Mumbai", 6, 0.02)
    assert {(len(r.relays), r.entered_risk, r.verdict) for r in results} == {
        (2, True, "bad-relay-mac")
    }
    assert statistics.mode((r.rejected_at, r.rejected_leg) for r in results) == ("Mumbai", 0)


def test_no_link_is_quicker_than_light_even_while_no_route_uses_it():
    """A hijack takes such links up in mid-step, and clears a sound limit by only 0.1 ms."""
    excesses_us = []

    def read_links(step):
        table, host = net.network.host.links.delay._table, net.network.host
        for a, b, model_ms in step.snapshot.graph().edges(data="delay_ms"):
            delay_ns = table[host.ifindex(a, b) * line_table.FIELDS_PER_ROW]
            excesses_us.append(delay_ns / 1000 - model_ms * 1000)

    with Testbed("demo", runtime="namespaces", links="delay-line") as net:
        net.step_listeners.append(read_links)
        eventually(lambda: len(excesses_us) > 300)
    assert min(excesses_us) >= -0.501 and 1 < max(excesses_us) <= 10.501


def test_two_areas_are_avoided_at_once(tmp_path):
    one_area = load_scenario("demo", planner="optimal")
    with Testbed(one_area, runtime="namespaces") as net:
        second = net.plan("Lisbon", "Mumbai").path[2]
        lat, lon, _ = net.position(second)
    area = f"[[risk_areas]]\ncircle = {{ lat = {lat}, lon = {lon}, radius_km = 300 }}\n"
    text = DEMO.replace('planner = "drsa"', "max_relays = 4") + area
    scenario = load_scenario(written(tmp_path, text))
    egypt, circle = Constellation(scenario).snapshot(0).risk_by_area
    assert egypt and circle == (second,)
    with Testbed(scenario, runtime="namespaces") as net:
        with captures(net, egypt + circle) as seen:
            assert_nearly_all_replied(net.ping("Lisbon", "Mumbai", 10, 0.02))
        assert not any(packet.nh == 0 for packets in seen.values() for packet in packets)
        net.attack("hijack")
        results = net.ping("Lisbon", "Mumbai", 10, 0.02)
    assert {(r.entered_risk, r.accepted) for r in results} == {(True, False)}


def test_the_guard_covers_clock_errors_across_the_wrap_of_timestamps(tmp_path):
    text = DEMO.replace('planner = "drsa"', 'planner = "drsa"\nclock_error_ms = 2.4')
    with Testbed(written(tmp_path, text), runtime="namespaces") as net:
        model_ms = [leg["delay_ms"] for leg in net.status()["flows"][0]["legs"]]
        assert net.network.clock.now_us() < 2**32
        results = net.ping("Lisbon", "Mumbai", 120, 0.05)
        assert net.network.clock.now_us() > 2**32
        net.attack("hijack")
        hijacked = net.ping("Lisbon", "Mumbai", 20, 0.02)
    assert_nearly_all_replied(results)
    assert {result.verdict for result in results} <= {"accepted", "host-late"}
    timed = [result.legs_ms for result in replied(results)]
    legs_ms = [statistics.median(leg) for leg in zip(*timed, strict=True)]
    assert min(seen - model for seen, model in zip(legs_ms, model_ms, strict=True)) < -0.5
    assert {(r.entered_risk, r.accepted) for r in hijacked} == {(True, False)}


def test_a_scheduled_failure_is_routed_around_and_recovers(tmp_path, runtime):
    failure = "[verification]\nmax_relays = 4\n[[failures]]\nsatellite = 2\nat_s = 2\nuntil_s = 4\n"
    with Testbed(written(tmp_path, TOY.read_text() + failure), runtime=runtime) as net:
        results = replied(net.ping("Lisbon", "Sydney", 50, 0.1))
    uses_it = [2 in result.path for result in results]
    changes = [now for now, before in zip(uses_it[1:], uses_it, strict=False) if now != before]
    assert changes == [False, True]


def test_a_scenario_s_loss_applies_to_ground_links(tmp_path):
    lossy = TOY.read_text() + "[links]\nground = { loss_percent = 30 }\n"
    with Testbed(written(tmp_path, lossy), runtime="namespaces") as net:
        results = net.ping("Lisbon", "Sydney", 300, 0.003)
    assert 100 < sum(result.accepted for result in results) < 195  # 0.7 * 0.7 of them


def test_an_attack_that_cannot_apply_says_so(starveri, run_folder, tmp_path):
    no_risk = TOY.read_text().replace("[[risk_areas]]\ncircle", "# circle")
    options = ["--runtime", "namespaces", "--count", 1, "--attack", "skip-relay"]
    done = starveri("run", written(tmp_path, no_risk), *options)
    assert done.returncode == 1
    assert "cannot apply to Lisbon -> Sydney now: the plan has no relay to skip" in done.stderr


def test_a_looping_scenario_refuses_packets_that_would_fly_through_the_jump(tmp_path):
    short = TOY.read_text().replace("duration_s = 200", "duration_s = 3")
    with Testbed(written(tmp_path, short), runtime="namespaces", loop=True) as net:
        results = net.ping("Lisbon", "Sydney", 17, 0.2)
    assert {result.verdict for result in results} == {"accepted", "scenario-restart"}
    assert results[-1].accepted and results[-1].time_s < 2


@pytest.mark.parametrize("scheme", ["epic", "unverified"])
def test_the_baselines_carry_pings_on_the_same_path(scheme):
    with Testbed(TOY, runtime="namespaces", scheme=scheme) as net:
        plan = net.plan("Lisbon", "Sydney")
        results = net.ping("Lisbon", "Sydney", 5, 0.02)
        work = net.network.host_health().work
        stamping = {node for node in work if work[node].packets}
    assert_nearly_all_replied(results)
    assert min(r.rtt_ms for r in replied(results)) == pytest.approx(2 * plan.delay_ms, abs=5)
    assert stamping == ({*plan.path, 12, 13} if scheme == "epic" else set())


@pytest.mark.parametrize(("planes", "slots", "links"), [(1, 1, 0), (1, 2, 1), (2, 1, 1), (2, 2, 4)])
def test_tiny_shells_get_no_duplicate_link_or_self_link(tmp_path, runtime, planes, slots, links):
    shell = (
        f"[[shells]]\nplanes = {planes}\nsatellites_per_plane = {slots}\naltitude_km = 8000\n"
        "inclination_deg = 53\nphasing = 0\nline_of_sight = false\n"
    )
    with Testbed(written(tmp_path, shell), runtime=runtime) as net:
        listings = [
            net.run(node, ["ip", "-brief", "link"]).stdout for node in range(planes * slots)
        ]
        assert sum(listing.count("to-") for listing in listings) == 2 * links
        assert not any(f"to-{node}@" in listing for node, listing in enumerate(listings))
        assert_nearly_all_replied(net.ping("0,-100", "5,-95", 3, 0.02))


@pytest.mark.docker
def test_nodes_can_have_the_user_s_own_image(tmp_path):
    base, own = image.base_image(engine.connect(), print), "starveri-test-own-image"
    # An image that has a compiler already spares a minute, and the recipe's stage is in the cache.
    recipe = (shipped_folder("images") / "Dockerfile").read_text()
    recipe = (
        recipe[: recipe.index("FROM compiler AS core")]
        + "RUN echo mine > /marker\nENV OWN=setting\nWORKDIR /srv\n"
    )
    options = ["-q", "--network=host", f"--build-arg=BASE={base}", "-t", own]
    subprocess.run(["docker", "build", *options, "-"], input=recipe, text=True, check=True)
    text = TOY.read_text() + f'[nodes]\nimage = "{own}"\n[[programs]]\non = 2\nimage = "{base}"\n'
    with Testbed(written(tmp_path, text)) as net:
        assert net.run(1, ["cat", "/marker"]).stdout == "mine\n"
        assert net.run(1, ["sh", "-c", "echo $OWN $PWD"]).stdout == "setting /srv\n"
        assert net.run(2, ["cat", "/marker"]).returncode == 1
        assert_nearly_all_replied(net.ping("Lisbon", "Sydney", 3, 0.02))
    built = image.node_image(engine.connect(), own, print)
    subprocess.run(["docker", "rmi", built, own], check=True, capture_output=True)


def test_a_verified_ping_crosses_the_real_starlink_shell(shared_data, tmp_path):
    catalogue = shared_data / "orbits" / "starlink-2024-05-20.omm.json"
    text = (
        f'[[shells]]\ncatalogue = "{catalogue}"\ninclination_deg = 53.05\naltitude_km = 547\n'
        '[[risk_areas]]\ncountry = "Egypt"\n[[flows]]\nsrc = "Lisbon"\ndst = "Mumbai"\n'
    )
    with Testbed(written(tmp_path, text), runtime="namespaces") as net:
        results = net.ping("Lisbon", "Mumbai", 10, 0.1)
    assert net.scenario.satellite_count > 1000
    assert_nearly_all_replied(results)
    assert all(len(result.path) > 8 for result in replied(results))
