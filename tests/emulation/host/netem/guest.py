"""Runs inside the guest: works a network, and prints what it saw as JSON. It judges nothing."""

import ctypes
import io
import json
import mmap
import os
import re
import sys
import threading
import time
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict, replace
from pathlib import Path
from unittest import mock

from starveri.cli.main import app
from starveri.emulation.host import preflight
from starveri.emulation.host.interface import Channel, Traces
from starveri.emulation.testbed import Testbed
from starveri.scenario.loading import load_scenario
from starveri.scenario.model import BandwidthTrace, DelayTrace, LinkQuality, Links
from tests.emulation.conformance import measure
from tests.emulation.host import channels
from tests.emulation.watching import burst

SCENARIO = Path(__file__).with_name("wide-margins.toml")
ENDS = "Lisbon", "Sydney"
IDLE_LINK = 10, 11
JITTER_MS = 50
BURSTS = (40, 138), (400, 138), (400, 938)
CONFORMANCE_S = 3


def queues(net, node):
    """By neighbour, as iproute2 reads them."""
    listed = json.loads(net.run(node, ["tc", "-json", "-stats", "qdisc", "show"]).stdout)
    return {queue["dev"][3:]: queue for queue in listed if queue["kind"] == "netem"}


def one_step(net):
    with net.network.lock:  # so that no step begins between the readings
        plan = net.plan(*ENDS)
        nodes = (net.node(ENDS[0]), *plan.path, net.node(ENDS[1]))
        time_s = net.network.current_step.snapshot.time_s
        return {"time_s": time_s, "nodes": nodes, "queues": {n: queues(net, n) for n in nodes}}


def pings(net, count=5, interval_s=0.2):
    return [asdict(result) for result in net.ping(*ENDS, count=count, interval_s=interval_s)]


def idle_link(net, count=3, interval_s=0.4):
    """Both ends' queues, and the round trips of plain 1,250-byte frames across it."""
    a, b = IDLE_LINK
    command = ["ping", "-n", "-c", str(count), "-i", str(interval_s), "-W", "1", "-s", "1188"]
    command += ["-t", "1", f"@{b}"]  # one hop, or they would go round a failed link
    rtts_ms = [float(ms) for ms in re.findall(r"time=([\d.]+)", net.run(a, command).stdout)]
    return {"queues": [queues(net, a)[str(b)], queues(net, b)[str(a)]], "rtts_ms": rtts_ms}


def work(net):
    yield "links", net.status()["links"]
    yield "honest", pings(net)
    yield "first step", one_step(net)
    yield "from the scenario", idle_link(net)
    for name, quality in {
        "slow": {"bandwidth_mbps": 0.1, "loss_percent": 0},
        "very fast": {"bandwidth_mbps": 100_000},
        "lossy": {"loss_percent": 100},
        "back to zero": {"bandwidth_mbps": 0, "loss_percent": 0},
    }.items():
        net.set_link(*IDLE_LINK, **quality)
        yield name, idle_link(net)
    net.set_link(*IDLE_LINK, jitter_ms=JITTER_MS)
    yield "jitter", idle_link(net, count=60, interval_s=0.25)
    net.set_link(*IDLE_LINK, jitter_ms=0)
    yield "no jitter", idle_link(net)
    for buffer_ms, data_bytes in BURSTS:
        net.set_link(*IDLE_LINK, bandwidth_mbps=0.4, buffer_ms=buffer_ms)
        yield f"burst {buffer_ms} {data_bytes}", burst(net, *IDLE_LINK, data_bytes)
    net.set_link(*IDLE_LINK, bandwidth_mbps=0)
    yield "after the bursts", burst(net, *IDLE_LINK, 138)
    net.fail(*IDLE_LINK)
    yield "failed", idle_link(net)
    net.recover(*IDLE_LINK)
    yield "recovered", idle_link(net)
    for attack in ("hijack", "tamper-payload"):
        net.attack(attack)
        yield attack, pings(net)
    net.stop_attack()
    yield "honest again", pings(net, count=8, interval_s=0.4)
    yield "later step", one_step(net)
    yield "health", net.health()


def traced():
    """Pings over ground links that add 300 ms in every other second."""
    scenario = load_scenario(SCENARIO)
    links = replace(scenario.links, ground_trace=DelayTrace("square", 1000, (0.0, 300.0)))
    rules = replace(scenario.verification, ground_links="untimed")
    scenario = replace(scenario, links=links, verification=rules)
    with Testbed(scenario, runtime="namespaces", links="netem") as net:
        uplink_ms = net.status()["flows"][0]["uplink"]["delay_ms"]
        return {"uplink_ms": uplink_ms, "pings": pings(net, count=24, interval_s=0.25)}


@contextmanager
def never_idle(nops=0):
    """An idle guest's clock follows the host's, and so counts any wait for the host's cores.

    A busy one's counts instructions. The emulator spends no time on a NOP, so with those in a loop
    the guest's clock outruns the host's. That suits only work that reads no file from the host.
    """
    loop = b"\x90" * nops + b"\x80\x3f\x00"  # cmp byte [rdi], 0
    code = mmap.mmap(-1, mmap.PAGESIZE, prot=mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
    code.write(loop + bytes([0x74, 254 - len(loop), 0xC3]))  # je to the start; ret
    spin = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(
        ctypes.addressof(ctypes.c_char.from_buffer(code))
    )
    has_ended = ctypes.c_bool()
    spinner = threading.Thread(target=spin, args=[ctypes.byref(has_ended)])
    spinner.start()
    try:
        os.sched_setscheduler(spinner.native_id, os.SCHED_IDLE, os.sched_param(0))
        yield
    finally:
        has_ended.value = True
        spinner.join()


def changed_policer():
    """What iproute2 says of a link's policer after each of two rates has had three packets."""
    listings = []
    with channels.wires("netem") as new_wire:
        wire = new_wire(channels.PLAIN)
        sender, receiver = wire.udp()
        for mbps in (1, 2):
            wire.set(Channel(LinkQuality(bandwidth_mbps=mbps)))
            for _ in range(3):
                sender.send(b"x")
            channels.received(receiver, 3, quiet_s=0.01)
            listings.append(wire.run(0, "tc", "-stats", "actions", "list", "action", "police"))
    return listings


def trace_given_up():
    """How many packets arrive while a trace pauses, and once the link has a steady rate."""
    silent, steady = Traces(bandwidth=(BandwidthTrace("silent", (10**8,)),)), LinkQuality(1)
    with channels.wires("netem", silent) as new_wire:
        wire = new_wire(Channel(steady, bandwidth_trace=0))
        wire.veths.delay.start_trace(time.monotonic_ns() // 1000 - 1000)
        sender, receiver = wire.udp()
        for _ in range(3):
            sender.send(b"x")
        during = len(channels.received(receiver))
        is_queueing = wire.veths.is_queueing(*wire.ends)
        wire.set(Channel(steady))
        sender.send(b"x")
        return [during, is_queueing, len(channels.received(receiver, 4))]


def side_by_side():
    """The same pings under netem and under eBPF, over links with nothing but a delay."""
    scenario, seen = replace(load_scenario(SCENARIO), links=Links()), {}
    for links in ("netem", "ebpf"):
        with Testbed(scenario, runtime="namespaces", links=links, absorb_processing=False) as net:
            with never_idle():
                seen[links] = {"datapath": net.facts()["datapath"], "honest": pings(net, count=8)}
            net.attack("hijack")
            seen[links]["hijack"] = pings(net, count=3)
    return seen


def command_line():
    arguments = ["run", str(SCENARIO), "--links", "netem", "-c", "4", "-i", "0.2", "--json"]
    with redirect_stdout(io.StringIO()) as output:  # not a new process: imports are slow here
        app([*arguments, "--runtime", "namespaces", "--name", "guest-run"], standalone_mode=False)
    return json.loads(output.getvalue())


def chosen_unasked():
    """By runtime. The guest has no Docker, which the choice only asks about."""
    scenario, runtimes = load_scenario(SCENARIO), ("namespaces", "docker")
    no_lack = mock.Mock(return_value=None)
    with mock.patch.multiple(preflight, no_local_docker=no_lack, _too_little_memory=no_lack):
        return {each: preflight.choose(scenario, each, None).links for each in runtimes}


def first_network():
    with Testbed(SCENARIO, runtime="namespaces", links="netem", name="guest") as net:
        yield from work(net)


def everything():
    yield from first_network()
    yield "unasked", chosen_unasked()
    yield "run", command_line()
    yield "trace", traced()
    yield "both", side_by_side()
    yield "trace given up", trace_given_up()
    yield "policer", changed_policer()
    with mock.patch.object(measure, "play", never_idle(nops=20)(measure.play)):
        yield "channels", channels.observe("netem")
        yield "conformance", measure.measure("netem", duration_s=CONFORMANCE_S)


def main():
    seen = {}
    for name, value in everything():
        print(f"{time.monotonic():.1f} s: {name}", file=sys.stderr)
        seen[name] = value
    print(json.dumps(seen))


if __name__ == "__main__":
    main()
