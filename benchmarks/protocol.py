"""Times a packet's five stamps, with two relays, and the final check against their bare hashing.

    python -m benchmarks.protocol

"Bare" is the ten HMAC-SHA256 calls that such a packet needs (five to make the stamps, five to check
them) and its six digests, on messages of the same lengths, by the same libraries, and nothing else.
The target is against calls that set their key, which is what an HMAC call is. The agent copies a
keyed state instead, and the ratio to that shows what all the rest of its work costs.
"""

import argparse
import hashlib
import hmac
import sys
import time

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from starveri_agent.protocol import starveri
from tests.agent.protocol.rehearsal import SRC, START_US, Rehearsal, echo_request

TARGET_RATIO = 3
PACKETS_PER_ROUND = 200
KEY = bytes(32)
SOURCE_FIELDS_BYTES, CHECKPOINT_FIELDS_BYTES, DIGESTED_FIELDS_BYTES = 40, 44, 2 + 2 * 16


def bare_works(packet):
    messages = 2 * [bytes(SOURCE_FIELDS_BYTES), *4 * [bytes(CHECKPOINT_FIELDS_BYTES)]]
    digested = 6 * [bytes(DIGESTED_FIELDS_BYTES) + packet[40:]]
    keyed, algorithm = HMAC(KEY, SHA256()), SHA256()

    def digests():
        for message in digested:
            hashlib.sha256(message).digest()

    def freshly_keyed():
        digests()
        for message in messages:
            state = HMAC(KEY, algorithm)
            state.update(message)
            state.finalize()

    def standard_library():
        digests()
        for message in messages:
            hmac.digest(KEY, message, "sha256")

    def copied():
        digests()
        for message in messages:
            state = keyed.copy()
            state.update(message)
            state.finalize()

    return {
        "bare, freshly keyed": freshly_keyed,
        "bare, by hmac.digest": standard_library,
        "bare, keyed state copied": copied,
    }


def protocol_works(packet):
    flow, whole = Rehearsal(), Rehearsal()
    source, entry, first, second, last, destination = (
        flow.nodes[node]._joined[flow.route.session].session for node in (SRC, *flow.ends.values())
    )

    def checks():
        stamped = starveri.stamp_at_source(packet, source, START_US)
        stamped = starveri.stamp_at_checkpoint(stamped, entry, -1, START_US + 5_000)
        stamped = starveri.stamp_at_checkpoint(stamped, first, 0, START_US + 10_000)
        stamped = starveri.stamp_at_checkpoint(stamped, second, 1, START_US + 20_000)
        stamped = starveri.stamp_at_checkpoint(stamped, last, 2, START_US + 30_000)
        starveri.check_at_destination(stamped, destination, START_US + 40_000)  # or raises

    def nodes():
        stamped = whole.send(packet)
        for leg in whole.ends:
            stamped = whole.arrive(leg, stamped, START_US + 10_000 * (leg + 1))
        assert stamped
        whole.reports.clear()

    return {"stamps and checks": checks, "with dispatch and reports": nodes}


def best_us(works, rounds):
    best = dict.fromkeys(works, float("inf"))
    for _ in range(rounds):
        for name, work in works.items():
            began = time.process_time()
            for _ in range(PACKETS_PER_ROUND):
                work()
            best[name] = min(best[name], (time.process_time() - began) / PACKETS_PER_ROUND * 1e6)
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=40)
    rounds = parser.parse_args().rounds
    ratios = []
    for data_bytes in (56, 1452):
        packet = echo_request(bytes(data_bytes))
        took_us = best_us(bare_works(packet) | protocol_works(packet), rounds)
        fresh_us, copied_us = took_us["bare, freshly keyed"], took_us["bare, keyed state copied"]
        print(f"{f'a packet of {len(packet)} bytes':30}{'us':>7}{'x fresh':>9}{'x copied':>10}")
        for name, us in took_us.items():
            print(f"  {name:28}{us:7.1f}{us / fresh_us:9.2f}{us / copied_us:10.2f}")
        ratios.append(took_us["stamps and checks"] / fresh_us)
    met = max(ratios) <= TARGET_RATIO
    print(f"target of {TARGET_RATIO} times freshly keyed HMACs: {'met' if met else 'missed'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
