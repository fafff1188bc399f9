import re

import pytest

import starveri as library
from starveri.emulation.attacks.catalogue import ATTACKS


@pytest.mark.parametrize("kind", ATTACKS)
def test_an_attack_does_something_to_the_demo_s_first_flow(kind):
    sabotage = ATTACKS[kind](library.snapshot("demo", 14), library.plan("demo", 14)[0])
    assert sabotage.reroute or sabotage.taps


def test_the_command_s_help_describes_every_attack(starveri):
    printed = starveri("attack", "--help").stdout
    assert re.findall(r"(?m)^  ([a-z][a-z-]+)  +[A-Z]", printed) == list(ATTACKS)
