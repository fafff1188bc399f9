"""Reads a live node's position, routes and counters."""

import math
from ipaddress import IPv6Address
from typing import NamedTuple

from skyfield.api import wgs84

from starveri.emulation.fabric import interface_name
from starveri.emulation.network import Network

Position = tuple[float, float, float]  # latitude and longitude in degrees, altitude in km


class LinkTraffic(NamedTuple):
    """Since the link was made, probes included."""

    sent_packets: int
    sent_bytes: int
    received_packets: int
    received_bytes: int


def position(network: Network, node: int) -> Position:
    with network.lock:
        for place, number in network.ground_nodes.items():
            if number == node:
                return place.lat_deg, place.lon_deg, place.elevation_m / 1000
        now = network.conductor.current.snapshot
    return float(now.lat_deg[node]), float(now.lon_deg[node]), float(now.altitude_km[node])


def distance_km(a: Position, b: Position) -> float:
    ends = [wgs84.latlon(lat, lon, 1000 * height_km).itrs_xyz.km for lat, lon, height_km in (a, b)]
    return math.dist(*ends)


def routes(network: Network, node: int) -> list[tuple[str, int]]:
    with network.lock:
        neighbours = {interface_name(other): other for other in network.fabric.neighbours(node)}
        table = network.fabric.stacks[node].read_proc("ipv6_route")
    rows = (line.split() for line in table.splitlines())
    return [
        (f"{IPv6Address(int(address, 16))}/{int(length, 16)}", neighbours[interface])
        for address, length, *_, interface in rows
        if interface in neighbours and address.startswith("fd53")
    ]


def link_traffic(network: Network, node: int, neighbour: int) -> LinkTraffic:
    with network.lock:
        table = network.fabric.stacks[node].read_proc("dev")
    rows = {name.strip(): row for name, _, row in (r.partition(":") for r in table.splitlines())}
    counters = [int(counter) for counter in rows[interface_name(neighbour)].split()]
    return LinkTraffic(counters[9], counters[8], counters[1], counters[0])
