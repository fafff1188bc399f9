"""The exact planner: the least delay over at most `max_relays + 1` admissible segments."""

from collections.abc import Iterator, Sequence

from starveri.planning.choice import Choice, Refusal
from starveri.planning.optimal.refusals import why_no_plan
from starveri.planning.optimal.relay_search import RelaySearch
from starveri.planning.optimal.two_relays import best_with_two_relays
from starveri.planning.step import Step
from starveri.scenario.model import Flow

# Flows times satellites. Less work than this is done sooner one flow at a time.
_TOGETHER_FROM = 150_000


class OptimalPlanner:
    def __init__(self) -> None:
        self._search: RelaySearch | None = None

    def choose(self, step: Step, flow: Flow) -> Choice | Refusal:
        return self._best(step, flow) or why_no_plan(step, flow, flow.dst)

    def choose_all(self, step: Step, flows: Sequence[Flow]) -> Iterator[Choice | None]:
        """None for a flow without a plan. Many flows share the search for their second relays."""
        is_much = len(flows) * len(step.too_close) >= _TOGETHER_FROM
        if not (is_much and step.scenario.verification.max_relays == 2 and step.slack_decides):
            return (self._best(step, flow) for flow in flows)
        choices = [_on_shortest_path(step, flow) for flow in flows]
        hard = [n for n, flow in enumerate(flows) if not choices[n] and _has_safe_ends(step, flow)]
        found = best_with_two_relays(self._search_of(step), [flows[n] for n in hard])
        for n, chosen in zip(hard, found, strict=True):
            choices[n] = chosen
        return iter(choices)

    def _best(self, step: Step, flow: Flow) -> Choice | None:
        """Nothing beats the shortest path, so search only if one relay cannot save it."""
        chosen = _on_shortest_path(step, flow)
        if chosen is None and _has_safe_ends(step, flow):
            chosen = self._search_of(step).best_choice(flow)
        return chosen

    def _search_of(self, step: Step) -> RelaySearch:
        if self._search is None or self._search.step is not step:
            self._search = RelaySearch(step)
        return self._search


def _has_safe_ends(step: Step, flow: Flow) -> bool:
    return bool(step.safe_uplinks(flow.src) and step.safe_uplinks(flow.dst))


def _on_shortest_path(step: Step, flow: Flow) -> Choice | None:
    ups, downs, shortest = step.access(flow)
    if shortest is None:
        return None
    first, last, _ = shortest
    if not (step.ground_link(flow.src, first) and step.ground_link(flow.dst, last)):
        return None
    if step.segment(first, last):
        return Choice(first, (), last)
    # With a choice of uplinks, an equally short path might need no relay at all.
    if step.scenario.verification.max_relays and len(ups) == len(downs) == 1:
        relay = step.relay_on_path(first, last)
        if relay is not None:
            return Choice(first, (relay,), last)
    return None
