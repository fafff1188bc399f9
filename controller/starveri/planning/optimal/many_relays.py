"""The exact planner for flows that share an end, where relays are plentiful.

Every plan keeps to links that are admissible on their own. So no plan beats the shortest path over
such links, and one search from the shared end finds that path for all the flows. If few enough
relays cut it into admissible segments, it is the plan. If not, a fuller search decides.
"""

from collections.abc import Sequence

from starveri.planning.choice import Choice
from starveri.planning.cuts import CutPath
from starveri.planning.optimal.corridor import best_in_corridor
from starveri.planning.optimal.relay_search import RelaySearch
from starveri.planning.step import Step
from starveri.scenario.model import Flow, Place


def choices_from(step: Step, end: Place, flows: Sequence[Flow]) -> list[Choice | None]:
    """None for a flow that has no plan. Each flow has `end` as its source or its destination."""
    general, choices = RelaySearch(step), []
    for flow in flows:
        is_source = flow.src == end
        chosen = None
        if path := step.usable.path(end, flow.dst if is_source else flow.src):
            if step.slack_decides:
                chosen = _cut(step, end, path, is_source) or best_in_corridor(step, flow)
            chosen = chosen or general.best_choice_among_many_uplinks(flow)
        choices.append(chosen)
    return choices


def _cut(step: Step, end: Place, path: tuple[int, ...], is_source: bool) -> Choice | None:
    delay_to_ms = step.usable.tree(end).delay_ms.item
    along = CutPath(path, [*map(delay_to_ms, path)], step.thresholds, step.allowance)
    cuts = along.fewest_cuts(step.scenario.verification.max_relays)
    if cuts is None:
        return None
    segments = along.segments(along.balanced(cuts)) or along.segments(cuts)
    if segments is None:
        return None
    if not is_source:
        segments = [segment.reversed() for segment in reversed(segments)]
    return step.choice_of(segments)
