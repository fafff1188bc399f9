"""More relays for plans in which a full-size packet would be late for its time on the wire alone.

`false_reject_percent` rules such plans out, by a search that can be long. Without it, a path stays
as it is and no flow is refused for this reason, since small packets still pass.
"""

from collections.abc import Sequence
from dataclasses import replace

from starveri.planning.cuts import CutPath
from starveri.planning.jitter import JitterAllowance
from starveri.planning.plan import Plan, Segment
from starveri.planning.step import Step
from starveri.planning.thresholds import Thresholds
from starveri.scenario.model import LinkQuality, Links

_ANY_PERCENT = 1.0  # on links that never vary, each asks for the same room


def with_room_for_the_wire(step: Step, plans: Sequence[Plan]) -> list[Plan]:
    rules, links = step.scenario.verification, step.scenario.links
    is_open = rules.threshold == "sound" and rules.false_reject_percent is None
    if not (is_open and links.have_bandwidths and step.risk.satellites):
        return list(plans)
    asking = replace(rules, false_reject_percent=_ANY_PERCENT)
    steady = replace(step.scenario, verification=asking, links=_only_rates(links))
    allowance = JitterAllowance(steady, step.risk.arcs)
    return [_cut_further(plan, step, allowance) for plan in plans]


def _cut_further(plan: Plan, step: Step, allowance: JitterAllowance) -> Plan:
    """The plan itself if it has the room, or if it would need more relays than it may have."""
    rules = step.scenario.verification

    def has_room(segment: Segment) -> bool:
        needed_ms = 2 * rules.clock_error_ms + allowance.of_path_ms(segment.path)
        return segment.threshold_ms is None or segment.threshold_ms >= needed_ms

    if all(map(has_room, plan.segments)):
        return plan
    own_rules = replace(rules, margin_ms=plan.concessions.margin_ms or rules.margin_ms)
    thresholds, segments = Thresholds(step.snapshot, own_rules, allowance), list[Segment]()
    for segment in plan.segments:
        along_ms = step.routes.delays_along_ms(segment.path)
        along = CutPath(segment.path, along_ms, thresholds, allowance)
        cuts = along.fewest_cuts(rules.most_relays - len(segments))
        parts = cuts and (along.segments(along.balanced(cuts)) or along.segments(cuts))
        if not parts:
            return plan
        segments += parts
    relays = len(segments) - 1
    concessions = replace(
        plan.concessions, max_relays=relays if relays > rules.max_relays else None
    )
    return replace(plan, segments=tuple(segments), concessions=concessions)


def _only_rates(links: Links) -> Links:
    """Of the links between routers."""

    def rate(quality: LinkQuality) -> LinkQuality:
        return LinkQuality(quality.bandwidth_mbps)

    overrides = tuple(replace(link, quality=rate(link.quality)) for link in links.overrides)
    return Links(rate(links.satellite), rate(links.ground), overrides)
