"""The exact planner: the least delay over at most `max_relays + 1` admissible segments."""

from starveri.planning import choice
from starveri.planning.choice import Choice, Refusal
from starveri.planning.optimal.relay_search import Endpoint, RelaySearch
from starveri.planning.step import Step
from starveri.scenario.model import Flow, Place


class OptimalPlanner:
    def __init__(self) -> None:
        self._search: RelaySearch | None = None

    def choose(self, step: Step, flow: Flow) -> Choice | Refusal:
        """Nothing beats the shortest path, so search only if one relay cannot save it."""
        ups, downs, shortest = step.access(flow)
        if (
            shortest
            and step.ground_link(flow.src, shortest.src_satellite)
            and step.ground_link(flow.dst, shortest.dst_satellite)
        ):
            first, last, _ = shortest
            if step.segment(first, last):
                return Choice(first, (), last)
            # With a choice of uplinks, an equally short path might need no relay at all.
            if step.scenario.verification.max_relays and len(ups) == len(downs) == 1:
                relay = step.relay_on_path(first, last)
                if relay is not None:
                    return Choice(first, (relay,), last)

        for place in (flow.src, flow.dst):
            if not step.safe_uplinks(place):
                return _why_end_is_unusable(step, place)
        if self._search is None or self._search.step is not step:
            self._search = RelaySearch(step)
        src, dst = self._search.end(flow.src), self._search.end(flow.dst)
        if checkpoints := self._search.best_checkpoints(src, dst):
            return Choice(checkpoints[0], tuple(checkpoints[1:-1]), checkpoints[-1])
        return _why_no_route(self._search, flow, src, dst)


def _why_end_is_unusable(step: Step, place: Place) -> Refusal:
    rules = step.scenario.verification
    if (rule := step.scenario.ground.access) != "best":
        which = f"The satellite {'nearest to' if rule == 'nearest' else 'held by'} {place.name}"
        fix = ' With access = "best" it may use another.'
    else:
        which, fix = f"Every satellite in view of {place.name}", ""
    if step.too_close[list(step.uplinks(place))].all():
        reason = f"{which} is at risk, or closer to risk than theta = {rules.theta}.{fix}"
        return Refusal(choice.END_AT_RISK, reason)
    for satellite in step.uplinks(place):
        if not step.too_close[satellite] and step.thresholds.has_margin(satellite):
            return step.why_ground_link_fails(place, satellite)
    reason = (
        f"{which} is too near to risk for margin_ms = {rules.margin_ms:g}, "
        f"clock error and drift.{fix}"
    )
    return Refusal(choice.TOO_LITTLE_MARGIN, reason)


def _why_no_route(search: RelaySearch, flow: Flow, src: Endpoint, dst: Endpoint) -> Refusal:
    rules = search.step.scenario.verification
    ends = f"from {flow.src.name} to {flow.dst.name}"
    demand = f"theta = {rules.theta}"
    if rules.threshold == "sound":
        demand += f" and margin_ms = {rules.margin_ms:g}"
        if search.step.allowance.arc_jitter_us is not None:
            demand += f" and false_reject_percent = {rules.false_reject_percent:g}"
    if search.connected(src, dst):
        reason = f"No route {ends} keeps {demand} within max_relays = {rules.max_relays}."
        return Refusal(choice.TOO_MANY_RELAYS, reason)
    reason = f"No route {ends} keeps {demand}, with any number of relays."
    return Refusal(choice.NO_SAFE_ROUTE, reason)
