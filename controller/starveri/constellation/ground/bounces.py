"""How quickly a terminal anywhere on Earth could pass a packet from one satellite to another."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from starveri.constellation.earth import EQUATOR_RADIUS_KM, POLE_RADIUS_KM
from starveri.constellation.ground.access import widest_angle_rad
from starveri.constellation.motion import Motion
from starveri.constellation.snapshot import LIGHT_KM_PER_MS, GroundLinkTable, Snapshot
from starveri.scenario.model import Ground

_HIGHEST_GROUND_KM = EQUATOR_RADIUS_KM + 9
_LOWEST_GROUND_KM = POLE_RADIUS_KM - 1


def with_bounces_anywhere(
    links: GroundLinkTable, motion: Motion, ground: Ground, travel_km: float
) -> GroundLinkTable:
    """Adds a link between every two satellites that some point on the ground may see at once."""
    directions = (motion.position_km / motion.radius_km).T
    apart_rad = min(2 * widest_angle_rad(ground, _LOWEST_GROUND_KM, motion, travel_km), math.pi)
    a, b = KDTree(directions).query_pairs(2 * math.sin(apart_rad / 2), output_type="ndarray").T
    # A satellite at radius r is sqrt(h^2 + r R c^2) from a point at radius R, where h = r - R and c
    # is the chord between their directions. Two such lengths add up to no less than this.
    heights_km = np.maximum(motion.radius_km - _HIGHEST_GROUND_KM, 0)
    chord = np.linalg.norm(directions[a] - directions[b], axis=1)
    across_km = math.sqrt(motion.lowest_km * _LOWEST_GROUND_KM) * chord
    least_km = np.maximum(np.hypot(heights_km[a] + heights_km[b], across_km) - 2 * travel_km, 0)
    return GroundLinkTable(
        links.place_count,
        np.concatenate([links.ends, np.column_stack([a, b])]),
        np.concatenate([links.least_delay_ms, least_km / LIGHT_KM_PER_MS]),
    )


def without_bounces_anywhere(snapshot: Snapshot) -> Snapshot:
    """As if an attacker had only the scenario's places."""
    if (links := snapshot.access.possible) is None:
        return snapshot
    kept = links.ends[:, 1] >= len(snapshot.layout.shell)
    of_places = GroundLinkTable(links.place_count, links.ends[kept], links.least_delay_ms[kept])
    return replace(snapshot, access=replace(snapshot.access, possible=of_places))
