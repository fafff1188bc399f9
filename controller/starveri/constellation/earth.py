"""The WGS 84 ellipsoid. Arrays of points hold x, y and z along their first axis."""

from __future__ import annotations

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
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def vertical_and_altitude_km(position_km: Floats) -> tuple[Floats, Floats]:
    """The vertical through each point and its height along it, by Bowring's formula (1976)."""
    x, y, z = position_km
    from_axis = np.maximum(np.hypot(x, y), 1e-9)
    reduced_lat = np.arctan2(z * (EQUATOR_RADIUS_KM / POLE_RADIUS_KM), from_axis)
    sin, cos = np.sin(reduced_lat), np.cos(reduced_lat)
    focus_squared = EQUATOR_RADIUS_KM**2 - POLE_RADIUS_KM**2
    north = z + focus_squared / POLE_RADIUS_KM * sin * sin * sin
    outward = 1 - focus_squared / EQUATOR_RADIUS_KM * cos * cos * cos / from_axis
    vertical = np.array([x * outward, y * outward, north])
    vertical /= np.sqrt(dot(vertical, vertical))
    surface_km = EQUATOR_RADIUS_KM * np.sqrt(1 - ECCENTRICITY_SQUARED * vertical[2] ** 2)
    return vertical, dot(vertical, position_km) - surface_km
