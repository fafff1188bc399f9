"""Builds a `Scenario` from a file's checked keys: reads what they name, and cross-checks them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from statistics import median_low
from typing import cast

from starveri.errors import InputError
from starveri.scenario import model, schema
from starveri.scenario.areas.risk_areas import circle_area, country_area, geojson_area
from starveri.scenario.formats import limits
from starveri.scenario.formats.names import printable
from starveri.scenario.formats.text import located
from starveri.scenario.grid import neighbours
from starveri.scenario.ground.flows import checked_flow, read_flows
from starveri.scenario.ground.places import PlaceRegistry, checked_name, checked_place
from starveri.scenario.ground.stations import read_stations
from starveri.scenario.link_settings import build_links
from starveri.scenario.orbits.link_files import read_links
from starveri.scenario.software import build_programs, build_routing

Shells = tuple[model.Shell, ...]


def build_scenario(file: schema.ScenarioFile, path: Path, notes: list[str]) -> model.Scenario:
    """Raises `InputError` with a message that starts with the key at fault."""
    with located("duration_s"):
        steps = math.ceil(file.duration_s / file.step_s)
        _refuse_more_than(limits.MAX_STEPS, steps, "steps", "Shorten it, or raise step_s.")
    with located("name"):
        name = checked_name(path.stem if file.name is None else file.name)
    shells = _shells(file, path.parent, notes)
    registry = PlaceRegistry()
    stations = _stations(file.stations, "stations", registry, path.parent, notes)
    relays = _stations(file.relay_stations, "relay_stations", registry, path.parent, notes)
    with located("relay_stations"):
        _refuse_more_than(limits.MAX_RELAY_STATIONS, len(relays), "relay stations", "Use fewer.")
    flows, traffic = _flows(file, registry, path.parent, notes)
    places = [*stations, *(end for flow in flows for end in (flow.src, flow.dst))]
    locate, satellite = partial(_locate, folder=path.parent), partial(_satellite, shells=shells)
    programs = build_programs(file.programs, [*places, *relays], satellite, locate)
    hosting = (on for program in programs for on in program.on if isinstance(on, model.Place))
    stations += tuple(place for place in dict.fromkeys(hosting) if place not in places)
    routing = build_routing(file.routing, locate, notes)
    return model.Scenario(
        name=name,
        shells=shells,
        start=file.start or _median_epoch(shells) or model.Scenario.start,
        duration_s=file.duration_s,
        step_s=file.step_s,
        ground=model.Ground(**file.ground.model_dump(exclude_unset=True)),
        risk_areas=tuple(_risk_areas(file, path.parent, notes)),
        verification=model.Verification(**file.verification.model_dump(exclude_unset=True)),
        flows=flows,
        stations=stations,
        links=build_links(file, partial(_link, shells=shells), locate, notes),
        failures=tuple(_failures(file, shells, notes)),
        node_image=file.nodes.image,
        notes=tuple(dict.fromkeys(map(printable, notes))),
        traffic=traffic,
        programs=programs,
        routing=routing,
        relay_stations=relays,
    )


def _refuse_more_than(limit: int, count: int, things: str, fix: str) -> None:
    if count > limit:
        raise InputError(f"this makes {count:,} {things}, and the limit is {limit:,}. {fix}")


def _locate(name: str, folder: Path) -> Path:
    """A scenario that was written on Windows works elsewhere too."""
    path = Path(name.strip().replace("\\", "/"))
    return Path.home().joinpath(*path.parts[1:]) if path.parts[:1] == ("~",) else folder / path


def _shells(file: schema.ScenarioFile, folder: Path, notes: list[str]) -> Shells:
    shells: list[model.Shell] = []
    for index, table in enumerate(file.shells):
        with located(f"shells[{index}]"):
            if isinstance(table, schema.WalkerTable):
                shells.append(_walker_shell(table, folder, notes))
            else:
                shells.append(_catalogue_shell(table, folder, file.start, notes))
            count = sum(shell.size for shell in shells)
            _refuse_more_than(limits.MAX_SATELLITES, count, "satellites", "Use fewer.")
    return tuple(shells)


def _walker_shell(table: schema.WalkerTable, folder: Path, notes: list[str]) -> model.WalkerShell:
    shell = model.WalkerShell(**table.model_dump(exclude={"links"}))
    if isinstance(table.links, schema.FileTable):
        links = read_links(_locate(table.links.file, folder), shell.size, notes)
        return replace(shell, links=links)
    return replace(shell, links=()) if table.links == "none" else shell


def _catalogue_shell(
    table: schema.CatalogueTable, folder: Path, start: datetime | None, notes: list[str]
) -> model.CatalogueShell:
    from starveri.scenario.orbits import catalogue  # numpy is slow to import

    path = _locate(table.catalogue, folder)
    if isinstance(table.links, schema.FileTable):
        links = _locate(table.links.file, folder)
        return catalogue.read_listed_shell(path, links, start, table.line_of_sight, notes)
    selection = table.model_dump(exclude={"catalogue", "links"})
    shell, catalogue_notes = catalogue.read_catalogue_shell(
        path, start=start, is_linked=table.links == "grid", **selection
    )
    notes.extend(catalogue_notes)
    return shell


def _median_epoch(shells: Shells) -> datetime | None:
    epochs = [o.epoch for s in shells if isinstance(s, model.CatalogueShell) for o in s.orbits]
    return median_low(epochs) if epochs else None


def _risk_areas(
    file: schema.ScenarioFile, folder: Path, notes: list[str]
) -> Iterator[model.RiskArea]:
    for index, table in enumerate(file.risk_areas):
        key = f"risk_areas[{index}]"
        if table.circle is not None:
            centre = checked_place("centre", table.circle.lat, table.circle.lon)
            area = circle_area(centre.lat_deg, centre.lon_deg, table.circle.radius_km)
        elif table.file is not None:
            with located(f"{key}.file"):
                area = geojson_area(_locate(table.file, folder), notes)
        else:
            with located(f"{key}.country"):
                area = country_area(table.country or "")
        with located(f"{key}.name"):
            name = area.name if table.name is None else checked_name(table.name)
        yield replace(area, name=name, reach=table.reach, linger_s=table.linger_s)


def _place(entry: str | schema.PlaceTable, key: str, registry: PlaceRegistry) -> model.Place:
    with located(key):
        if isinstance(entry, str):
            return registry.add(registry.find(entry))
        position = entry.lat, entry.lon, entry.elevation_m
        return registry.add(checked_place(entry.name, *position, entry.min_elevation_deg))


def _stations(
    entries: list[schema.StationEntry],
    key: str,
    registry: PlaceRegistry,
    folder: Path,
    notes: list[str],
) -> tuple[model.Place, ...]:
    stations: list[model.Place] = []
    for index, station in enumerate(entries):
        if isinstance(station, schema.FileTable):
            with located(f"{key}[{index}].file"):
                stations += map(registry.add, read_stations(_locate(station.file, folder), notes))
                _refuse_more_than(limits.MAX_STATIONS, len(stations), "stations", "Use fewer.")
        else:
            stations.append(_place(station, f"{key}[{index}]", registry))
    return tuple(dict.fromkeys(stations))


def _flows(
    file: schema.ScenarioFile, registry: PlaceRegistry, folder: Path, notes: list[str]
) -> tuple[tuple[model.Flow, ...], tuple[model.Traffic, ...]]:
    place = partial(_place, registry=registry)
    # A flow may name a place that a later flow defines.
    for index, flow in enumerate(file.flows):
        for end, entry in flow:
            if isinstance(entry, schema.PlaceTable):
                place(entry, f"flows[{index}].{end}")
    flows: list[model.Flow] = []
    traffic: list[model.Traffic] = []
    for index, flow in enumerate(file.flows):
        if isinstance(flow, schema.FileTable):
            with located(f"flows[{index}].file"):
                flows += read_flows(_locate(flow.file, folder), registry, notes)
                _refuse_more_than(limits.MAX_FLOWS, len(flows), "flows", "Use fewer.")
        else:
            ends = place(flow.src, f"flows[{index}].src"), place(flow.dst, f"flows[{index}].dst")
            with located(f"flows[{index}]"):
                flows.append(checked_flow(*ends))
                traffic += (model.Traffic(flows[-1], **dict(table)) for table in flow.traffic)
                _refuse_more_than(
                    limits.MAX_TRAFFIC, len(traffic), "entries of traffic", "Use fewer."
                )
    return tuple(flows), tuple(traffic)


def _satellite(number: int, shells: Shells) -> int:
    if not 0 <= number < (count := sum(shell.size for shell in shells)):
        raise InputError(f"there is no satellite {number}. Use 0 to {count - 1}.")
    return number


def _link(a: int, b: int, shells: Shells) -> tuple[int, int]:
    linked = neighbours(shells, _satellite(a, shells))
    if _satellite(b, shells) not in linked:
        raise InputError(
            f"no link joins satellites {a} and {b}. "
            f"The neighbours of {a} are: {', '.join(map(str, linked)) or 'none'}."
        )
    return min(a, b), max(a, b)


def _failures(
    file: schema.ScenarioFile, shells: Shells, notes: list[str]
) -> Iterator[model.Failure]:
    for index, entry in enumerate(file.failures):
        with located(f"failures[{index}]"):
            if entry.satellite is not None:
                outage = model.Outage(frozenset({_satellite(entry.satellite, shells)}))
            else:
                a, b = cast(list[int], entry.link)
                outage = model.Outage(links=frozenset({_link(a, b, shells)}))
        if entry.at_s >= file.duration_s:
            notes.append(f"failures[{index}] begins at {entry.at_s:g} s, after the scenario's end.")
        yield model.Failure(outage, entry.at_s, entry.until_s)
