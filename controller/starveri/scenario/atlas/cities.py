"""The shipped extract of GeoNames, which scripts/make_cities.py writes.

It holds two tab-separated tables: countries, then cities from the largest down. A city's line
starts with its folded names between bars, so the index is quick to make, and a look-up parses
only the lines that match.
"""

import difflib
import gzip
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from starveri.scenario.formats.names import fold

CITIES_FILE = Path(__file__).parents[1] / "data" / "cities.tsv.gz"

# A city's own name outranks another city's former or foreign name, unless that one is far larger.
_OTHER_NAME_WEIGHT = 0.04


@dataclass(frozen=True)
class City:
    name: str
    country_code: str  # ISO 3166, two letters
    country: str
    continent: str  # AF, AN, AS, EU, NA, OC or SA
    population: int
    lat_deg: float
    lon_deg: float
    state: str = ""  # postal code, in the United States only
    other_names: tuple[str, ...] = ()


@cache
def cities() -> tuple[City, ...]:
    """Every city, the most populous first."""
    return tuple(map(_parse, _extract()[1].split("\n")))


def cities_called(name: str) -> list[City]:
    """The cities that have this name in any case or accents, the likeliest first."""
    key = fold(name)
    ranked = []
    for line in _lines_by_name().get(key, ()) if key else ():
        city = _parse(line)
        weight = 1 if fold(city.name) == key else _OTHER_NAME_WEIGHT
        ranked.append((city.population * weight, city))
    return [city for _, city in sorted(ranked, key=lambda pair: -pair[0])]


def city_spelled_like(name: str) -> City | None:
    """The city that a misspelt name most likely means: a close spelling, then a large city."""
    key = fold(name)
    matcher = difflib.SequenceMatcher(b=key)
    best_score, best_line = 0.0, None
    for line in _extract()[1].split("\n"):
        keys, _, _, _, population, _ = line.split("\t", 5)
        for index, candidate in enumerate(keys.strip("|").split("|")):
            if abs(len(candidate) - len(key)) > 2 or (index and candidate[:1] != key[:1]):
                continue
            matcher.set_seq1(candidate)
            if matcher.quick_ratio() >= 0.75 and (ratio := matcher.ratio()) >= 0.75:
                score = ratio + 0.05 * len(population) - (0.1 if index else 0)
                if score > best_score:
                    best_score, best_line = score, line
    return _parse(best_line) if best_line else None


def country_code_of(text: str) -> str | None:
    """The two-letter code for GeoNames' name of a country, or for either of its ISO codes."""
    return _country_codes().get(fold(text))


@cache
def _lines_by_name() -> dict[str, list[str]]:
    lines: dict[str, list[str]] = {}
    for line in _extract()[1].split("\n"):
        for key in line[1 : line.index("|\t")].split("|"):
            lines.setdefault(key, []).append(line)
    return lines


@cache
def _country_codes() -> dict[str, str]:
    return {fold(name): code for code, row in _extract()[0].items() for name in row[:3]}


@cache
def _extract() -> tuple[dict[str, list[str]], str]:
    countries, city_lines = gzip.decompress(CITIES_FILE.read_bytes()).decode().split("\n\n")
    return {line[:2]: line.split("\t") for line in countries.split("\n")}, city_lines


def _parse(line: str) -> City:
    _, names, code, state, population, lat, lon = line.split("\t")
    name, *others = names.split("|")
    _, _, country, continent = _extract()[0][code]
    return City(
        name, code, country, continent, int(population), float(lat), float(lon), state, (*others,)
    )
