"""The map of a real network, in a real browser."""

import http.client
import json
import os
import re
import socket
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.report.map.scenarios import data_of

pytestmark = pytest.mark.live
UP = ("up", "demo", "--runtime", "namespaces", "--detach")


@pytest.fixture(scope="module")
def command(starveri):
    with tempfile.TemporaryDirectory(prefix="starveri-") as folder:

        def run(*arguments, status=0):
            done = starveri(*arguments, env=os.environ | {"STARVERI_RUN_DIR": folder})
            assert done.returncode == status, done.stderr
            return done.stdout if status == 0 else done.stderr

        yield run
        run("down", "--all")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return tmp_path_factory.mktemp("live") / "results.jsonl"


@pytest.fixture(scope="module")
def url(command, results):
    # After the demo's first handover, so that the path stays.
    said = command(*UP, "--name", "map", "--ping", "--at", 20, "--output", results)
    return re.search(r"^map: (http://127\.0\.0\.1:\d+/)$", said, re.MULTILINE)[1]


def ask(url, path, method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=20)
    connection.request(method, path, headers={k.replace("_", "-"): v for k, v in headers.items()})
    with connection.getresponse() as response:
        response.body = response.read()
    connection.close()
    return response


def count_in_table(name):
    return f"Number(byId('counts').innerText.match(/^{name}\\t(\\d+)/m)?.[1] ?? 0)"


def test_page_shows_motion_verdicts_and_a_hijack_and_so_does_the_replay(
    browser, command, url, results
):
    browser.open(url)
    lon_deg = browser.value("mapScreen.sky.points[0].lon")
    accepted = browser.value(count_in_table("accepted"))
    browser.wait_for(f"Math.abs(mapScreen.sky.points[0].lon - {lon_deg}) > 0.03")
    browser.wait_for(f"{count_in_table('accepted')} > {accepted}")
    browser.wait_for("/measured \\d+/.test(byId('round-trip').innerText)")
    assert not browser.find("attack").is_displayed()

    command("attack", "hijack", "--name", "map")
    browser.wait_for("byId('attack').innerText === 'attack: hijack'")
    browser.wait_for(f"{count_in_table('entered risk')} >= 2")
    browser.wait_for("/rejected at Mumbai/.test(byId('outcome').innerText)")
    browser.wait_for("document.querySelector('.leg.late')")
    status = json.loads(command("status", "--json", "--name", "map"))
    assert status["map"] == url
    names = status["flows"][0]["detour"]["nodes"]
    detour = [int(name[3:]) if name.startswith("sat") else name for name in names]
    assert "Lisbon" in detour  # the quickest walk bounces there
    assert "Lisbon → sat25" in browser.text("legs") and "sat25 → sat17" in browser.text("legs")
    assert browser.value("mapScreen.flow.detour") == detour
    assert set(detour) & set(status["risk_satellites"])
    assert "detour" in browser.text("legend")
    assert {urlsplit(asked).netloc for asked in browser.requested_urls()} == {urlsplit(url).netloc}
    assert not browser.console_errors()

    page = results.with_suffix(".html")
    command("replay", "demo", results, "--output", page)
    browser.open(page.as_uri())
    assert not browser.find("attack").is_displayed()
    browser.slide_to(1e9)
    assert browser.text("attack") == "attack: hijack"
    assert "rejected at Mumbai" in browser.text("outcome")
    assert browser.value("mapScreen.flow.detour") == detour
    assert browser.requested_urls() == {page.as_uri()}


def test_server_only_reads_and_only_for_its_own_page(url):
    page = ask(url, "/")
    assert page.status == 200
    assert "default-src 'none'" in page.getheader("Content-Security-Policy")
    assert "unsafe" not in page.getheader("Content-Security-Policy")
    assert ask(url, "/world", Host="localhost:9000").status == 200
    for host in ("rebound.example", "127.0.0.1.rebound.example", ""):
        assert ask(url, "/frame", Host=host).status == 403
    assert ask(url, "/frame", Sec_Fetch_Site="cross-site").status == 403
    assert {ask(url, "/frame", method).status for method in ("POST", "PUT", "DELETE")} == {501}
    assert ask(url, "/../server.py").status == 404
    assert ask(url, "/frame?frame=x").status == ask(url, "/frame?other=1").status == 400


def test_server_listens_on_the_loopback_only(url):
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
    port = f":{urlsplit(url).port:04X}"
    listening = [row[1] for row in rows if row[1].endswith(port) and row[3] == "0A"]
    assert listening == [f"0100007F{port}"]


def test_request_waits_for_a_new_step_and_repeats_nothing(url):
    first = json.loads(ask(url, "/frame").body)
    query = "&".join(f"{key}={value}" for key, value in first["seen"].items())
    second = json.loads(ask(url, f"/frame?{query}").body)
    assert second["step"]["time_s"] > first["step"]["time_s"]
    assert first["sky"] and second["sky"] is None
    assert first["pings"] and not any(ping in first["pings"] for ping in second["pings"])


def test_taken_port_is_refused_before_any_node_starts(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        said = command(*UP, "--name", "late", "--map-port", taken.getsockname()[1], status=2)
    assert "--map-port" in said and "starting" not in said


def test_no_map_serves_none(command):
    assert json.loads(command(*UP, "--name", "plain", "--no-map", "--json"))["map"] is None
    command("down", "--name", "plain")


def test_replay_of_a_run_ends_with_the_runs_own_counts(command, tmp_path):
    page = tmp_path / "run.html"
    run = ("run", "demo", "--runtime", "namespaces", "-c", 3, "-i", 0.2, "--attack", "hijack")
    summary = json.loads(command(*run, "--html", page, "--json"))
    shown = data_of(page.read_text())["steps"][-1]["flows"]
    for flow, counted in zip(shown, summary["flows"], strict=True):
        keys = ("accepted", "rejected", "entered_risk", "missed", "copied")
        assert flow["counts"][0] == {key: counted[key] for key in keys}
        assert counted["rejected"]
