"""The rules of docs/planning.md, worked out by brute force from networkx's distances."""

from itertools import pairwise

import networkx as nx
import numpy as np

CLOSE_MS = 1e-6
ROUNDING_GUARD_MS = 0.005


def graph_of(snapshot, links, delay_ms):
    graph = nx.Graph()
    graph.add_nodes_from(range(len(snapshot.layout.plane)))
    ends = snapshot.layout.link_ends[links].tolist()
    graph.add_weighted_edges_from(
        (a, b, ms) for (a, b), ms in zip(ends, delay_ms[links], strict=True)
    )
    return graph


def with_ground(graph, snapshot):
    """A copy in which the places pass packets on. They are numbered after the satellites."""
    graph, count, access = graph.copy(), len(graph), snapshot.access
    graph.add_nodes_from(range(count, count + len(access.rows)))
    if access.possible:
        links = zip(*access.possible.ends.T.tolist(), access.possible.least_delay_ms, strict=True)
    else:
        links = (
            (int(satellite), count + row, delay_ms)
            for place, row in access.rows.items()
            for satellite, delay_ms in zip(*access.in_view(place), strict=True)
        )
    graph.add_weighted_edges_from(links)
    return graph


def walk_ms(graph, path):
    """Raises KeyError where no link joins two neighbours."""
    return sum(graph.edges[link]["weight"] for link in pairwise(path))


def through_ms(distance_ms, risk_satellites):
    via_ms = np.full_like(distance_ms, np.inf)
    for risk in risk_satellites:
        via_ms = np.minimum(via_ms, distance_ms[risk][:, None] + distance_ms[risk])
    return via_ms


class Reference:
    def __init__(self, scenario, snapshot):
        self.scenario, self.snapshot, self.rules = scenario, snapshot, scenario.verification
        risk = snapshot.risk_satellites
        self.graph = graph_of(snapshot, snapshot.link_up, snapshot.link_delay_ms)
        possible = graph_of(snapshot, snapshot.link_possible, snapshot.link_delay_ms)
        drifted = graph_of(snapshot, snapshot.link_possible, snapshot.link_least_delay_ms)
        self.delay_ms = nx.floyd_warshall_numpy(self.graph)
        self.possible_ms = nx.floyd_warshall_numpy(possible)
        # These two also have a row and a column for each place.
        self.via_ms, self.quickest_via_ms = (
            through_ms(nx.floyd_warshall_numpy(with_ground(graph, snapshot)), risk)
            for graph in (possible, drifted)
        )
        self.ground_wait_ms = 0
        self.too_close = {
            satellite
            for source in risk
            for satellite in nx.single_source_shortest_path_length(
                possible, source, self.rules.theta - 1
            )
        }

    def uplinks(self, place):
        satellites, delay_ms = self.snapshot.access.in_view(place)
        count = 1 if self.scenario.ground.access == "nearest" else None
        return dict(zip(satellites[:count].tolist(), delay_ms[:count], strict=True))

    def node_of(self, place):
        return len(self.graph) + self.snapshot.access.rows[place]

    def has_room(self, ends, delay_ms, wait_ms):
        via_ms, drift = self.via_ms[ends], self.snapshot.link_drift_fraction
        quickest_ms = via_ms * (1 - drift) if drift <= 0.002 else self.quickest_via_ms[ends]
        room_ms = 4 * self.rules.clock_error_ms + wait_ms + ROUNDING_GUARD_MS
        return (via_ms >= delay_ms + self.rules.margin_ms) & (quickest_ms >= delay_ms + room_ms)

    def usable_uplinks(self, place):
        is_timed = self.rules.threshold == "sound" and self.rules.ground_links == "timed"
        return {
            satellite: ms
            for satellite, ms in self.uplinks(place).items()
            if not is_timed
            or self.has_room((self.node_of(place), satellite), ms, self.ground_wait_ms)
        }

    def admissible_ms(self, waits_ms=0):
        safe = self.graph.copy()
        safe.remove_edges_from(list(safe.edges(self.too_close)))
        admissible = nx.floyd_warshall_numpy(safe) <= self.delay_ms + 1e-10
        admissible[list(self.too_close)] = False
        if self.rules.threshold == "sound":
            admissible &= self.has_room((slice(len(self.graph)),) * 2, self.delay_ms, waits_ms)
        return np.where(admissible, self.delay_ms, np.inf)

    def best_by_relay_count(self, flow, segment_ms, max_relays, ignores_risk=False):
        """The least delay with at most 0, 1, ... relays."""
        uplinks = self.uplinks if ignores_risk else self.usable_uplinks
        reached_ms, down_ms = np.full((2, len(segment_ms)), np.inf)
        for delays_ms, place in ((reached_ms, flow.src), (down_ms, flow.dst)):
            for satellite, delay_ms in uplinks(place).items():
                delays_ms[satellite] = delay_ms
        best_ms = []
        for _ in range(max_relays + 1):
            reached_ms = (reached_ms[:, None] + segment_ms).min(axis=0)
            best_ms.append((reached_ms + down_ms).min())
        return best_ms

    def assert_keeps_the_rules(self, plan):
        (shortest_ms,) = self.best_by_relay_count(plan.flow, self.delay_ms, 0, ignores_risk=True)
        assert abs(plan.shortest_delay_ms - shortest_ms) < CLOSE_MS
        up_ms = self.usable_uplinks(plan.flow.src)[plan.path[0]]
        down_ms = self.usable_uplinks(plan.flow.dst)[plan.path[-1]]
        assert abs(plan.delay_ms - up_ms - walk_ms(self.graph, plan.path) - down_ms) < CLOSE_MS
        assert self.too_close.isdisjoint(plan.path)
        assert len(plan.relays) <= self.rules.max_relays
        for segment in plan.segments:
            ends = segment.path[0], segment.path[-1]
            assert abs(walk_ms(self.graph, segment.path) - self.delay_ms[ends]) < CLOSE_MS
            assert abs(segment.delay_ms - self.delay_ms[ends]) < CLOSE_MS
            if self.rules.threshold == "sound":
                assert self.via_ms[ends] - segment.delay_ms >= self.rules.margin_ms - CLOSE_MS
