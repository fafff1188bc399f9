import networkx as nx
from hypothesis import given, settings
from hypothesis import strategies as st

from starveri.constellation.layout import lay_out
from starveri.scenario import model
from starveri.scenario.grid import neighbours

walker_shells = st.builds(
    model.WalkerShell,
    planes=st.integers(1, 5),
    satellites_per_plane=st.integers(1, 5),
    inclination_deg=st.just(53),
    phasing=st.integers(0, 7) | st.just("alternating"),
    pattern=st.sampled_from(["delta", "star"]),
)


@settings(derandomize=True, deadline=None)
@given(st.lists(walker_shells, min_size=1, max_size=2))
def test_the_links_that_a_file_may_name_are_the_links_of_the_grid(shells):
    count = sum(shell.size for shell in shells)
    named = {(a, b) for a in range(count) for b in neighbours(shells, a)}
    laid_out = lay_out(shells).link_ends.tolist()
    assert named == {(a, b) for a, b in laid_out} | {(b, a) for a, b in laid_out}


def networkx_grid(shell):
    """A cylinder of rings. A delta's last ring is joined to its first, turned by the phasing."""
    slots = shell.satellites_per_plane
    graph = nx.cartesian_product(nx.path_graph(shell.planes), nx.cycle_graph(slots))
    if shell.pattern == "delta" and shell.planes > 1:
        turn = 0 if shell.phasing == "alternating" else shell.phasing
        graph.add_edges_from(((shell.planes - 1, n), (0, (n + turn) % slots)) for n in range(slots))
    return nx.convert_node_labels_to_integers(graph, ordering="sorted")


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(walker_shells, min_size=1, max_size=2))
def test_the_grid_is_the_one_that_networkx_builds(shells):
    edges, first = [], 0
    for shell in shells:
        edges += [sorted((first + a, first + b)) for a, b in networkx_grid(shell).edges if a != b]
        first += shell.size
    assert lay_out(shells).link_ends.tolist() == sorted(edges)
