"""Risk areas from a country's name, a map file or a circle."""

from pathlib import Path

from starveri.scenario.atlas.countries import find_country
from starveri.scenario.formats.names import printable
from starveri.scenario.model import Circle, RiskArea


def country_area(name_or_code: str) -> RiskArea:
    country = find_country(name_or_code)
    return RiskArea(country.names[0], country.outline())


def geojson_area(path: Path, notes: list[str] | None = None) -> RiskArea:
    """All the polygons of a map file, as one area."""
    from starveri.scenario.areas.files import read_polygons  # shapely is slow to import

    return RiskArea(printable(path.stem), read_polygons(path, [] if notes is None else notes))


def circle_area(lat_deg: float, lon_deg: float, radius_km: float) -> RiskArea:
    name = f"{radius_km:g} km around {lat_deg:g}, {lon_deg:g}"
    return RiskArea(name, Circle(lat_deg, lon_deg, radius_km))
