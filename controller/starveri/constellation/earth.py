"""The WGS 84 ellipsoid. Arrays of points hold x, y and z along their first axis."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

EQUATOR_RADIUS_KM = 6378.137
POLE_RADIUS_KM = EQUATOR_RADIUS_KM * (1 - 1 / 298.257223563)
MEAN_RADIUS_KM = 6371.0088  # IUGG
ECCENTRICITY_SQUARED = 1 - (POLE_RADIUS_KM / EQUATOR_RADIUS_KM) ** 2
# The surface curves most tightly along a meridian at the equator.
LEAST_CURVATURE_RADIUS_KM = EQUATOR_RADIUS_KM * (1 - ECCENTRICITY_SQUARED)
# The vertical and the direction from the Earth's centre differ by at most 0.193 degrees.
VERTICAL_TILT_RAD = 0.0034
ROUGH_VERTICAL_RAD = 2e-5  # 130 m


def dot(a: Floats, b: Floats) -> Floats:
    products: Floats = np.einsum("i...,i...->...", a, b)
    return products


def pick(points: Floats, indices: NDArray[np.intp]) -> Floats:
    """`points[:, indices]` for indices known to be in range, in a fraction of the time."""
    return points.take(indices, axis=1, mode="clip")


def vertical_at(lat_deg: Floats | float, lon_deg: Floats | float) -> Floats:
    """The unit vector that points straight up."""
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def lat_lon_deg(vertical: Floats) -> tuple[Floats, Floats]:
    x, y, z = vertical
    return np.arcsin(z) * (180 / np.pi), np.arctan2(y, x) * (180 / np.pi)


def rough_vertical(position_km: Floats, radius_km: Floats) -> Floats:
    """The vertical through each point, to within ROUGH_VERTICAL_RAD."""
    return _vertical(position_km, EQUATOR_RADIUS_KM / radius_km)


def altitude_km(position_km: Floats, vertical: Floats) -> Floats:
    """An error in the vertical counts only by its square."""
    surface_km = EQUATOR_RADIUS_KM * np.sqrt(1 - ECCENTRICITY_SQUARED * vertical[2] ** 2)
    height_km: Floats = dot(vertical, position_km) - surface_km
    return height_km


def vertical_and_altitude_km(position_km: Floats) -> tuple[Floats, Floats]:
    """Each round is 150 times nearer than the last; two leave millimetres."""
    vertical = rough_vertical(position_km, np.sqrt(dot(position_km, position_km)))
    for _ in range(2):
        to_axis_km = EQUATOR_RADIUS_KM / np.sqrt(1 - ECCENTRICITY_SQUARED * vertical[2] ** 2)
        share = to_axis_km / (to_axis_km + altitude_km(position_km, vertical))
        vertical = _vertical(position_km, share)
    return vertical, altitude_km(position_km, vertical)


def _vertical(position_km: Floats, share_underground: Floats) -> Floats:
    """Given how much of the vertical, from the point down to the Earth's axis, is underground."""
    vertical = position_km.copy()
    vertical[2] /= 1 - ECCENTRICITY_SQUARED * share_underground
    vertical /= np.sqrt(dot(vertical, vertical))
    return vertical
