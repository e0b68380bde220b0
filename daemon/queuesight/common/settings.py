"""What every section of the configuration is built from: a strict base class, and numbers with units."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from queuesight.common.errors import InputError, SettingError, quoted, unknown

SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0}
SECONDS |= {"h": 3600.0, "d": 86400.0, "w": 604800.0}
_TERM = re.compile(r"(\d+(?:\.\d*)?(?:e[-+]?\d+)?|\.\d+) *([a-zµμ]+) *")


def parse_duration(text: str) -> float:
    """Seconds in `250ms`, `1h30m` or a bare number."""
    try:
        return float(text)
    except ValueError:
        body = text.strip().removeprefix("-")
    terms = _TERM.findall(body) if len(body) < 64 else []
    if not terms or _TERM.sub("", body):
        raise InputError(f"{quoted(text)} is not a duration; write it like 250ms, 1.5s or 1h30m")
    for _, unit in terms:
        if unit not in SECONDS:
            raise InputError(f"{quoted(text)} has an " + unknown("unit", unit, ["us", "ms", "s", "m", "h", "d"]))
    seconds = sum(float(number) * SECONDS[unit] for number, unit in terms)
    return round(-seconds if text.strip().startswith("-") else seconds, 15)


def format_duration(seconds: float) -> str:
    """The shortest exact spelling, which PromQL also reads: `90s`, `10m`, `15700ms`."""
    milliseconds = round(seconds * 1000)
    for unit, size in (("h", 3_600_000), ("m", 60_000), ("s", 1000)):
        if milliseconds and milliseconds % size == 0:
            return f"{milliseconds // size}{unit}"
    return f"{milliseconds}ms" if milliseconds else "0s"


def _seconds(value: Any) -> Any:
    return parse_duration(value) if isinstance(value, str) else value


def _fraction(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"[\d.]+ *%", value):
        return float(value[:-1]) / 100
    return value


def _name(value: str) -> str:
    if not value or len(value) > 200 or not value.isprintable():
        raise ValueError("a name is 1 to 200 printable characters")
    return value


Duration = Annotated[float, Field(ge=0, le=1e9), BeforeValidator(_seconds)]
PositiveDuration = Annotated[float, Field(gt=0, le=1e9), BeforeValidator(_seconds)]
Fraction = Annotated[float, Field(gt=0, le=1e6), BeforeValidator(_fraction)]
Name = Annotated[str, AfterValidator(_name)]
Label = Annotated[str, Field(pattern=r"^[a-zA-Z][a-zA-Z0-9_]*$")]


class Settings(BaseModel):
    """A frozen section of the configuration, in which an unknown key is an error."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return {} if data is None else data
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data:
            if key not in keys:
                raise SettingError((key,), unknown("key", key, keys))
        return data
