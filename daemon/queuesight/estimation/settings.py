"""The `tracker` section of the configuration."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from queuesight.common.errors import SettingError
from queuesight.common.settings import Fraction, Name, PositiveDuration, Settings


class Motion(Settings):
    """How parameters are expected to move, and how far measurements are trusted. Factors are relative."""

    process: Literal["drift", "ar1"] = "drift"
    qfac: Fraction = 0.05
    trend_qfac: Fraction = 0.01
    rfac: Fraction | None = None


class ModeSettings(Motion):
    sojourn: PositiveDuration | None = None
    set: dict[str, str] = {}


class TrackerSettings(Motion):
    type: Literal["imm", "ekf"] = "imm"
    modes: Annotated[dict[Name, ModeSettings], Field(min_length=2, max_length=32)] | None = None
    qfac_of: Literal["estimate", "model"] = "estimate"
    iterations: int = Field(20, ge=1, le=100)
    rfac_window: PositiveDuration | None = None
    sliding: PositiveDuration | None = None

    @property
    def is_default(self) -> bool:
        return self.type == "imm" and not self.modes

    def noise(self, window: float, own: float | None = None) -> float | None:
        """A mean over a longer time is less noisy in proportion (Zheng and others, equation 8)."""
        rfac, seconds = own or self.rfac, self.sliding or window
        return rfac and rfac * math.sqrt((self.rfac_window or seconds) / seconds)

    @model_validator(mode="after")
    def _fits_the_type(self) -> Self:
        if self.type == "ekf" and self.modes:
            raise SettingError(("modes",), "an ekf has one mode; use type: imm")
        if self.qfac_of == "model" and self.is_default:
            raise SettingError(("qfac_of",), "the default modes have no qfac; use modes, or type: ekf")
        for key in sorted(self.model_fields_set & {"process", "qfac", "trend_qfac"}):
            if self.type == "imm":
                raise SettingError((key,), "an imm takes this for each of its modes; use modes, or type: ekf")
        return self
