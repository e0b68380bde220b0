"""The `capacity` section of the configuration."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from queuesight.common.errors import SettingError
from queuesight.common.settings import Duration, Fraction, Name, PositiveDuration, Settings
from queuesight.model.schema import MAX_REPLICAS


class Bounds(Settings):
    min: int = Field(1, ge=1, le=MAX_REPLICAS)
    max: int = Field(MAX_REPLICAS, ge=1, le=MAX_REPLICAS)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min > self.max:
            raise SettingError(("min",), f"the minimum of {self.min} is above the maximum of {self.max}")
        return self


class CapacitySettings(Settings):
    horizons: Annotated[tuple[PositiveDuration, ...], Field(max_length=8)] = (600.0,)
    utilization: float = Field(0.8, gt=0, le=1)
    bad_minutes: Annotated[Fraction, Field(le=0.2)] = 0.005
    startup: Annotated[Duration, Field(le=3_600)] = 90.0
    replicas: dict[Name, Bounds] = {}
    core_price: float | None = Field(None, gt=0)  # for an hour

    def bounds_of(self, processor: str) -> Bounds:
        return self.replicas.get(processor, _UNBOUNDED)


_UNBOUNDED = Bounds()
