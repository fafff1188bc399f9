"""Fuzzes the option's parser, the probe's parser and `Node.handle`. Needs `pip install atheris`.

    python -m scripts.fuzz_protocol -max_total_time=600

Other arguments go to libFuzzer too. A failing input is saved as `crash-*`; name it to run it again.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["starveri_agent"]):
    from tests.agent.protocol import rehearsal
    from tests.agent.protocol.properties import Target

# An input's first bytes choose the scheme, the node, the link, the time and whether to fix the
# packet's length, which nearly every mutation would otherwise fail on.
CHOICES = 5
IFINDEXES = (rehearsal.LINK_IFINDEX, rehearsal.AGENT_IFINDEX, rehearsal.LINK_IFINDEX + 1)
TICK_US = 5000


def main():
    targets = Target(is_epic=False), Target(is_epic=True), Target(is_epic=False, encrypts=True)
    nodes = list(targets[0].flow.nodes)

    def try_input(data):
        if len(data) < CHOICES:
            return
        scheme, node, ifindex, ticks, fixes_length = data[:CHOICES]
        packet = data[CHOICES:]
        if fixes_length & 1 and len(packet) >= 40:
            packet = packet[:4] + (len(packet) - 40).to_bytes(2) + packet[6:]
        now_us = rehearsal.START_US + ticks * TICK_US
        targets[scheme % 3].check(packet, nodes[node % len(nodes)], IFINDEXES[ifindex % 3], now_us)

    names_inputs = any(not argument.startswith("-") for argument in sys.argv[1:])
    seeds = Path(tempfile.gettempdir(), "starveri-fuzz")  # libFuzzer exits past any clean-up
    seeds.mkdir(mode=0o700, exist_ok=True)
    for scheme, target in enumerate(targets):
        for index, (packet, node, ifindex, now_us) in enumerate(target.samples):
            ticks = (now_us - rehearsal.START_US) // TICK_US
            choices = bytes([scheme, nodes.index(node), IFINDEXES.index(ifindex), ticks, 1])
            (seeds / f"seed-{scheme}-{index}").write_bytes(choices + packet)
    corpus = [] if names_inputs else [str(seeds)]
    atheris.Setup(
        [sys.argv[0], "-max_len=1800", "-print_final_stats=1", *sys.argv[1:], *corpus], try_input
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main()
