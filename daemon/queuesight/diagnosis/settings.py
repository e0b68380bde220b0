"""The `drift` section of the configuration."""

from pydantic import Field

from queuesight.common.settings import Fraction, PositiveDuration, Settings


class DriftSettings(Settings):
    tolerance: Fraction = 0.15
    windows: int = Field(3, alias="for", ge=1, le=10_000)
    warm_up: int = Field(20, ge=1, le=100_000)
    accept_after: PositiveDuration = 86_400
