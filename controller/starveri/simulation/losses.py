"""Which of a run of packets the links of a path lose."""

import math
from collections.abc import Iterable
from random import Random

from starveri.scenario.model import LinkQuality


def survivors(qualities: Iterable[LinkQuality], count: int, random: Random) -> list[int]:
    """The packets, numbered in the order of sending, that cross all the links.

    Each link's chain moves on only with the packets that reach it. It is drawn a run at a time,
    which costs little where losses are rare.
    """
    packets = list(range(count))
    for quality in qualities:
        if not quality.loss_percent:
            continue
        after_delivery, after_loss = quality.loss_chances
        at = 0
        if random.random() >= quality.loss_percent / 100:
            at = _run_length(1 - after_delivery, count, random)
        while at < len(packets):
            del packets[at : at + _run_length(after_loss, count, random)]
            at += _run_length(1 - after_delivery, count, random)
    return packets


def _run_length(chance_to_go_on: float, most: int, random: Random) -> int:
    """Geometric, from 1."""
    if not 0 < chance_to_go_on < 1:
        return most if chance_to_go_on else 1
    return min(1 + int(math.log(1 - random.random()) / math.log(chance_to_go_on)), most)
