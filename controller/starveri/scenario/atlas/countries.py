"""The shipped extract of Natural Earth's borders, which scripts/make_countries.py writes."""

from __future__ import annotations

import gzip
import json
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from starveri.errors import InputError
from starveri.scenario.atlas.cities import country_code_of
from starveri.scenario.formats.names import closest, fold, quoted

if TYPE_CHECKING:
    from shapely.geometry.base import BaseGeometry

COUNTRIES_FILE = Path(__file__).parents[1] / "data" / "countries.tsv.gz"
STEPS_PER_DEGREE = 1000


@dataclass(frozen=True)
class Country:
    code: str  # ISO 3166, two letters; empty for the few territories that have none
    names: tuple[str, ...]  # the usual one first
    packed_rings: str = field(repr=False)

    def outline(self) -> BaseGeometry:
        """Its polygons, in (lon, lat) degrees, to about 2 km."""
        import numpy as np
        import shapely

        polygons = []
        for rings in json.loads(self.packed_rings):
            shell, *holes = (np.reshape(r, (-1, 2)).cumsum(0) / STEPS_PER_DEGREE for r in rings)
            polygons.append(shapely.Polygon(shell, holes))
        return polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)


@cache
def countries() -> tuple[Country, ...]:
    lines = gzip.decompress(COUNTRIES_FILE.read_bytes()).decode().split("\n")
    rows = (line.split("\t") for line in lines)
    return tuple(Country(code, (*names.split("|"),), rings) for code, names, rings in rows)


def country_called(text: str) -> Country | None:
    """The country with this name or ISO code, in any case."""
    by_name = _by_name()
    return by_name.get(fold(country_code_of(text) or text))


def find_country(text: str) -> Country:
    if country := country_called(text):
        return country
    usual = [country.names[0] for country in countries()]
    near = [name for name in usual if len(fold(text)) > 3 and fold(text) in fold(name)]
    if not near and (spelling := closest(text, usual)):
        near = [spelling]
    fix = (
        f"Did you mean {' or '.join(map(quoted, near[:4]))}?"
        if near
        else 'Give its English name or its ISO code, such as "EG", or a GeoJSON file.'
    )
    raise InputError(f"no country outline is called {quoted(text)}. {fix}")


@cache
def _by_name() -> dict[str, Country]:
    names = {fold(name): country for country in countries() for name in country.names}
    return names | {fold(country.code): country for country in countries() if country.code}
