"""The keys of a scenario file, with their types and ranges. The JSON schema is made from these."""

from datetime import UTC, date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    field_validator,
    model_validator,
)

from starveri.scenario.formats import limits
from starveri.scenario.model import AccessRule, Ground, Scenario, Verification
from starveri.scenario.preferences import plain
from starveri.scenario.schema_base import FileName, SatelliteId, Table
from starveri.scenario.schema_links import LinksTable


def _any_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _form(value: object) -> str:
    """Which of a union's forms a value has, so that only that form's mistakes are reported."""
    if not isinstance(value, dict):
        return "<text>"
    return "<file>" if "file" in value else "<table>"


def _text_or_table(value: object) -> str:
    return "<table>" if isinstance(value, dict) else "<text>"


def _file_or_table(value: object) -> str:
    return (
        "<file>" if isinstance(value, dict) and value.keys() & {"file", "catalogue"} else "<table>"
    )


AnyCase = BeforeValidator(_any_case)
Latitude = Annotated[float, Field(ge=-90, le=90, description="Degrees north.")]
Longitude = Annotated[float, Field(ge=-180, le=360, description="Degrees east.")]
Altitude = Annotated[float, Field(ge=100, le=50_000)]
Inclination = Annotated[float, Field(ge=0, le=180)]
Seconds = Annotated[float, Field(ge=0, le=limits.MAX_DURATION_S)]
LineOfSight = Annotated[bool, Field(description="False keeps links that pass through the Earth.")]


class FileTable(Table):
    file: FileName


def _checked_links(value: object) -> object:
    if not isinstance(value, dict) and _any_case(value) not in ("grid", "none"):
        raise ValueError('these are no links. Use "grid", "none" or { file = "isls.txt" }.')
    return _any_case(value)


ShellLinks = Annotated[
    Annotated[Literal["grid", "none"], Tag("<text>")] | Annotated[FileTable, Tag("<table>")],
    Discriminator(_text_or_table),
    BeforeValidator(_checked_links),
    Field(description='Between its satellites: "grid", "none", or a file with two ids a line.'),
]


class WalkerTable(Table):
    """Evenly spaced circular orbits. Give altitude_km or revolutions_per_day."""

    planes: int = Field(ge=1, le=limits.MAX_SATELLITES)
    satellites_per_plane: int = Field(ge=1, le=limits.MAX_SATELLITES)
    altitude_km: Altitude | None = None
    revolutions_per_day: Annotated[float, Field(ge=0.65, le=16.6)] | None = None
    inclination_deg: Inclination
    phasing: Annotated[int, Field(ge=0)] | Literal["alternating"] = Field(
        default=1, description='Walker F, or "alternating": odd planes half a slot on.'
    )
    pattern: Annotated[Literal["delta", "star"], AnyCase] = "delta"
    line_of_sight: LineOfSight = True
    links: ShellLinks = "grid"

    @field_validator("phasing", mode="before")
    @classmethod
    def _number_or_alternating(cls, value: object) -> object:
        value = _any_case(value)
        if value != "alternating" and not (type(value) is int and 0 <= value < 2**31):
            raise ValueError('this is no phasing. Use a whole number from 0, or "alternating".')
        return value

    @model_validator(mode="after")
    def _one_height(self) -> Self:
        return self.require_one_of("altitude_km", "revolutions_per_day")


class CatalogueTable(Table):
    """Real orbits from a file of TLEs or OMM records, selected by inclination and altitude."""

    catalogue: FileName
    inclination_deg: Inclination | None = None
    altitude_km: Altitude | None = None
    line_of_sight: LineOfSight = True
    links: ShellLinks = "grid"

    @model_validator(mode="after")
    def _listed_links_keep_every_object(self) -> Self:
        keys = self.model_fields_set & {"inclination_deg", "altitude_km"}
        if keys and isinstance(self.links, FileTable):
            raise ValueError(
                f"a file of links counts every object of the catalogue, so {min(keys)} cannot "
                "select among them. Remove it."
            )
        return self


class GroundTable(Table):
    """Which satellites a place can use. Give min_elevation_deg or max_range_km."""

    min_elevation_deg: float = Field(default=Ground.min_elevation_deg, ge=0, lt=90)
    max_range_km: Annotated[float, Field(gt=0, le=100_000)] | None = None
    access: Annotated[AccessRule, AnyCase] = Field(
        default=plain(Ground.access),
        description="If it is left out, a flow that needs another satellite in view may use it.",
    )
    bounces: Annotated[Literal["places", "anywhere"], AnyCase] = Field(
        default=Ground.bounces,
        description="Where an attacker can pass a packet between satellites by way of the ground.",
    )
    handover_outage_s: float = Field(
        default=Ground.handover_outage_s,
        ge=0,
        le=limits.MAX_HANDOVER_OUTAGE_S,
        description="How long a place has no link when it changes satellite.",
    )

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.handover_outage_s and self.access == "best":
            raise ValueError(
                'with access = "best" a place uses all the satellites in view, so it has no '
                "handover. Remove handover_outage_s, or choose another access."
            )
        if "min_elevation_deg" in self.model_fields_set:
            self.require_one_of("min_elevation_deg", "max_range_km")
        return self


class CircleTable(Table):
    lat: Latitude
    lon: Longitude
    radius_km: float = Field(gt=0, le=20_000)


class AreaTable(Table):
    """An area to keep away from. Give country, file (GeoJSON, KML or a shapefile) or circle."""

    name: str | None = None
    country: str | None = Field(default=None, description="English name or ISO code.")
    file: FileName | None = None
    circle: CircleTable | None = None
    reach: Annotated[Literal["overhead", "visible"], AnyCase] = Field(
        default="overhead", description="Satellites over the area, or all in view from it."
    )
    linger_s: float = Field(
        default=0.0,
        ge=0,
        le=limits.MAX_LINGER_S,
        description="How long a satellite stays at risk after it leaves.",
    )

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        return self.require_one_of("country", "file", "circle")


class VerificationTable(Table):
    """How relays are chosen and packets judged."""

    planner: Annotated[Literal["optimal", "drsa"], AnyCase] = Verification.planner
    threshold: Annotated[Literal["sound", "paper"], AnyCase] = Verification.threshold
    theta: int = Field(
        default=Verification.theta, ge=1, le=100, description="Least hops from path to risk."
    )
    max_relays: int = Field(
        default=plain(Verification.max_relays),
        ge=0,
        le=limits.MAX_RELAYS,
        description="If it is left out, a flow that needs more may have them.",
    )
    margin_ms: float = Field(
        default=plain(Verification.margin_ms),
        ge=0,
        le=1000,
        description="A leg's least slack. If it is left out, least_margin_ms is the limit.",
    )
    least_margin_ms: float = Field(
        default=plain(Verification.least_margin_ms),
        gt=0,
        le=1000,
        description="How far the margin may shrink for a flow that has no plan otherwise.",
    )
    probe_period_s: float = Field(default=Verification.probe_period_s, ge=0.01, le=86_400)
    clock_error_ms: float = Field(
        default=Verification.clock_error_ms,
        ge=0,
        le=1000,
        description="The most that any node's clock is off, either way.",
    )
    false_reject_percent: Annotated[float, Field(ge=1e-9, le=10)] | None = Field(
        default=None, description="Plan so that jitter rejects at most this share of packets."
    )
    ground_links: Annotated[Literal["timed", "untimed"], AnyCase] = Field(
        default=Verification.ground_links,
        description='"untimed" trusts that no attacker can put a packet onto a ground link.',
    )
    encrypt: bool = Field(default=False, description="Seal payloads from end to end.")

    @model_validator(mode="after")
    def _least_margin_is_the_lesser(self) -> Self:
        if "least_margin_ms" in self.model_fields_set and self.least_margin_ms > self.margin_ms:
            raise ValueError(
                f"least_margin_ms ({self.least_margin_ms:g}) must not be more than margin_ms "
                f"({self.margin_ms:g}). Lower it, or raise margin_ms."
            )
        return self

    @model_validator(mode="after")
    def _margin_covers_clock_error(self) -> Self:
        if self.threshold == "sound" and self.margin_ms == 0:
            raise ValueError(
                'margin_ms must be above 0 with "sound": with no slack, a detour is as quick as '
                "the honest path. Raise margin_ms."
            )
        if self.threshold == "sound" and 4 * self.clock_error_ms >= self.margin_ms:
            raise ValueError(
                f"margin_ms ({self.margin_ms:g}) must be more than 4 times clock_error_ms "
                f"({self.clock_error_ms:g}). A segment is timed by two clocks, so a detour can "
                "look twice the error faster and an honest packet twice the error slower: no "
                "sound limit would separate them. Raise margin_ms or lower clock_error_ms."
            )
        return self


class PlaceTable(Table):
    name: str
    lat: Latitude
    lon: Longitude
    elevation_m: float = 0.0
    min_elevation_deg: Annotated[float, Field(ge=0, lt=90)] | None = Field(
        default=None, description="Its own, in place of that under [ground]."
    )


PlaceEntry = Annotated[
    Annotated[str, Tag("<text>")] | Annotated[PlaceTable, Tag("<table>")],
    Discriminator(_text_or_table),
]


class TrafficTable(Table):
    """Load that `run` plays on a flow, from its src to its dst."""

    kind: Annotated[Literal["ping", "tcp", "udp"], AnyCase]
    start_s: float = Field(default=0.0, ge=0, description="In the scenario's time.")
    end_s: float = Field(ge=1, le=86_400)
    rate_mbps: float | None = Field(
        default=None,
        ge=0.001,
        le=100_000,
        description="Of data. Without it, TCP takes what it gets.",
    )
    rate_pps: float | None = Field(default=None, ge=0.001, le=100, description="For ping: 1.")
    size_bytes: int | None = Field(
        default=None, ge=20, le=1452, description="A packet's data: 56 for ping, 1,000 for UDP."
    )
    congestion: Annotated[Literal["cubic", "reno", "bbr"], AnyCase] | None = Field(
        default=None, description="For TCP: cubic."
    )

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        own = {"ping": "rate_pps size_bytes", "tcp": "rate_mbps congestion"}
        keys = own.get(self.kind, "rate_mbps size_bytes").split()
        if others := self.model_fields_set - {"kind", "start_s", "end_s", *keys}:
            raise ValueError(f"{self.kind} has no {min(others)}. Use {' or '.join(keys)}.")
        if self.kind == "udp" and self.rate_mbps is None:
            raise ValueError("udp needs a rate. Add rate_mbps.")
        if self.end_s < self.start_s + 1:
            raise ValueError("this lasts less than a second. Make end_s later.")
        if self.kind == "ping" and (self.end_s - self.start_s) * (self.rate_pps or 1) > 65_535:
            raise ValueError(
                "ping numbers only 65,535 packets. Lower rate_pps, or split it in two."
            )
        return self


def _as_list(value: object) -> object:
    return [value] if isinstance(value, dict) else value


class FlowTable(Table):
    """Each end is a station's or a city's name, "lat,lon", or { name, lat, lon }."""

    src: PlaceEntry
    dst: PlaceEntry
    traffic: Annotated[
        list[TrafficTable],
        BeforeValidator(_as_list, json_schema_input_type=TrafficTable | list[TrafficTable]),
    ] = Field(default=[])


class FailureTable(Table):
    """A satellite or a link that is out of service from at_s, until until_s or the end."""

    satellite: SatelliteId | None = None
    link: Annotated[list[SatelliteId], Field(min_length=2, max_length=2)] | None = None
    at_s: Seconds = 0.0
    until_s: Seconds | None = None

    @model_validator(mode="after")
    def _one_thing_for_a_while(self) -> Self:
        if self.until_s is not None and self.until_s <= self.at_s:
            raise ValueError(
                f"until_s ({self.until_s:g}) is not after at_s ({self.at_s:g}). "
                "Both count from the scenario's start: raise until_s, or leave it out."
            )
        return self.require_one_of("satellite", "link")


Image = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._:/@-]*$")]


def _checked_command(value: object) -> object:
    if not (isinstance(value, list) and value and all(isinstance(word, str) for word in value)):
        raise ValueError('this is no command. Write its words as a list: ["sh", "-c", "..."].')
    if not value[0] or "=" in value[0] or any("\0" in word for word in value):
        raise ValueError("this cannot be run. Begin with a program's name, and use no NUL.")
    return value


Command = Annotated[list[str], BeforeValidator(_checked_command)]


class NodesTable(Table):
    image: Image | None = Field(default=None, description="Your own Docker image for the nodes.")


class MountTable(Table):
    source: FileName
    target: str = Field(description="Its absolute path on the node.")
    writable: bool = False


def _checked_nodes(value: object) -> object:
    names = value if isinstance(value, list) else [value]
    if not names or not all(type(name) in (str, int) for name in names):
        raise ValueError('this names no node. Use "satellites", "places", names or ids.')
    return names


class ProgramTable(Table):
    """An image, a command to start and files to mount, for some nodes."""

    on: Annotated[
        list[str | int],
        BeforeValidator(_checked_nodes, json_schema_input_type=str | int | list[str | int]),
    ] = Field(description='"satellites", "places", or places\' names and satellites\' ids.')
    image: Image | None = None
    command: Command = Field(default=[])
    files: list[MountTable] = Field(default=[], max_length=100)

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not (self.image or self.command or self.files):
            raise ValueError("this does nothing. Add image, command or files.")
        return self


class RoutingTable(Table):
    """Who routes packets from checkpoint to checkpoint."""

    protocol: Annotated[Literal["planned", "ospf", "custom"], AnyCase] = "planned"
    template: FileName | None = Field(default=None, description="Of the daemon's configuration.")
    command: Command = Field(default=[], description="Your own daemon, in place of BIRD.")
    optional: bool = Field(
        default=False, description="Where the host cannot run it, warn and use planned routes."
    )

    @model_validator(mode="after")
    def _keys_fit_the_protocol(self) -> Self:
        is_own = self.template is not None or self.command
        if self.protocol == "planned" and is_own:
            raise ValueError('no daemon would run. Add protocol = "ospf" or "custom".')
        if self.protocol == "custom" and not is_own:
            raise ValueError("a custom protocol needs its daemon. Add template or command.")
        return self


ShellEntry = Annotated[
    Annotated[WalkerTable, Tag("<table>")] | Annotated[CatalogueTable, Tag("<file>")],
    Discriminator(_file_or_table),
]
FlowEntry = Annotated[
    Annotated[FlowTable, Tag("<table>")] | Annotated[FileTable, Tag("<file>")],
    Discriminator(_file_or_table),
]
StationEntry = Annotated[
    Annotated[str, Tag("<text>")]
    | Annotated[PlaceTable, Tag("<table>")]
    | Annotated[FileTable, Tag("<file>")],
    Discriminator(_form),
]


class ScenarioFile(Table):
    """A StarVeri scenario."""

    format: Literal[1] = Field(default=1, description="The version of this file format.")
    name: str | None = Field(default=None, description="The file's name if left out.")
    start: datetime | None = Field(default=None, description="The time at t = 0.")
    duration_s: float = Field(default=Scenario.duration_s, gt=0, le=limits.MAX_DURATION_S)
    step_s: float = Field(default=Scenario.step_s, ge=0.001, le=86_400)
    shells: list[ShellEntry] = Field(min_length=1, max_length=1000)
    ground: GroundTable = Field(default_factory=GroundTable)
    risk_areas: list[AreaTable] = Field(default=[], max_length=limits.MAX_RISK_AREAS)
    verification: VerificationTable = Field(default_factory=VerificationTable)
    stations: list[StationEntry] = Field(default=[], max_length=limits.MAX_STATIONS)
    relay_stations: list[StationEntry] = Field(
        default=[],
        max_length=limits.MAX_RELAY_STATIONS,
        description="Stations that forward packets between the satellites that they see.",
    )
    flows: list[FlowEntry] = Field(default=[], max_length=limits.MAX_FLOWS)
    links: LinksTable = Field(default_factory=LinksTable)
    failures: list[FailureTable] = Field(default=[])
    nodes: NodesTable = Field(default_factory=NodesTable)
    programs: list[ProgramTable] = Field(default=[], max_length=1000)
    routing: RoutingTable = Field(default_factory=RoutingTable)

    @field_validator("start", mode="before")
    @classmethod
    def _in_utc(cls, value: object) -> datetime:
        try:
            start = datetime.fromisoformat(str(value).strip())
        except ValueError:
            start = None
        if start is None or not isinstance(value, str | date) or not 1957 <= start.year <= 2200:
            raise ValueError(
                "this is no time between 1957 and 2200. Write it as 2024-01-01T00:00:00Z."
            )
        return start.astimezone(UTC) if start.tzinfo else start.replace(tzinfo=UTC)


def json_schema() -> dict[str, Any]:
    """The schema that editors use to complete and check scenario files."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return dialect | ScenarioFile.model_json_schema() | {"title": "StarVeri scenario"}
