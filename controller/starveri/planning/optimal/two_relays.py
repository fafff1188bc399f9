"""The best plans with at most two relays, for many flows together."""

from collections.abc import Iterator, Sequence

from starveri.planning.choice import Choice
from starveri.planning.cuts import CutPath
from starveri.planning.optimal.endpoints import Endpoint
from starveri.planning.optimal.middle_segments import Middle, Query, best_middle_segments
from starveri.planning.optimal.relay_search import Labels, RelaySearch
from starveri.planning.step import Step
from starveri.scenario.model import Flow, Place

_MOST_FLOWS = 500


def best_with_two_relays(search: RelaySearch, flows: Sequence[Flow]) -> Iterator[Choice | None]:
    """None for a flow without a plan. It needs `slack_decides`, and a safe uplink at each end."""
    for batch in _batches(flows, search.most_ends):
        with_one = [Labels(search.end(flow.src), search.end(flow.dst)) for flow in batch]
        for labels in with_one:
            labels.finish()
        unsettled = [labels for labels in with_one if labels.can_improve(labels.dst.least_ms)]
        queries = [Query(labels.src, labels.dst, labels.best_ms) for labels in unsettled]
        middles = dict(zip(unsettled, best_middle_segments(search.step, queries), strict=True))
        for labels in with_one:
            if middle := middles.get(labels):
                yield _with_middle(search.step, labels.src, middle, labels.dst)
            else:
                yield labels.choice()


def _batches(flows: Sequence[Flow], most_ends: int) -> Iterator[list[Flow]]:
    """As many flows at a time as there is memory for."""
    batch: list[Flow] = []
    ends: set[Place] = set()
    for flow in flows:
        if len(ends) + 2 > most_ends or len(batch) >= _MOST_FLOWS:
            yield batch
            batch, ends = [], set()
        batch.append(flow)
        ends.update((flow.src, flow.dst))
    yield batch


def _with_middle(step: Step, src: Endpoint, middle: Middle, dst: Endpoint) -> Choice | None:
    """Several pairs of relays give one path. These rules pick as `RelaySearch` does."""
    early, *inner, late = middle
    before = step.routes.path_from(src.uplink.item(early), early)
    after = step.routes.path_from(dst.uplink.item(late), late)[::-1]
    total_ms, left_ms = middle[late] + dst.one_segment_ms.item(late), dst.one_segment_ms.data
    along_ms = [*map(src.one_segment_ms.data.__getitem__, before), *map(middle.__getitem__, inner)]
    along_ms += [total_ms - left_ms[satellite] for satellite in after]
    path = (*before, *inner, *after)
    along = CutPath(path, along_ms, step.thresholds, step.allowance)
    second = len(path) - len(after)
    relay = _first_relay(step, along, src, dst, len(before) - 1, second)
    # The second relay is the lowest id that the first one reaches and that reaches the destination.
    second = path.index(min(path[second : min(along.furthest(relay, second) + 1, len(path) - 1)]))
    segments = along.segments((0, relay, second, len(path) - 1))
    return step.choice_of(segments) if segments else None


def _first_relay(
    step: Step, along: CutPath, src: Endpoint, dst: Endpoint, latest: int, second: int
) -> int:
    """Of those that can serve, the one whose arc out of the source's reach has the least bound."""
    exits, path = src.exits(step), along.path
    total_ms = along.delay_ms(0, len(path) - 1) + dst.uplinks[path[-1]]
    if total_ms == dst.least_ms.item(path[0]):
        return latest
    able, at = {path[latest]: latest}, latest - 1
    while at > 0 and along.fits(at, second):
        able[path[at]], at = at, at - 1
    if len(able) == 1:
        return latest
    bounds_ms = exits.head_ms + dst.least_ms[exits.head]
    promising = (bounds_ms <= total_ms + src.uplinks[path[0]]).nonzero()[0]
    relays = dict(zip(promising.tolist(), exits.tail[promising].tolist(), strict=True))
    if (first_tried := relays[int(bounds_ms.argmin())]) in able:
        return able[first_tried]
    arcs = [arc for arc, relay in relays.items() if relay in able]
    if len({relays[arc] for arc in arcs}) > 1:
        bounds_ms = exits.head_ms + step.usable.tree(dst.place).delay_ms[exits.head]
    return able[relays[min(arcs, key=bounds_ms.item)]]
