"""What all tables of a scenario file share."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field

SatelliteId = Annotated[int, Field(ge=0)]
FileName = Annotated[str, Field(min_length=1, description="Relative to the scenario file.")]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    def require_one_of(self, *keys: str) -> Self:
        given = [key for key in keys if getattr(self, key) is not None]
        if not given:
            raise ValueError(f"{' or '.join(keys)} is missing. Add one of them.")
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} cannot be used together. Keep one of them.")
        return self
