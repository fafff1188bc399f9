"""When routes count as converged, against following them one hop at a time."""

import random

import networkx
import numpy as np

from starveri.emulation.host.interface import RouteChange
from starveri.emulation.software.convergence import LearntRoutes, Wiring

COUNT, PLACE = 9, 12


def arrives(graph, next_hops, node, dst):
    for _ in range(COUNT + 1):
        if node == dst or (dst == PLACE and graph.has_edge(node, dst)):
            return True
        following = next_hops.get((node, dst))
        if following == PLACE or not graph.has_edge(node, following):
            return False
        node = following
    return False


def test_a_gap_is_found_exactly_where_a_walk_does_not_arrive():
    draw, converged = random.Random(0), 0
    for _ in range(300):
        grid = networkx.gnm_random_graph(COUNT, draw.randrange(5, 16), draw.getrandbits(30))
        graph = networkx.Graph([*grid.edges, *((s, PLACE) for s in draw.sample(range(COUNT), 2))])
        graph.add_nodes_from(grid)
        next_hops, wanted = {}, []
        for dst in graph:
            ends = set(graph[PLACE]) if dst == PLACE else {dst}
            for node, path in networkx.multi_source_dijkstra_path(grid, ends).items():
                wanted.append((node, dst))
                next_hops |= {(node, dst): path[-2]} if path[1:] else {}
        for _ in range(draw.randrange(3)):
            next_hops[draw.choice(wanted)] = draw.choice([None, PLACE, *range(COUNT)])
        learnt = LearntRoutes(COUNT)
        learnt.apply(RouteChange(n, f"fd53:{d:x}::/32", via) for (n, d), via in next_hops.items())
        ground = frozenset((satellite, PLACE) for satellite in graph[PLACE])
        gap = learnt.gap(Wiring(np.array(grid.edges), ground), uses_every_link=False)
        gaps = {ends for ends in wanted if not arrives(graph, next_hops, *ends)}
        assert gap in gaps if gaps else gap is None
        converged += not gaps
    assert 50 < converged < 250
