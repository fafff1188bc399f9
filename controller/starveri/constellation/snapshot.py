"""The network at one instant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from starveri.scenario.model import Place

LIGHT_KM_PER_MS = 299.792458  # exact, by the definition of the metre


@dataclass(frozen=True, eq=False)
class Layout:
    """What never changes in a constellation. Arrays are indexed by satellite id or by link."""

    shell: NDArray[np.intp]
    plane: NDArray[np.intp]
    slot: NDArray[np.intp]
    link_ends: NDArray[np.intp]  # (links, 2): every link that can exist, once, the lower id first


@dataclass(frozen=True, eq=False)
class Access:
    """The working satellites in view of each place, nearest first.

    Those of the place in row `r` lie at `starts[r]:starts[r + 1]` of the two arrays.
    """

    rows: Mapping[Place, int]
    starts: NDArray[np.intp]
    satellites: NDArray[np.intp]
    delay_ms: NDArray[np.float64]

    def in_view(self, place: Place) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """The satellites that a place sees and the delay to each."""
        row = self.rows[place]
        span = slice(self.starts[row], self.starts[row + 1])
        return self.satellites[span], self.delay_ms[span]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One step. Its horizon ends when the last packet sent in it can no longer be in flight."""

    time_s: float
    layout: Layout
    position_km: NDArray[np.float64]  # (satellites, 3), fixed to the Earth
    northbound: NDArray[np.bool_]
    link_delay_ms: NDArray[np.float64]  # of every link in the layout, up or not
    link_up: NDArray[np.bool_]  # paths may use these
    # A detour may use these: also failed links, which can recover under a packet in flight, and
    # links that were in sight a step ago or come into sight within the horizon.
    link_possible: NDArray[np.bool_]
    # Within the horizon no possible link's delay changes by more than this share of itself,
    link_drift_fraction: float
    # and no ground link's by more than this.
    access_drift_ms: float
    risk_by_area: tuple[tuple[int, ...], ...]  # at risk at any moment within the horizon
    access: Access

    @property
    def risk_satellites(self) -> tuple[int, ...]:
        return tuple(sorted({satellite for area in self.risk_by_area for satellite in area}))
