"""What a scenario says, as frozen values.

A router is a node that forwards. Its id counts from 0: the satellites, shell after shell, and then
the relay stations.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from starveri.scenario.link_quality import MAX_FRAME_BYTES as MAX_FRAME_BYTES
from starveri.scenario.link_quality import BandwidthTrace as BandwidthTrace
from starveri.scenario.link_quality import DelayTrace as DelayTrace
from starveri.scenario.link_quality import LinkQuality as LinkQuality
from starveri.scenario.preferences import is_preferred
from starveri.scenario.rules import AccessRule as AccessRule
from starveri.scenario.rules import Ground as Ground
from starveri.scenario.rules import Verification as Verification

if TYPE_CHECKING:
    from shapely.geometry.base import BaseGeometry

# An older packet is rejected, so a step's risk set needs to look only this far past its end.
MAX_FLIGHT_S = 1.0
# A link must pass this high over the Earth. Below it the air bends and absorbs a laser.
LINK_CLEARANCE_KM = 80.0


@dataclass(frozen=True)
class Place:
    name: str
    lat_deg: float
    lon_deg: float
    elevation_m: float = 0.0
    min_elevation_deg: float | None = None  # of the satellites that it sees, in place of `Ground`'s
    # What its file calls it, if that is another place's name too.
    shared_name: str | None = field(default=None, compare=False, repr=False)

    def __hash__(self) -> int:
        return hash(self.name)  # planning looks places up all the time, and this is the quickest


@dataclass(frozen=True)
class Flow:
    src: Place
    dst: Place


@dataclass(frozen=True)
class WalkerShell:
    """Evenly spaced circular orbits. Exactly one of the altitude and the mean motion is set."""

    planes: int
    satellites_per_plane: int
    inclination_deg: float
    altitude_km: float | None = None
    revolutions_per_day: float | None = None
    phasing: int | Literal["alternating"] = 1
    pattern: Literal["delta", "star"] = "delta"
    line_of_sight: bool = True
    links: tuple[tuple[int, int], ...] | None = None  # by ids within the shell; None is the +Grid

    @property
    def size(self) -> int:
        return self.planes * self.satellites_per_plane


@dataclass(frozen=True)
class Orbit:
    """One catalogued object's SGP4 mean elements."""

    name: str
    epoch: datetime
    revolutions_per_day: float
    eccentricity: float
    inclination_deg: float
    right_ascension_deg: float
    argument_of_perigee_deg: float
    mean_anomaly_deg: float
    bstar: float


@dataclass(frozen=True)
class CatalogueShell:
    """Real orbits, plane by plane in flying order. `links` index them in that order from 0."""

    orbits_by_plane: tuple[tuple[Orbit, ...], ...]
    links: tuple[tuple[int, int], ...]
    line_of_sight: bool = True

    @property
    def orbits(self) -> list[Orbit]:
        return [orbit for plane in self.orbits_by_plane for orbit in plane]

    @property
    def size(self) -> int:
        return sum(len(plane) for plane in self.orbits_by_plane)


Shell = WalkerShell | CatalogueShell


@dataclass(frozen=True)
class Circle:
    lat_deg: float
    lon_deg: float
    radius_km: float


@dataclass(frozen=True)
class RiskArea:
    """A circle, or valid polygons in (lon, lat) degrees that are cut at the 180th meridian."""

    name: str
    shape: Circle | BaseGeometry
    reach: Literal["overhead", "visible"] = "overhead"
    linger_s: float = 0.0  # a satellite stays at risk for this long after it leaves

    def __repr__(self) -> str:
        """Kept results are named by this, and the repr of a polygon shows only how it begins."""
        shown = {name: repr(value) for name, value in vars(self).items()}
        if not isinstance(self.shape, Circle):
            shown["shape"] = (
                f"<{self.shape.geom_type} {hashlib.sha256(self.shape.wkb).hexdigest()}>"
            )
        return f"RiskArea({', '.join(f'{name}={text}' for name, text in shown.items())})"


@dataclass(frozen=True)
class LinkOverride:
    """The quality of the one link between satellites `a` < `b`."""

    a: int
    b: int
    quality: LinkQuality


@dataclass(frozen=True)
class GroundOverride:
    """The quality of the link between one place and one satellite."""

    place: Place
    satellite: int
    quality: LinkQuality
    uplink: LinkQuality | None = None  # if the way up differs


@dataclass(frozen=True)
class Links:
    satellite: LinkQuality = LinkQuality()  # noqa: RUF009 (it is frozen)
    ground: LinkQuality = LinkQuality()  # noqa: RUF009
    overrides: tuple[LinkOverride, ...] = ()
    ground_trace: DelayTrace | None = None
    ground_overrides: tuple[GroundOverride, ...] = ()
    first_station: int | None = None  # the least id of a relay station; `Scenario` sets it
    # Of places' links. Each goes before `ground` or `ground_trace`.
    uplink: LinkQuality | None = None
    downlink: LinkQuality | None = None
    uplink_trace: DelayTrace | None = None
    downlink_trace: DelayTrace | None = None

    def between(self, a: int, b: int) -> LinkQuality:
        """Of the link between two routers. That of a relay station is a ground link."""
        ends = (a, b) if a < b else (b, a)
        is_in_space = self.first_station is None or ends[1] < self.first_station
        return self._by_ends.get(ends, self.satellite if is_in_space else self.ground)

    def to_ground(self, place: Place, satellite: int) -> LinkQuality:
        """Of the downlink."""
        return self._by_ends.get((place, satellite), self.downlink or self.ground)

    def from_ground(self, place: Place, satellite: int) -> LinkQuality:
        """Of the uplink."""
        return self._uplinks.get((place, satellite), self.uplink or self.ground)

    def delay_trace(self, is_uplink: bool) -> DelayTrace | None:
        return (self.uplink_trace if is_uplink else self.downlink_trace) or self.ground_trace

    def changed(
        self, a: int | Place, b: int, quality: LinkQuality, uplink: LinkQuality | None = None
    ) -> Links:
        """With one link's quality replaced. That of a place can differ on the way up."""
        if isinstance(a, Place):
            on_ground = [o for o in self.ground_overrides if (o.place, o.satellite) != (a, b)]
            override = GroundOverride(a, b, quality, None if uplink == quality else uplink)
            return replace(self, ground_overrides=(*on_ground, override))
        a, b = sorted((a, b))
        in_space = [o for o in self.overrides if (o.a, o.b) != (a, b)]
        return replace(self, overrides=(*in_space, LinkOverride(a, b, quality)))

    @cached_property
    def qualities(self) -> tuple[LinkQuality, ...]:
        """All that any link can have."""
        usual = self.satellite, self.ground, self.uplink, self.downlink
        return (*filter(None, usual), *self._by_ends.values(), *self._uplinks.values())

    @cached_property
    def have_waits(self) -> bool:
        """Whether any link takes longer at one time than at another."""
        is_traced = any((self.ground_trace, self.uplink_trace, self.downlink_trace))
        return is_traced or any(q.jitter_ms or q.bandwidth_trace for q in self.qualities)

    @cached_property
    def have_bandwidths(self) -> bool:
        return any(quality.bandwidth_mbps for quality in self.qualities)

    @cached_property
    def _uplinks(self) -> dict[tuple[Place, int], LinkQuality]:
        return {(o.place, o.satellite): o.uplink or o.quality for o in self.ground_overrides}

    @cached_property
    def _by_ends(self) -> dict[tuple[int | Place, int], LinkQuality]:
        return {
            **{(link.a, link.b): link.quality for link in self.overrides},
            **{(link.place, link.satellite): link.quality for link in self.ground_overrides},
        }


@dataclass(frozen=True)
class Outage:
    """Satellites and links, the lower id first, that are out of service."""

    satellites: frozenset[int] = frozenset()
    links: frozenset[tuple[int, int]] = frozenset()

    def __or__(self, other: Outage) -> Outage:
        return Outage(self.satellites | other.satellites, self.links | other.links)

    def __sub__(self, other: Outage) -> Outage:
        return Outage(self.satellites - other.satellites, self.links - other.links)


@dataclass(frozen=True)
class Failure:
    outage: Outage
    at_s: float = 0.0
    until_s: float | None = None


@dataclass(frozen=True)
class Traffic:
    """Load on a flow, from its source. What is None takes its kind's default."""

    flow: Flow
    kind: Literal["ping", "tcp", "udp"]
    start_s: float
    end_s: float
    rate_mbps: float | None = None
    rate_pps: float | None = None
    size_bytes: int | None = None
    congestion: str | None = None


@dataclass(frozen=True)
class Mount:
    source: str  # an absolute path on the host
    target: str  # and on the node
    writable: bool = False


@dataclass(frozen=True)
class Program:
    """What the user puts on some nodes."""

    on: tuple[Literal["satellites", "places"] | int | Place, ...]
    image: str | None = None
    command: tuple[str, ...] = ()
    files: tuple[Mount, ...] = ()

    def is_on(self, node: int | Place) -> bool:
        return node in self.on or ("places" if isinstance(node, Place) else "satellites") in self.on


@dataclass(frozen=True)
class Routing:
    """A daemon on each satellite. What is left out is BIRD's, with OSPFv3."""

    template: str | None = None  # the text of its configuration, for Jinja
    command: tuple[str, ...] = ()
    is_optional: bool = False  # planned routes will do where the host cannot run it


@dataclass(frozen=True)
class Scenario:
    name: str
    shells: tuple[Shell, ...]
    start: datetime = datetime(2024, 1, 1, tzinfo=UTC)
    duration_s: float = 6000.0
    step_s: float = 1.0
    ground: Ground = Ground()  # noqa: RUF009 (it is frozen)
    risk_areas: tuple[RiskArea, ...] = ()
    verification: Verification = Verification()  # noqa: RUF009
    flows: tuple[Flow, ...] = ()
    stations: tuple[Place, ...] = ()  # named places besides the flows' ends
    links: Links = Links()
    failures: tuple[Failure, ...] = ()
    node_image: str | None = None  # the user's own Docker image for the nodes
    notes: tuple[str, ...] = ()  # what loading left out or doubts, for the user to read
    traffic: tuple[Traffic, ...] = ()
    programs: tuple[Program, ...] = ()
    routing: Routing | None = None  # without it, the controller sets all routes
    relay_stations: tuple[Place, ...] = ()  # each forwards between all the satellites that it sees

    def __post_init__(self) -> None:
        first_station = self.satellite_count if self.relay_stations else None
        if self.links.first_station != first_station:
            object.__setattr__(self, "links", replace(self.links, first_station=first_station))

    @property
    def satellite_count(self) -> int:
        return sum(shell.size for shell in self.shells)

    @property
    def may_use_any_satellite(self) -> bool:
        """Whether a plan may give up the access rule. A place with handovers has only one link."""
        is_free = is_preferred(self.ground.access) and not self.ground.handover_outage_s
        return is_free and self.verification.planner == "optimal"

    @property
    def router_count(self) -> int:
        return self.satellite_count + len(self.relay_stations)

    def router_name(self, router: int) -> str:
        """Such as "sat77" or "Denver"; or "Denver relay", if Denver is one of the places too."""
        if router < self.satellite_count:
            return f"sat{router}"
        return self._station_names[router - self.satellite_count]

    @cached_property
    def _station_names(self) -> list[str]:
        taken = {place.name for place in self.places}
        return [f"{s.name} relay" if s.name in taken else s.name for s in self.relay_stations]

    @property
    def places(self) -> tuple[Place, ...]:
        """The flows' ends, then the stations, each once. No two share a name."""
        ends = (place for flow in self.flows for place in (flow.src, flow.dst))
        return tuple(dict.fromkeys((*ends, *self.stations)))

    def outage_at(self, time_s: float) -> Outage:
        """What the schedule has out of service at that time."""
        outage = Outage()
        for failure in self.failures:
            if failure.at_s <= time_s and (failure.until_s is None or time_s < failure.until_s):
                outage |= failure.outage
        return outage
