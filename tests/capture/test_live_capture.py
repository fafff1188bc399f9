import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager

import pytest

from starveri.capture.explaining import explain_file

pytestmark = pytest.mark.live

IDLE_LINK = 60, 61


@contextmanager
def network(starveri):
    """Yields the command, bound to a network of its own."""
    with tempfile.TemporaryDirectory(prefix="starveri-") as folder:  # short, for a socket's sake
        environment = os.environ | {"STARVERI_RUN_DIR": folder}

        def run(*arguments):
            return starveri(*arguments, env=environment)

        run.environment = environment
        try:
            up = run("up", "demo", "-d", "--at", 20, "--runtime", "namespaces", "--name", "capture")
            assert up.returncode == 0, up.stderr
            yield run
        finally:
            run("down", "--name", "capture")


@pytest.fixture(scope="module")
def run(starveri):
    with network(starveri) as command:
        yield command


@contextmanager
def capturing(run, *arguments):
    command = [sys.executable, "-m", "starveri", "capture", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=run.environment, **pipes) as process:
        try:
            assert b"capturing" in process.stderr.readline()
            yield process
        finally:
            process.terminate()


def test_a_ground_nodes_capture_shows_the_legs_that_its_agent_reported(run, tmp_path, tshark):
    path = tmp_path / "mumbai.pcap"
    with capturing(run, "Mumbai", "--output", path) as capture:
        pings = json.loads(run("ping", "Lisbon", "Mumbai", "-c", 6, "-i", 0.1, "--json").stdout)
        capture.send_signal(signal.SIGINT)
        assert capture.wait(30) == 0
    assert run("status").returncode == 0
    packets = json.loads(run("inspect", path, "--json").stdout)["packets"]
    shown = tshark(path, "starveri.leg_us", "icmpv6.checksum.status")
    accepted = [ping for ping in pings["packets"] if ping["verdict"] == "accepted"]
    assert accepted
    for ping in accepted:
        carries = f"echo request {ping['seq']}"
        stamped, delivered = (packet for packet in packets if packet.get("carries") == carries)
        assert (stamped["kind"], delivered["kind"]) == ("starveri", "plain")
        assert [stamp["node"] for stamp in stamped["stamps"][2:-1]] == ping["relays"]
        uplink_ms, (from_the_ground_ms, *later_ms, _) = ping["uplink_ms"], ping["legs_ms"]
        legs_ms = uplink_ms, from_the_ground_ms - uplink_ms, *later_ms
        legs_us = [round(leg_ms * 1000) for leg_ms in legs_ms]
        assert [stamp["leg_us"] for stamp in stamped["stamps"][1:]] == legs_us
        good = ["1"]
        fields = {"leg_us": [*map(str, legs_us)], "icmpv6.checksum.status": good}
        assert shown[stamped["number"] - 1] == fields


def test_a_links_capture_has_only_that_link_and_stops_at_the_count(run, tmp_path):
    with capturing(run, *IDLE_LINK, "--output", "-", "--count", 2) as capture:
        for neighbour in (59, 61):
            assert run("exec", 60, "--", "ping", "-c", 1, f"@{neighbour}").returncode == 0
        assert capture.wait(30) == 0
        (tmp_path / "link.pcap").write_bytes(capture.stdout.read())
    assert [(p["dst"], p["carries"]) for p in explain_file(tmp_path / "link.pcap")] == [
        ("fd53:3d::1", "echo request 1"),
        ("fd53:3c::1", "echo reply 1"),
    ]


def test_a_quiet_link_gives_an_empty_capture_after_the_duration(run, tmp_path):
    done = run("capture", *IDLE_LINK, "--output", tmp_path / "quiet.pcap", "--duration", 0.3)
    assert (done.returncode, list(explain_file(tmp_path / "quiet.pcap"))) == (0, [])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((60, 5), "no link to 5"),
        ((999,), "no satellite 999"),
        ((60, "--duration", "nan"), "above 0"),
        ((60, "--count", 0), "--count"),
        ((60, "--output", "/"), "Is a directory"),
        ((60, "--output", "/dev/full"), "No space left"),
    ],
)
def test_wrong_input_is_explained_and_spares_an_older_file(run, tmp_path, arguments, words):
    older = tmp_path / "older.pcap"
    older.write_text("kept")
    done = run("capture", "--output", older, *arguments)
    assert (done.returncode, older.read_text()) == (2, "kept")
    assert words in done.stderr and "Traceback" not in done.stderr


def test_when_the_network_goes_down_the_capture_fails_and_keeps_its_packets(starveri, tmp_path):
    path = tmp_path / "cut.pcap"
    with network(starveri) as run, capturing(run, *IDLE_LINK, "--output", path) as capture:
        run("exec", 60, "--", "ping", "-c", 1, "@61")
        run("down")
        assert capture.wait(30) == 1
        assert b"ended early" in capture.stderr.read()
    assert len(list(explain_file(path))) == 2
