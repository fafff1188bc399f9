"""Runs inside the guest: works a network, and prints what it saw as JSON. It judges nothing."""

import io
import json
import re
import sys
import time
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path

from starveri.cli.main import app
from starveri.emulation.testbed import Testbed

SCENARIO = Path(__file__).with_name("wide-margins.toml")
ENDS = "Lisbon", "Sydney"
IDLE_LINK = 10, 11


def queues(net, node):
    """By neighbour, as iproute2 reads them."""
    listed = json.loads(net.run(node, ["tc", "-json", "-stats", "qdisc", "show"]).stdout)
    return {queue["dev"][3:]: queue for queue in listed if queue["dev"].startswith("to-")}


def one_step(net):
    with net.network.lock:  # so that no step begins between the readings
        plan = net.plan(*ENDS)
        nodes = (net.node(ENDS[0]), *plan.path, net.node(ENDS[1]))
        time_s = net.network.conductor.current.snapshot.time_s
        return {"time_s": time_s, "nodes": nodes, "queues": {n: queues(net, n) for n in nodes}}


def pings(net, count=5, interval_s=0.2):
    return [asdict(result) for result in net.ping(*ENDS, count=count, interval_s=interval_s)]


def idle_link(net):
    """Both ends' queues, and the round trips of plain 1,250-byte frames across it."""
    a, b = IDLE_LINK
    command = ["ping", "-n", "-c", "3", "-i", "0.4", "-W", "1", "-s", "1188", f"@{b}"]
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


def command_line():
    arguments = ["run", str(SCENARIO), "--links", "netem", "-c", "4", "-i", "0.2", "--json"]
    with redirect_stdout(io.StringIO()) as output:  # not a new process: imports are slow here
        app([*arguments, "--runtime", "namespaces", "--name", "guest-run"], standalone_mode=False)
    return json.loads(output.getvalue())


def main():
    seen = {}
    with Testbed(SCENARIO, runtime="namespaces", name="guest") as net:
        for name, value in work(net):
            print(f"{time.monotonic():.1f} s: {name}", file=sys.stderr)
            seen[name] = value
    print(json.dumps(seen | {"run": command_line()}))


if __name__ == "__main__":
    main()
