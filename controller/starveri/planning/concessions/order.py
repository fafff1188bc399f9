"""The settings that are tried for a flow, from the most wanted on. docs/planning.md lists them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from starveri.scenario.formats.limits import MAX_RELAYS
from starveri.scenario.model import Scenario
from starveri.scenario.preferences import is_preferred
from starveri.scenario.rules import tenths_ms

# The smallest is below the guard of every threshold, so no margin can do better.
_THIN_MARGINS_MS = (1.0, 0.1, 0.001)


class Remedy(NamedTuple):
    """A change to one setting that only the user may make."""

    key: str
    value: float | str | None
    scenarios: list[Scenario]  # with the change, and with every concession that it leaves open


def concessions(scenario: Scenario) -> Iterator[Scenario]:
    """The scenario with ever more given up. The first differs from it, if there is any."""
    first_ms, *thinner_ms = scenario.verification.margins_ms
    if scenario.verification.most_relays > scenario.verification.max_relays:
        yield _with_rules(scenario, max_relays=MAX_RELAYS)
    if scenario.may_use_any_satellite:
        yield from _loosened(scenario, first_ms)
    for margin_ms in thinner_ms:
        yield from _loosened(scenario, margin_ms)


def remedies(scenario: Scenario) -> Iterator[Remedy]:
    """Those that cost a user least come first."""
    ground, rules = scenario.ground, scenario.verification

    def of_ground(key: str, value: Any) -> Remedy:
        return Remedy(
            key, value, loosest(replace(scenario, ground=replace(ground, **{key: value})))
        )

    def of_rules(key: str, value: Any) -> Remedy:
        return Remedy(key, value, loosest(_with_rules(scenario, **{key: value})))

    if _has_jitter_shares(scenario):
        yield from (of_rules("max_relays", relays) for relays in range(MAX_RELAYS + 1))
    elif rules.most_relays < MAX_RELAYS:
        yield of_rules("max_relays", MAX_RELAYS)
    if ground.handover_outage_s:
        if is_preferred(ground.access):
            yield of_ground("handover_outage_s", 0.0)
    elif ground.access != "best" and not scenario.may_use_any_satellite:
        yield of_ground("access", "best")
    if rules.threshold == "sound":
        is_limit = len(rules.margins_ms) == 1 and is_preferred(rules.least_margin_ms)
        key = "margin_ms" if is_limit else "least_margin_ms"
        least_ms, clocks_ms = rules.margins_ms[-1], 4 * rules.clock_error_ms
        for margin_ms in sorted(
            {*tenths_ms(least_ms), *_THIN_MARGINS_MS, clocks_ms + _THIN_MARGINS_MS[-1]},
            reverse=True,
        ):
            if clocks_ms < margin_ms < least_ms:
                yield Remedy(key, margin_ms, [*_loosened(scenario, margin_ms)])
        if rules.clock_error_ms:
            yield of_rules("clock_error_ms", 0.0)
    yield from (of_rules("theta", theta) for theta in range(rules.theta - 1, 0, -1))
    if rules.threshold == "sound":
        if ground.bounces == "anywhere":
            yield of_ground("bounces", "places")
        if rules.ground_links == "timed":
            yield of_rules("ground_links", "untimed")
    if _has_jitter_shares(scenario):
        yield of_rules("false_reject_percent", None)


def loosest(scenario: Scenario) -> list[Scenario]:
    """A flow that has no plan under these has none under any concession."""
    return [*_loosened(scenario, scenario.verification.margins_ms[-1])]


def _loosened(scenario: Scenario, margin_ms: float) -> Iterator[Scenario]:
    """With this margin, and with the satellites and the relays that may be conceded."""
    rules = scenario.verification
    if scenario.may_use_any_satellite:
        scenario = replace(scenario, ground=replace(scenario.ground, access="best"))
    if rules.most_relays > rules.max_relays and _has_jitter_shares(scenario):
        yield _with_rules(scenario, margin_ms=margin_ms)
    yield _with_rules(scenario, margin_ms=margin_ms, max_relays=rules.most_relays)


def _has_jitter_shares(scenario: Scenario) -> bool:
    """If so, a higher `max_relays` asks for more room on each leg, and can also cost a plan."""
    rules = scenario.verification
    is_asked = rules.threshold == "sound" and rules.false_reject_percent is not None
    return is_asked and scenario.links.have_waits


def _with_rules(scenario: Scenario, **rules: Any) -> Scenario:
    return replace(scenario, verification=replace(scenario.verification, **rules))
