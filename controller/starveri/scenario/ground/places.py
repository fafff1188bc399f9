"""Turns what a user calls a place into a `Place`."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import chain, count

from starveri.errors import InputError
from starveri.scenario.atlas.cities import City, cities_called, city_spelled_like, country_code_of
from starveri.scenario.atlas.countries import country_called
from starveri.scenario.formats.limits import MAX_NAME_LENGTH
from starveri.scenario.formats.names import closest, fold, quoted, tidy, without_accents
from starveri.scenario.model import Place

_DEGREES = r"([+-]?[0-9]+(?:\.[0-9]*)?)"
_COORDINATES = re.compile(f"{_DEGREES} ?, ?{_DEGREES}")
LOWEST_M, HIGHEST_M = -500, 50_000  # the Dead Sea's shore; a balloon

Position = tuple[float, float, float]


def find_place(text: str, known: Iterable[Place] = ()) -> Place:
    """A known place by name, else a city ("Paris", "Paris, US"), else "lat,lon" in degrees."""
    return PlaceRegistry(known).find(text)


class PlaceRegistry:
    """The places of one scenario, in which a name means one place."""

    def __init__(self, known: Iterable[Place] = ()) -> None:
        self._places = {_key(place.name): place for place in known}
        self._cities: dict[str, Place] = {}
        self._namesakes: dict[str, list[Place]] = {}
        for place in self._places.values():
            self._note_namesake(place)

    def add(self, place: Place) -> Place:
        """Enter a place, or return the one that has its name and position already."""
        if _key(place.name) not in self._places:
            self._note_namesake(place)
        first = self._places.setdefault(_key(place.name), place)
        if _position(first) != _position(place):
            raise InputError(
                f"two different places are called {quoted(place.name)}: one at {_describe(first)} "
                f"and one at {_describe(place)}. Rename one of them."
            )
        if place.min_elevation_deg not in (None, first.min_elevation_deg):
            raise InputError(
                f"{quoted(place.name)} is given twice, and only the second time with a least "
                f"elevation of {place.min_elevation_deg:g} degrees. Keep one of them."
            )
        return first

    def find(self, text: str) -> Place:
        text = tidy(text)
        key = _key(text)
        if place := self._places.get(key) or self._cities.get(key):
            return place
        self._refuse_if_shared(text)
        if match := _COORDINATES.fullmatch(text):
            place = checked_place(key, float(match[1]), float(match[2]))
        else:
            place = _find_city(text, self._places.values())
        self._cities[key] = place
        return place

    def _refuse_if_shared(self, text: str) -> None:
        if choices := self._namesakes.get(_key(text)):
            listed = " or ".join(f"{quoted(p.name)} at {_describe(p)}" for p in choices[:8])
            raise InputError(f"{len(choices)} places are called {quoted(text)}. Write {listed}.")

    def _note_namesake(self, place: Place) -> None:
        if place.shared_name:
            self._namesakes.setdefault(_key(place.shared_name), []).append(place)


def told_apart(places: list[Place]) -> list[Place]:
    """Different places of one name get their country's code after it, or else a number."""
    spots: dict[str, dict[Position, Place]] = {}
    for place in places:
        spots.setdefault(_key(place.name), {}).setdefault(_position(place), place)
    names: dict[tuple[str, Position], str] = {}
    for key, by_spot in spots.items():
        if len(by_spot) == 1:
            continue
        name = next(iter(by_spot.values())).name
        cities = cities_called(name)
        codes = [_country_code(place, cities) for place in by_spot.values()]
        are_apart = None not in codes and len(set(codes)) == len(codes)
        marks = (
            [*codes] if are_apart and not any(_key(f"{name}, {c}") in spots for c in codes) else []
        )
        offered = chain((f"{name}, {mark}" for mark in marks), (f"{name} ({n})" for n in count(1)))
        free = (each for each in offered if _key(each) not in spots)
        names |= {(key, spot): each for spot, each in zip(by_spot, free, strict=False)}
    return [
        replace(place, name=new, shared_name=place.name)
        if (new := names.get((_key(place.name), _position(place))))
        else place
        for place in places
    ]


def _country_code(place: Place, cities: list[City]) -> str | None:
    near = (c for c in cities if math.dist((c.lat_deg, c.lon_deg), _position(place)[:2]) < 0.5)
    return next((city.country_code for city in near), None)


def checked_name(name: str) -> str:
    name = tidy(name)
    visible = re.sub("[\u200c\u200d]", "", name)  # Persian and Indic scripts need these joiners
    if not visible or len(name) > MAX_NAME_LENGTH or not visible.isprintable():
        raise InputError(
            f"{quoted(name)} cannot be a name. Use 1 to {MAX_NAME_LENGTH} printable characters."
        )
    return name


def checked_place(
    name: str,
    lat_deg: float,
    lon_deg: float,
    elevation_m: float = 0.0,
    min_elevation_deg: float | None = None,
) -> Place:
    """A place on Earth. Longitudes from 180 to 360 east become western ones."""
    if not -90 <= lat_deg <= 90:
        raise InputError(
            f"the latitude {lat_deg:g} is not between -90 and 90 degrees. "
            "Check that latitude and longitude are not swapped."
        )
    if not -180 <= lon_deg <= 360:
        raise InputError(f"the longitude {lon_deg:g} is not on Earth. Use -180 to 180 degrees.")
    if not LOWEST_M <= elevation_m <= HIGHEST_M:
        raise InputError(
            f"the elevation {elevation_m:g} is not between {LOWEST_M} and {HIGHEST_M:,}. "
            "Give it in metres."
        )
    if min_elevation_deg is not None and not 0 <= min_elevation_deg < 90:
        raise InputError(
            f"the least elevation {min_elevation_deg:g} is not from 0 to under 90. "
            "Give it in degrees above the horizon."
        )
    lon_deg = round(lon_deg - 360, 10) if lon_deg > 180 else lon_deg
    position = float(lat_deg), float(lon_deg), float(elevation_m)
    return Place(checked_name(name), *position, min_elevation_deg)


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    if match := _COORDINATES.fullmatch(name):  # signs and points matter here
        return f"{match[1]},{match[2]}"
    # "Site 1-11" and "Site 11-1" differ, though punctuation is otherwise ignored.
    return "-".join(map(fold, re.split(r"(?<=\d)[\W_]+(?=\d)", name))) or name


def _position(place: Place) -> Position:
    return place.lat_deg, place.lon_deg, place.elevation_m


def _describe(place: Place) -> str:
    height = f" ({place.elevation_m:g} m up)" if place.elevation_m else ""
    return f"{place.lat_deg}, {place.lon_deg}{height}"


def _find_city(text: str, known: Iterable[Place]) -> Place:
    if matches := cities_called(text):
        city = matches[0]
        return Place(_spelling(text, city), city.lat_deg, city.lon_deg)
    name, *regions = (part.strip() for part in text.split(","))
    if regions and (matches := cities_called(name)):
        # "CA" is Canada before it is California.
        within = [city for city in matches if _in_country(city, regions)] or [
            city for city in matches if _in_state(city, regions)
        ]
        if not within:
            options = dict.fromkeys(f"{city.name}, {city.country_code}" for city in matches)
            raise InputError(
                f"no city is called {quoted(name)} in {quoted(', '.join(regions))}. "
                f"Did you mean {' or '.join(map(quoted, list(options)[:4]))}?"
            )
        city = within[0]
        region = city.country_code if _in_country(city, regions) else f"{city.state}, US"
        return Place(f"{_spelling(name, city)}, {region}", city.lat_deg, city.lon_deg)
    raise InputError(f"no city is called {quoted(text)}. {_suggestion(text, name, known)}")


def _in_country(city: City, regions: list[str]) -> bool:
    if len(regions) != 1:
        return False
    code = country_code_of(regions[0])
    if code is None and (country := country_called(regions[0])):
        code = country.code
    return city.country_code == code


def _in_state(city: City, regions: list[str]) -> bool:
    state, *country = regions
    in_country = not country or _in_country(city, country)
    return bool(city.state) and city.state == state.upper() and in_country


def _spelling(text: str, city: City) -> str:
    """The name that was asked for, in its proper case; without accents if it was typed so."""
    name = next(name for name in (city.name, *city.other_names) if fold(name) == fold(text))
    return text if text == without_accents(name) else name


def _suggestion(text: str, name: str, known: Iterable[Place]) -> str:
    names = [place.name for place in known]
    key = fold(text)
    containing = (known for known in names if len(key) > 3 and key in fold(known))
    if near := closest(text, names, 0.8) or next(containing, None):
        return f"Did you mean {quoted(near)}?"
    if city := city_spelled_like(name):
        usual = cities_called(city.name)[0] == city
        wording = city.name if usual else f"{city.name}, {city.country_code}"
        return f"Did you mean {quoted(wording)} ({city.country})?"
    return 'Name a city of 15,000 people or more, or give degrees as "lat,lon".'
