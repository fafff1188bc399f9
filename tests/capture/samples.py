"""True packets of each kind, and files of them that scapy's writers make."""

import subprocess

from scapy.layers.l2 import Ether
from scapy.utils import RawPcapWriter

from starveri_agent.protocol import icmp
from starveri_agent.protocol.addresses import node_address
from tests.agent.protocol.rehearsal import PATH, Rehearsal

ETHERNET = bytes(Ether(src="02:53:00:00:00:01", dst="02:53:00:00:00:01", type=0x86DD))
START_US = 2**32 - 25_000
FIRST_TIME_S = 1_700_000_000

# Leg 1 spans the wrap. In SLOW its limit is a microsecond less than it took.
_flow = Rehearsal(start_us=START_US)
ON_UPLINK, *ON_LEGS, DELIVERED = _flow.carry(legs_us={1: 12_345})
SLOW = ON_LEGS[3][:80] + (12_344).to_bytes(4) + ON_LEGS[3][84:]
PROBES = _flow.walk_probe((3, 4, 5), held_us=250)[0]
EPIC = Rehearsal(PATH, is_epic=True).send()
SEALED = Rehearsal(encrypts=True).send()
MALFORMED = ON_LEGS[0][:43] + b"\x2f" + ON_LEGS[0][44:]
ERROR = icmp.time_exceeded(node_address(3), ON_LEGS[0])

PACKETS = [*ON_LEGS, DELIVERED, SLOW, PROBES[2], EPIC, MALFORMED, ON_UPLINK, SEALED, ERROR]
KINDS = [
    *4 * ["starveri"],
    "plain",
    "starveri",
    "probe",
    "epic",
    "malformed",
    "starveri",
    "starveri",
    "plain",
]


def write_pcap(path, packets=PACKETS, link_type=1, link_header=ETHERNET, **options):
    with RawPcapWriter(str(path), linktype=link_type, **options) as writer:
        writer.write_header(None)
        for index, packet in enumerate(packets):
            ticks = 250_000_000 if options.get("nano") else 250_000
            writer.write_packet(link_header + packet, sec=FIRST_TIME_S + index, usec=ticks)
    return path


def tool(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
