"""Checks a snapshot's bounds against dense sampling of its horizon."""

import numpy as np

from tests.constellation.builders import constellation


def assert_bounds_hold(network, time_s):
    step_s = network.scenario.step_s
    instant = constellation(*network.scenario.shells, start=network.scenario.start)
    snapshot = network.snapshot(time_s)
    later = [instant.snapshot(time_s + after) for after in np.linspace(0, step_s + 1, 31)]
    delays_ms = np.array([s.link_delay_ms for s in later])
    ever_up = np.any([s.link_up for s in (*later, instant.snapshot(time_s - step_s))], axis=0)
    change = np.abs(delays_ms / snapshot.link_delay_ms - 1)[:, snapshot.link_possible]

    assert snapshot.link_possible[ever_up].all()
    assert (snapshot.link_possible & ~ever_up).mean() < 0.02
    assert (snapshot.link_least_delay_ms <= delays_ms.min(axis=0)).all()
    assert np.median(snapshot.link_least_delay_ms / delays_ms.min(axis=0)) > 0.998
    assert change.max(initial=0) <= snapshot.link_drift_fraction
    # No range to the ground can change by more than its satellite moves.
    moved_km = max(
        np.linalg.norm(s.position_km - snapshot.position_km, axis=1).max() for s in later
    )
    assert moved_km / 299.792458 <= snapshot.access_drift_ms < 2 * moved_km / 299.792458
