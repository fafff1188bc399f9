"""The keys under `[links]`, with their types and ranges."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from starveri.scenario.formats import limits
from starveri.scenario.link_quality import LinkQuality
from starveri.scenario.schema_base import FileName, SatelliteId, Table

Bandwidth = Annotated[
    float, Field(ge=0, le=limits.MAX_BANDWIDTH_MBPS, description="0 is no limit.")
]
Loss = Annotated[float, Field(ge=0, le=100)]
Buffer = Annotated[
    float,
    Field(ge=0, le=limits.MAX_BUFFER_MS, description="What may queue, at the link's bandwidth."),
]
Jitter = Annotated[
    float,
    Field(ge=0, le=limits.MAX_JITTER_MS, description="The mean of a random wait at each crossing."),
]
LossBurst = Annotated[
    float,
    Field(
        ge=1,
        le=limits.MAX_LOSS_BURST_PACKETS,
        description="The mean length of a run of losses. Without it, losses are independent.",
    ),
]


class QualityTable(Table):
    bandwidth_mbps: Bandwidth = 0.0
    loss_percent: Loss = 0.0
    jitter_ms: Jitter = 0.0
    buffer_ms: Buffer = LinkQuality.buffer_ms
    loss_burst_packets: LossBurst | None = None


class GroundQualityTable(QualityTable):
    delay_trace: FileName | None = Field(
        default=None, description="Measured delays in ms, one a line, relative to this file."
    )
    delay_trace_step_ms: float = Field(
        default=10.0, ge=1, le=86_400_000, description="The time from one line to the next."
    )
    bandwidth_trace: FileName | None = Field(
        default=None, description="In Mahimahi's format, in place of bandwidth_mbps."
    )

    @model_validator(mode="after")
    def _one_rate(self) -> Self:
        if "bandwidth_mbps" in self.model_fields_set:
            self.require_one_of("bandwidth_mbps", "bandwidth_trace")
        return self


class OverrideTable(Table):
    """The link between satellites a and b. What is left out stays as for other links."""

    a: SatelliteId
    b: SatelliteId
    bandwidth_mbps: Bandwidth | None = None
    loss_percent: Loss | None = None
    jitter_ms: Jitter | None = None
    buffer_ms: Buffer | None = None
    loss_burst_packets: LossBurst | None = None


class LinksTable(Table):
    satellite: QualityTable = Field(default_factory=QualityTable)
    ground: GroundQualityTable = Field(default_factory=GroundQualityTable)
    uplink: GroundQualityTable = Field(
        default_factory=GroundQualityTable,
        description="From a place to its satellite. What is left out is as in ground.",
    )
    downlink: GroundQualityTable = Field(
        default_factory=GroundQualityTable,
        description="From a satellite to a place. What is left out is as in ground.",
    )
    overrides: list[OverrideTable] = Field(default=[])
