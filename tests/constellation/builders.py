"""Shells and scenarios that several test files use."""

from starveri.constellation.constellation import Constellation
from starveri.scenario.model import Scenario, WalkerShell

STARLINK = WalkerShell(72, 22, 53, 550)
IRIDIUM = WalkerShell(6, 11, 86.4, 780, phasing="alternating", pattern="star")
ONEWEB = WalkerShell(12, 49, 87.9, 1200, pattern="star")
POLAR = WalkerShell(6, 58, 97.6, 560)
MEDIUM = WalkerShell(10, 8, 47, 2000, phasing=0)


def constellation(*shells, **settings):
    return Constellation(Scenario("test", shells, **settings))


def link_set(layout, kept=slice(None)):
    return set(map(tuple, layout.link_ends[kept].tolist()))
