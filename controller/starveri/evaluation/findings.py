"""What an experiment hands to the report: tables and charts as plain values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, Self

# Where our figures come from: real packets, the model of the network, or a formula.
Kind = Literal["measured", "simulated", "computed"]
Cell = str | int | float | None  # None and NaN are "no figure"
Row = dict[str, Cell]  # by heading, in the order of the columns


@dataclass(frozen=True)
class Table:
    name: str  # of its file
    title: str
    kind: Kind
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""

    @classmethod
    def of(cls, name: str, title: str, kind: Kind, rows: Sequence[Row], note: str = "") -> Self:
        return cls(name, title, kind, [*rows[0]], [[*row.values()] for row in rows], note)


@dataclass(frozen=True)
class Series:
    """Within a chart, one `colour` is one scheme and one `dash` is one variant of it."""

    label: str
    x: Sequence[float] | Sequence[str]
    y: Sequence[float]
    colour: int = 0
    dash: int = 0
    shape: Literal["curve", "marked", "cloud", "bars"] = "marked"


@dataclass(frozen=True)
class Panel:
    title: str
    series: Sequence[Series]
    y_label: str = ""  # given this, the panel has a y axis of its own


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    kind: Kind
    x_label: str
    y_label: str
    panels: Sequence[Panel]
    x_ticks: Sequence[float] = ()  # given these, the axis is logarithmic, apart from a zero
    note: str = ""


@dataclass
class Findings:
    method: str
    parts: list[Table | Chart] = field(default_factory=list)
