"""Manila to Dalian over Kuiper, against the trace that Hypatia computed with PyEphem."""

from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from starveri.planning.planner import plan_flows
from starveri.scenario.model import Flow, Ground, Place, WalkerShell
from tests.constellation.builders import constellation


def searched_delay_ms(snapshot, flow, _scenario):
    ends, count = snapshot.layout.link_ends[snapshot.link_up], len(snapshot.position_km)
    graph = csr_array((snapshot.link_delay_ms[snapshot.link_up], ends.T), shape=(count, count))
    (ups, up_ms), (downs, down_ms) = map(snapshot.access.in_view, (flow.src, flow.dst))
    between_ms = dijkstra(graph, directed=False, indices=ups, limit=30)[:, downs]
    return (up_ms[:, None] + between_ms + down_ms).min()


def planned_delay_ms(snapshot, flow, scenario):
    return plan_flows(snapshot, [flow], scenario)[0].delay_ms


@pytest.fixture(scope="module")
def errors_ms(shared_data):
    folder = shared_data / "hypatia"
    lines = (folder / "manila-dalian.ground-stations.txt").read_text().splitlines()
    rows = [line.split(",") for line in lines]
    flow = Flow(*(Place(name, float(lat), float(lon)) for _, name, lat, lon, _ in rows))
    kuiper = constellation(
        WalkerShell(34, 34, 51.9, revolutions_per_day=14.8, phasing="alternating"),
        start=datetime(2000, 1, 1, tzinfo=UTC),
        step_s=0.1,
        ground=Ground(max_range_km=1260, access="best"),
        flows=(flow,),
    )
    errors = {searched_delay_ms: [], planned_delay_ms: []}
    for time_ns, rtt_ns in np.loadtxt(folder / "manila-dalian.rtt.txt", delimiter=","):
        snapshot = kuiper.snapshot(time_ns / 1e9)
        for delay_ms, found in errors.items():
            found.append(abs(2 * delay_ms(snapshot, flow, kuiper.scenario) - rtt_ns / 1e6))
    return errors


@pytest.mark.parametrize("method", [searched_delay_ms, planned_delay_ms])
def test_the_round_trip_is_within_a_tenth_of_a_millisecond_at_99_percent(errors_ms, method):
    errors = np.array(errors_ms[method])
    assert len(errors) == 2000
    assert (errors <= 0.1).mean() >= 0.99
