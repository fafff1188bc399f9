"""How far points on the Earth are from a circle or from polygons.

A point is its vertical, a unit vector, so the poles and the 180th meridian are nothing special.
Distances are angles between verticals.
"""

import math

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.spatial import KDTree

from starveri.constellation.earth import MEAN_RADIUS_KM, Floats, lat_lon_deg, vertical_at
from starveri.scenario.model import Circle

BORDER_SPACING_DEG = 0.03  # 3.3 km
MAX_BORDER_POINTS = 2_000_000  # a border longer than 6 million km is sampled more thinly
FEW_PAIRS = 40_000  # up to here, trying every border point is quicker than asking the tree


class CircleRegion:
    def __init__(self, circle: Circle) -> None:
        self.centre = vertical_at(circle.lat_deg, circle.lon_deg)
        self.radius_rad = circle.radius_km / MEAN_RADIUS_KM

    def distance_rad(self, verticals: Floats, within_rad: float) -> Floats:
        distance: Floats = np.arccos(np.clip(self.centre @ verticals, -1.0, 1.0)) - self.radius_rad
        return distance


class PolygonRegion:
    """Edges are straight in longitude and latitude, as in GeoJSON.

    All of the region lies within `radius_rad` of `centre`.
    """

    def __init__(self, shape: shapely.Geometry) -> None:
        self._shape = shape
        shapely.prepare(shape)
        spacing_deg = max(BORDER_SPACING_DEG, shape.length / MAX_BORDER_POINTS)
        lon_deg, lat_deg = shapely.get_coordinates(
            shapely.segmentize(shape.boundary, spacing_deg)
        ).T
        self._border = border = vertical_at(lat_deg, lon_deg)
        self._border_tree = KDTree(border.T)
        self._between_points_rad = math.radians(spacing_deg) / 2

        mean = border.mean(axis=1)
        length = float(np.linalg.norm(mean))
        self.centre: Floats = mean / length if length > 1e-6 else border[:, 0]
        # The point furthest from the centre is on the border, unless it is the antipode.
        if self._holds(-self.centre[:, None])[0]:
            self.radius_rad = math.pi
        else:
            least_cos = float(np.clip((self.centre @ border).min(), -1.0, 1.0))
            self.radius_rad = math.acos(least_cos) + self._between_points_rad

    def distance_rad(self, verticals: Floats, within_rad: float) -> Floats:
        """Never more than the true distance, if that is at most `within_rad`."""
        if verticals.shape[1] * self._border.shape[1] <= FEW_PAIRS:
            distance: Floats = np.arccos(np.minimum((verticals.T @ self._border).max(axis=1), 1.0))
        else:
            chord, _ = self._border_tree.query(
                verticals.T, distance_upper_bound=within_rad + self._between_points_rad
            )
            distance = 2 * np.arcsin(np.minimum(chord / 2, 1.0))
        distance -= self._between_points_rad
        distance[self._holds(verticals)] = 0.0
        return distance

    def _holds(self, verticals: Floats) -> NDArray[np.bool_]:
        lat_deg, lon_deg = lat_lon_deg(verticals)
        return np.asarray(shapely.intersects_xy(self._shape, lon_deg, lat_deg), dtype=np.bool_)
