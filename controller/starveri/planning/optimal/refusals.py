"""Why the exact planner has no plan for a flow whose ends some path joins."""

from starveri.planning import choice
from starveri.planning.choice import Refusal
from starveri.planning.step import Step
from starveri.scenario.model import Flow, Place


def why_no_plan(step: Step, flow: Flow, searched_end: Place) -> Refusal:
    """If a search is needed to tell, it starts from `searched_end`."""
    for place in (flow.src, flow.dst):
        if not step.safe_uplinks(place):
            return _why_end_is_unusable(step, place)
    rules = step.scenario.verification
    ends = f"from {flow.src.name} to {flow.dst.name}"
    demand = f"theta = {rules.theta}"
    if rules.threshold == "sound":
        demand += f" and a margin of {rules.margin_ms:g} ms"
        if step.allowance.arc_wait_us is not None:
            demand += f" and false_reject_percent = {rules.false_reject_percent:g}"
    if step.usable.path(searched_end, flow.dst if searched_end == flow.src else flow.src):
        reason = f"No route {ends} keeps {demand} within max_relays = {rules.max_relays}."
        return Refusal(choice.TOO_MANY_RELAYS, reason)
    reason = f"No route {ends} keeps {demand}, with any number of relays."
    return Refusal(choice.NO_SAFE_ROUTE, reason)


def _why_end_is_unusable(step: Step, place: Place) -> Refusal:
    rules = step.scenario.verification
    if (rule := step.scenario.ground.access) == "best":
        which = f"Every satellite in view of {place.name}"
    else:
        which = f"The satellite {'nearest to' if rule == 'nearest' else 'held by'} {place.name}"
    clear = [satellite for satellite in step.uplinks(place) if not step.too_close[satellite]]
    if not clear:
        reason = f"{which} is at risk, or closer to risk than theta = {rules.theta}."
        return Refusal(choice.END_AT_RISK, reason)
    for satellite in sorted(clear, key=step.margins.of_uplinks_ms(place).__getitem__, reverse=True):
        if step.thresholds.has_margin(satellite):
            return Refusal(choice.TOO_LITTLE_MARGIN, step.ground_link_shortfall(place, satellite))
    reason = (
        f"{which} is too near to risk for a margin of {rules.margin_ms:g} ms, "
        "clock error and drift."
    )
    return Refusal(choice.TOO_LITTLE_MARGIN, reason)
