"""Translates Celestial's TOML into scenario keys. Its older names for a key come first."""

from pathlib import Path
from typing import Any

from starveri.errors import InputError
from starveri.scenario.formats.limits import MAX_STATIONS
from starveri.scenario.formats.names import fold, quoted
from starveri.scenario.formats.text import located
from starveri.scenario.importers.translation import Section, Translation, as_number

_SHELL_KEYS = {
    "planes": ("planes",),
    "satellites_per_plane": ("sats",),
    "altitude_km": ("altitude", "altitude_km"),
    "inclination_deg": ("inclination",),
}
_BANDWIDTH = "bandwidth", "bandwidth_kbits"
_PATTERNS = {360: "delta", 180: "star"}
_ACCESS = {"all": "best", "one": "nearest"}
_ROUND_ECCENTRICITY = 0.005  # about 35 km up and down
_WHY_UNUSED = {
    "every satellite runs, wherever it is": ("bbox",),
    "nodes are containers or namespaces, not virtual machines": ("compute_params",),
    "it is one setting for the whole network": (
        *_BANDWIDTH,
        *("min_elevation", "ground_station_connection_type"),
    ),
}
_OWN_KEYS = {"bbox", "networkparams", "computeparams", "groundstation"}


def recognises(document: dict[str, Any]) -> bool:
    """A scenario of ours with a slip, such as [[shell]], is not taken for one."""
    shells = document.get("shell")
    has_sats = isinstance(shells, list) and any(isinstance(s, dict) and "sats" in s for s in shells)
    return "shells" not in document and (has_sats or bool(_OWN_KEYS & set(map(fold, document))))


def translate(config: dict[str, Any], path: Path) -> Translation:
    """Each key is either used or named in a note."""
    with located(path):
        return _translate(Section(config))


def _translate(top: Section) -> Translation:
    result, network = Translation("Celestial"), _network(top)
    result.put("duration_s", *_number(top.take("duration")))
    result.put("step_s", *_number(top.take("resolution", "interval")))
    result.put("ground.min_elevation_deg", *_number(network.take("min_elevation")))
    key, kind = network.take("ground_station_connection_type")
    if kind is not None and fold(str(kind)) not in _ACCESS:
        raise InputError(f'{key}: {quoted(str(kind))} is not supported. Use "all" or "one".')
    result.put("ground.access", key, _ACCESS.get(fold(str(kind))))

    shells, stations = _tables(*top.take_required("shell")), _tables(*top.take("ground_station"))
    of_shells, of_stations = [*map(_network, shells)], [*map(_network, stations)]
    result.origins["shells"] = '"shell"'
    result.document["shells"] = [_shell(s, index, result) for index, s in enumerate(shells)]
    if stations:
        pairs = enumerate(zip(stations, of_stations, strict=True))
        result.document["stations"] = [_station(*pair, index, result) for index, pair in pairs]
    usual = _number(network.take(*_BANDWIDTH))
    _put_bandwidth("satellite", usual, of_shells, result)
    _put_bandwidth("ground", usual, of_stations, result)
    for section in (top, network, *shells, *of_shells, *stations, *of_stations):
        result.notes += section.unused(_WHY_UNUSED)
    return result


def _number(taken: tuple[str, Any]) -> tuple[str, Any]:
    return taken[0], as_number(taken[1])


def _network(section: Section) -> Section:
    key, table = section.take("network_params")
    if not isinstance(table, dict | None):
        raise InputError(f"{key}: this is not a table. Write its keys under a [heading].")
    return Section(table or {}, f"{key}.")


def _tables(key: str, tables: Any) -> list[Section]:
    tables = [] if tables is None else tables
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise InputError(f"{key}: this is not a list of tables. Give each a [[heading]].")
    if len(tables) > MAX_STATIONS:
        raise InputError(f"{key}: the limit is {MAX_STATIONS:,} entries. Use fewer.")
    return [Section(table, f"{key}[{index}].") for index, table in enumerate(tables)]


def _shell(section: Section, index: int, result: Translation) -> dict[str, Any]:
    shell = {}
    for ours, theirs in _SHELL_KEYS.items():
        key, shell[ours] = _number(section.take_required(*theirs))
        result.origins[f"shells[{index}].{ours}"] = key
    key, arc_deg = _number(section.take("arc_of_ascending_nodes"))
    if arc_deg not in (None, *_PATTERNS):
        raise InputError(f"{key}: {quoted(str(arc_deg))} is not supported. Use 360 or 180.")
    key, eccentricity = _number(section.take("eccentricity"))
    if eccentricity not in (None, 0):
        if not (isinstance(eccentricity, float) and 0 < eccentricity <= _ROUND_ECCENTRICITY):
            raise InputError(f"{key}: a shell's orbits are circles here. Use 0.")
        result.notes.append(f"unused: {key} (a shell's orbits are circles).")
    return shell | {"pattern": _PATTERNS[arc_deg or 360]}


def _station(section: Section, network: Section, index: int, result: Translation) -> dict[str, Any]:
    taken = {
        "name": section.take_required("name"),
        "lat": _number(section.take_required("lat")),
        "lon": _number(section.take_required("long")),
        "min_elevation_deg": _number(network.take("min_elevation")),
    }
    result.origins[f"stations[{index}]"] = section.prefix.removesuffix(".")
    result.origins |= {f"stations[{index}].{ours}": key for ours, (key, _) in taken.items()}
    return {ours: value for ours, (_, value) in taken.items() if value is not None}


def _put_bandwidth(
    links: str, usual: tuple[str, Any], networks: list[Section], result: Translation
) -> None:
    """Shells' or stations' own bandwidths count if they all agree."""
    own = [_number(Section(network.left, network.prefix).take(*_BANDWIDTH)) for network in networks]
    (key, kbits), *others = [usual if each[1] is None else each for each in own] or [usual]
    if all(other == kbits for _, other in others):
        for network in networks:
            network.take(*_BANDWIDTH)
    else:
        key, kbits = usual
    is_number = type(kbits) in (int, float) and abs(kbits) < 1e300
    result.put(
        f"links.{links}.bandwidth_mbps", f"{key}, in Mbit/s", kbits / 1000 if is_number else kbits
    )
