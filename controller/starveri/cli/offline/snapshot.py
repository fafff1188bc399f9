"""`starveri snapshot`: the network at one instant."""

from __future__ import annotations

from typing import TYPE_CHECKING

from starveri.cli.options import (
    AtOption,
    JsonOption,
    ScenarioArgument,
    open_scenario,
    print_json,
    router_text,
)

if TYPE_CHECKING:
    from starveri.constellation.snapshot import Snapshot
    from starveri.scenario.model import Scenario

MAX_IDS_SHOWN = 12


def snapshot(source: ScenarioArgument, at: AtOption = 0.0, as_json: JsonOption = False) -> None:
    """Show the satellites, links and risk at one instant."""
    from starveri.constellation.constellation import Constellation

    scenario = open_scenario(source)
    network = Constellation(scenario).snapshot(at)
    if as_json:
        print_json(_as_json(scenario, network))
    else:
        _print_summary(scenario, network)


def _as_json(scenario: Scenario, network: Snapshot) -> dict[str, object]:
    from starveri.scenario.summary import relay_stations_json

    return {
        "time_s": network.time_s,
        "satellites": [{"id": n, **row} for n, row in enumerate(network.satellite_rows("alt_km"))],
        "relay_stations": relay_stations_json(scenario),
        "links": [{"a": a, "b": b, "delay_ms": ms} for a, b, ms in network.link_rows()],
        "risk_satellites": network.risk_satellites,
        "risk_areas": [
            {"name": area.name, "satellites": at_risk}
            for area, at_risk in zip(scenario.risk_areas, network.risk_by_area, strict=True)
        ],
        "places": [
            {
                "name": place.name,
                "in_view": [
                    {"id": int(satellite), "delay_ms": float(delay_ms)}
                    for satellite, delay_ms in zip(*network.access.in_view(place), strict=True)
                ],
            }
            for place in scenario.places
        ],
    }


def _print_summary(scenario: Scenario, network: Snapshot) -> None:
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, emoji=False, highlight=False)
    delays_ms = network.link_delay_ms[network.link_up]
    links = f"{len(delays_ms):,} of {len(network.link_up):,} up"
    if len(delays_ms):
        links += f", {delays_ms.min():.2f} to {delays_ms.max():.2f} ms"
    altitude_km = network.altitude_km[: scenario.satellite_count]
    if scenario.relay_stations:
        links += f"; {len(network.station_delays_ms()):,} of those lead to relay stations"
    lines = [
        f"{scenario.name} at {network.time_s:g} s",
        f"Satellites: {scenario.satellite_count:,}, "
        f"{altitude_km.min():,.0f} to {altitude_km.max():,.0f} km high",
        f"Links: {links}",
        *(
            f"At risk from {area.name}: {_some_routers(at_risk, scenario)}"
            for area, at_risk in zip(scenario.risk_areas, network.risk_by_area, strict=True)
        ),
    ]
    console.print("\n".join(lines), soft_wrap=True)
    if not scenario.places:
        return
    table = Table("Place", box=None, pad_edge=False)
    for heading in ("In view", "Nearest", "Delay (ms)"):
        table.add_column(heading, justify="right")
    for place in scenario.places:
        satellites, delays_ms = network.access.in_view(place)
        nearest = (str(satellites[0]), f"{delays_ms[0]:.2f}") if len(satellites) else ("-", "-")
        table.add_row(place.name, str(len(satellites)), *nearest)
    console.print()
    console.print(table)


def _some_routers(routers: tuple[int, ...], scenario: Scenario) -> str:
    shown = ", ".join(router_text(router, scenario) for router in routers[:MAX_IDS_SHOWN]) or "none"
    hidden = len(routers) - MAX_IDS_SHOWN
    return f"{shown} and {hidden:,} more (--json lists all)" if hidden > 0 else shown
