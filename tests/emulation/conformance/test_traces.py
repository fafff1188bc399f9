"""An overloaded downlink delivers what its bandwidth trace's lines add up to, second by second."""

import json
import math
import socket
import time
from collections import Counter

import pytest

from starveri import Testbed
from starveri_agent.protocol import option
from tests.emulation.conformance.measure import Stream, play
from tests.emulation.watching import TOY, open_socket

pytestmark = [pytest.mark.live, pytest.mark.alone]
SRC, DST = "Lisbon", "Sydney"
DATA_BYTES, SECONDS = 1400, 4


def assert_each_second_follows(folder, links, bandwidth, delay=None):
    text = f"[links]\ndownlink = {{ bandwidth_trace = {json.dumps(str(bandwidth))} }}\n"
    text += f"ground = {{ delay_trace = {json.dumps(str(delay))} }}\n" if delay else ""
    text += '[verification]\nground_links = "untimed"\n'
    (folder / "traced.toml").write_text(TOY.read_text() + text)
    lines = Counter(int(line) // 1000 for line in bandwidth.read_text().split())
    with (
        Testbed(folder / "traced.toml", runtime="namespaces", links=links) as net,
        open_socket(net, SRC, socket.SOCK_DGRAM) as sender,
        open_socket(net, DST, socket.SOCK_DGRAM) as receiver,
    ):
        ip_bytes = DATA_BYTES + 48 + option.header_bytes(len(net.plan(SRC, DST).relays))
        stream = Stream(sender, receiver, net.address(DST), DATA_BYTES)
        scenario_zero_ns = time.time_ns() - round(net.time_s * 1e9)
        first_s = math.ceil(net.time_s + 0.7)  # by when the packets have filled the buffer
        seconds = range(first_s, first_s + SECONDS)
        pps = 1.3 * max(lines[second] for second in seconds) * 1500 / ip_bytes
        play({stream: [n / pps for n in range(round(pps * (seconds.stop - net.time_s)))]})
        arrived = Counter(us // 10**6 for _, us in stream.seen(scenario_zero_ns)["arrived_us"])
    delivered = [arrived[second] * ip_bytes for second in seconds]
    assert delivered == pytest.approx([lines[second] * 1500 for second in seconds], rel=0.05)


@pytest.mark.parametrize("links", ["ebpf", "delay-line"])
def test_udp_follows_a_made_up_trace(links, tmp_path):
    each_second = [500, 200, 1200, 350, 700] * 6
    times_ms = [1000 * s + 1000 * n // k for s, k in enumerate(each_second) for n in range(k)]
    (tmp_path / "rates.txt").write_text("\n".join(map(str, times_ms)))
    assert_each_second_follows(tmp_path, links, tmp_path / "rates.txt")


def test_udp_follows_a_real_terminal_s_traces_with_ebpf(shared_data, tmp_path):
    files = (shared_data / f"traces/starlink-access-{kind}.txt" for kind in ("bandwidth", "delay"))
    assert_each_second_follows(tmp_path, "ebpf", *files)
