"""Why no path at all joins a flow's ends."""

from starveri.planning import choice
from starveri.planning.choice import Refusal
from starveri.planning.step import Step
from starveri.scenario.model import Flow


def why_unconnected(step: Step, flow: Flow, with_hint: bool = True) -> Refusal:
    """The hint names an access rule that may help, without having tried it."""
    for place in (flow.src, flow.dst):
        if not len(step.snapshot.access.in_view(place)[0]):
            reason = f"{place.name} has no working satellite in view."
            return Refusal(choice.NO_SATELLITE_IN_VIEW, reason)
    for place in (flow.src, flow.dst):
        if not step.uplinks(place):
            reason = (
                f"{place.name} is changing satellite, which leaves it without a link for "
                f"handover_outage_s = {step.scenario.ground.handover_outage_s:g}."
            )
            return Refusal(choice.HANDOVER, reason)
    shell = step.snapshot.layout.shell
    ends = f"{flow.src.name} and {flow.dst.name}"
    if step.scenario.relay_stations:
        reason = f"No chain of working links and relay stations joins the satellites of {ends}."
        return Refusal(choice.NO_ROUTE, reason)
    if set(shell[list(step.uplinks(flow.src))]).isdisjoint(shell[list(step.uplinks(flow.dst))]):
        reason = f"{ends} use satellites of different shells, which no link joins."
        if with_hint and step.scenario.ground.access != "best":
            reason += ' With access = "best" they look for a shell that both see.'
        return Refusal(choice.DIFFERENT_SHELLS, reason)
    reason = f"No working links join the satellites of {ends}."
    if not len(step.snapshot.layout.link_ends):
        reason += " Where satellites have no links, add relay_stations."
    return Refusal(choice.NO_ROUTE, reason)
