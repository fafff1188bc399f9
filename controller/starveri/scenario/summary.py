"""What a scenario was understood to say, as JSON values and as text."""

import math
import shlex
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from starveri.scenario.formats.names import printable
from starveri.scenario.link_summary import link_lines, links_json
from starveri.scenario.model import (
    Circle,
    Failure,
    Place,
    Program,
    RiskArea,
    Routing,
    Scenario,
    Shell,
    WalkerShell,
)
from starveri.scenario.preferences import plain

_LISTED = 12  # entries of a list in the text; the JSON has them all
_ACCESS = {
    "nearest": "the nearest satellite {}",
    "best": "the best satellite {}",
    "longest-in-view": "the satellite that stays longest {}, kept until lost",
    "keep-until-lost": "the nearest satellite {}, kept until lost",
}
_BOUNCES = {
    "places": "an attacker may pass packets on at any of the places",
    "anywhere": "an attacker may pass packets on anywhere on Earth",
}


def summary_json(scenario: Scenario) -> dict[str, Any]:
    return {
        "name": scenario.name,
        "start": scenario.start.isoformat().replace("+00:00", "Z"),
        "duration_s": scenario.duration_s,
        "step_s": scenario.step_s,
        "satellites": scenario.satellite_count,
        "shells": [_shell_json(shell) for shell in scenario.shells],
        "ground": _settings_json(scenario.ground),
        "risk_areas": [_area_json(area) for area in scenario.risk_areas],
        "verification": _settings_json(scenario.verification),
        "may_concede": _may_concede(scenario),
        "places": [vars(place) for place in scenario.places],
        "relay_stations": relay_stations_json(scenario),
        "flows": [{"src": flow.src.name, "dst": flow.dst.name} for flow in scenario.flows],
        "traffic": [
            {"src": each.flow.src.name, "dst": each.flow.dst.name}
            | {key: value for key, value in vars(each).items() if key != "flow"}
            for each in scenario.traffic
        ],
        "links": links_json(scenario.links),
        "failures": [
            {
                "satellites": sorted(failure.outage.satellites),
                "links": sorted(failure.outage.links),
                "at_s": failure.at_s,
                "until_s": failure.until_s,
            }
            for failure in scenario.failures
        ],
        "node_image": scenario.node_image,
        "programs": [asdict(p) | {"on": _node_names(p)} for p in scenario.programs],
        "routing": asdict(scenario.routing) if scenario.routing else None,
        "notes": scenario.notes,
    }


def relay_stations_json(scenario: Scenario) -> list[dict[str, Any]]:
    return [
        {"id": router, **vars(station), "name": scenario.router_name(router)}
        for router, station in enumerate(scenario.relay_stations, scenario.satellite_count)
    ]


def summary_text(scenario: Scenario) -> str:
    ground, rules = scenario.ground, scenario.verification
    reach = (
        f"{ground.min_elevation_deg:g} deg or more above the horizon"
        if ground.max_range_km is None
        else f"within {ground.max_range_km:g} km"
    )
    outage_s = ground.handover_outage_s
    sections = {
        "Time": [
            f"{scenario.duration_s:,.10g} s from {scenario.start:%Y-%m-%d %H:%M:%S} UTC, "
            f"in steps of {scenario.step_s:g} s"
        ],
        "Shells": list(_shell_lines(scenario.shells)),
        "Ground": [
            _ACCESS[ground.access].format(reach),
            *([f"no link for {outage_s:g} s at each handover"] if outage_s else []),
            _BOUNCES[ground.bounces],
        ],
        "Risk areas": [_area_line(area) for area in scenario.risk_areas] or ["none"],
        "Verification": [
            f"{rules.planner} planner, {rules.threshold} threshold, theta {rules.theta}, "
            f"at most {_count(rules.max_relays, 'relay')}",
            f"margin {rules.margin_ms:g} ms, clock error {rules.clock_error_ms:g} ms, "
            f"probes every {rules.probe_period_s:g} s",
            *(f"where a flow needs it: {words}" for words in _concession_words(scenario)),
            f"ground links {rules.ground_links}, "
            f"payloads {'encrypted' if rules.encrypt else 'in the clear'}",
            *(
                [f"jitter may reject {rules.false_reject_percent:g} % of honest packets"]
                if rules.false_reject_percent
                else []
            ),
        ],
        "Links": link_lines(scenario.links),
        "Failures": [_failure_line(failure) for failure in scenario.failures],
        "Node image": [scenario.node_image] if scenario.node_image else [],
        "Programs": [_program_line(program) for program in scenario.programs],
        "Routing": [_routing_line(scenario.routing)] if scenario.routing else [],
        "Places": [_place_line(place) for place in scenario.places],
        "Relaying": [
            f"{_place_line(station)}, id {router}"
            for router, station in enumerate(scenario.relay_stations, scenario.satellite_count)
        ],
        "Flows": [f"{flow.src.name} -> {flow.dst.name}" for flow in scenario.flows] or ["none"],
        "Traffic": [
            f"{t.flow.src.name} -> {t.flow.dst.name}: {t.kind} from {t.start_s:g} to {t.end_s:g} s"
            for t in scenario.traffic
        ],
    }
    lines = [
        f"{scenario.name} is valid: {_count(scenario.satellite_count, 'satellite')}, "
        f"{_count(len(scenario.risk_areas), 'risk area')}, {_count(len(scenario.flows), 'flow')}, "
        f"{_count(len(scenario.places), 'place')}."
    ]
    for heading, entries in sections.items():
        if len(entries) > _LISTED + 1:
            entries[_LISTED:] = [f"and {len(entries) - _LISTED:,} more (--json lists all)"]
        lines += (f"{'' if i else heading:<14}{entry}" for i, entry in enumerate(entries))
    return "\n".join(lines)


def _settings_json(settings: object) -> dict[str, Any]:
    return {key: plain(value) for key, value in vars(settings).items()}


def _may_concede(scenario: Scenario) -> dict[str, Any]:
    """The furthest that a plan may go, for each setting that is only a preference."""
    rules, furthest = scenario.verification, dict[str, Any]()
    if rules.most_relays > rules.max_relays:
        furthest["max_relays"] = rules.most_relays
    if scenario.may_use_any_satellite:
        furthest["access"] = "best"
    if len(rules.margins_ms) > 1:
        furthest["margin_ms"] = rules.margins_ms[-1]
    return furthest


def _concession_words(scenario: Scenario) -> list[str]:
    forms = {
        "max_relays": "up to {} relays",
        "access": "any satellite in view",
        "margin_ms": "margin {:g} ms",
    }
    parts = [forms[key].format(value) for key, value in _may_concede(scenario).items()]
    return [", ".join(parts)] if parts else []


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def _shell_json(shell: Shell) -> dict[str, Any]:
    if isinstance(shell, WalkerShell):
        links = "grid" if shell.links is None else len(shell.links)
        return {"kind": "walker", "satellites": shell.size, **vars(shell), "links": links}
    return {
        "kind": "catalogue",
        "satellites": shell.size,
        "planes": len(shell.orbits_by_plane),
        "satellites_by_plane": [len(plane) for plane in shell.orbits_by_plane],
        "inclination_deg": round(
            math.fsum(o.inclination_deg for o in shell.orbits) / shell.size, 2
        ),
        "links": len(shell.links),
        "line_of_sight": shell.line_of_sight,
    }


def _shell_lines(shells: tuple[Shell, ...]) -> Iterator[str]:
    first_id = 0
    for shell in shells:
        if isinstance(shell, WalkerShell):
            height = (
                f"{shell.revolutions_per_day:g} revolutions a day"
                if shell.altitude_km is None
                else f"{shell.altitude_km:g} km"
            )
            line = (
                f"{shell.planes} x {shell.satellites_per_plane} at {height}, "
                f"{shell.inclination_deg:g} deg, {shell.pattern}, phasing {shell.phasing}"
            )
        else:
            line = "{satellites:,} real orbits in {planes} planes, {inclination_deg:g} deg"
            line = line.format_map(_shell_json(shell))
        if shell.links is not None:
            line += f", {_count(len(shell.links), 'link')}"
        through = "" if shell.line_of_sight else ", links may pass through the Earth"
        yield f"{line}{through} (ids {first_id} to {first_id + shell.size - 1})"
        first_id += shell.size


def _area_json(area: RiskArea) -> dict[str, Any]:
    common = {"name": area.name, "reach": area.reach, "linger_s": area.linger_s}
    if isinstance(area.shape, Circle):
        return common | {"circle": asdict(area.shape)}
    return common | {
        "parts": len(getattr(area.shape, "geoms", [area.shape])),
        "bounds_deg": dict(zip(("west", "south", "east", "north"), area.shape.bounds, strict=True)),
        "square_degrees": round(area.shape.area, 6),
    }


def _area_line(area: RiskArea) -> str:
    line = f"{area.name}: satellites {area.reach}"
    if area.linger_s:
        line += f", and for {area.linger_s:g} s after"
    if isinstance(area.shape, Circle):
        return line
    west, south, east, north = area.shape.bounds
    return f"{line} (lat {south:.1f} to {north:.1f}, lon {west:.1f} to {east:.1f})"


def _failure_line(failure: Failure) -> str:
    things = [f"satellite {satellite}" for satellite in sorted(failure.outage.satellites)]
    things += (f"link {a}-{b}" for a, b in sorted(failure.outage.links))
    until = "the end" if failure.until_s is None else f"{failure.until_s:g} s"
    return f"{', '.join(things)} from {failure.at_s:g} s to {until}"


def _place_line(place: Place) -> str:
    height = f", {place.elevation_m:g} m up" if place.elevation_m else ""
    least_deg = place.min_elevation_deg
    view = "" if least_deg is None else f", sees from {least_deg:g} deg"
    return f"{place.name} ({place.lat_deg:.2f}, {place.lon_deg:.2f}{height}{view})"


def _node_names(program: Program) -> list[str]:
    return [
        f"sat{on}" if isinstance(on, int) else getattr(on, "name", str(on)) for on in program.on
    ]


def _program_line(program: Program) -> str:
    parts = [f"image {program.image}"] if program.image else []
    parts += [f"runs {shlex.join(program.command)}"] if program.command else []
    parts += (f"{file.source} as {file.target}" for file in program.files)
    return printable(f"{', '.join(_node_names(program))}: {'; '.join(parts)}")


def _routing_line(routing: Routing) -> str:
    daemon = printable(shlex.join(routing.command)) or "BIRD"
    return f"{daemon} on each satellite, with {'your template' if routing.template else 'OSPFv3'}"
