"""Numbers and times, as people and their tools write them."""

import math
import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from dateutil import parser as dates

from queuesight.common.errors import InputError, quoted
from queuesight.common.settings import SECONDS, parse_duration
from queuesight.model.network import LATENCIES

BLANK = {"", "-", "–", "—", "na", "n/a", "#n/a", "null", "none", "no data", "undefined"}
_WORDS = {"nan": math.nan, "#div/0!": math.nan, "#num!": math.nan, "∞": math.inf, "-∞": -math.inf}
_NUMBER = re.compile(r"([-+−]?)\s*(\d[\d.,'’\s]*|[.,]\d+)((?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,'’\s])\d{3}(\1\d{3})*")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2\d{2,4}\b")
_MULTIPLIER = re.compile(r"(Mil|Bil|[kKMG])(?![a-z])\s*")
_MULTIPLIERS = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "G": 1e9, "Bil": 1e9}
_PER_TIME = re.compile(r"(?:req|reqs|requests?|ops?|c|r|1)?\s*(?:/|p|per )(s|sec|second|m|min|minute|h|hour)")
_TIMES = SECONDS | {
    "sec": 1.0,
    "second": 1.0,
    "seconds": 1.0,
    "milliseconds": 1e-3,
    "minute": 60.0,
    "mins": 60.0,
    "hour": 3600.0,
}
_UNITS = {
    **dict.fromkeys(LATENCIES, _TIMES),
    "utilization": {"%": 0.01},
    "busy": {"%": 0.01, "m": 1e-3, "core": 1.0, "cores": 1.0},
} | {quantity: {"m": 1e-3, "core": 1.0, "cores": 1.0} for quantity in ("cores", "quota")}
LATEST = 1e11  # Unix seconds; a larger number is in a smaller unit, down to nanoseconds


@dataclass(frozen=True)
class Locale:
    """How a file writes numbers and dates. None where it hasn't shown."""

    decimal: str | None = "."
    day_first: bool | None = None
    zone: tzinfo = UTC


def decimal_evidence(text: str) -> str | None:
    """The decimal mark that this cell proves, if any: `0,031` does, and `1,234` doesn't."""
    match = _NUMBER.fullmatch(text.strip())
    digits = match[2].strip() if match else ""
    mark = max(".,", key=digits.rfind)
    if mark not in digits:
        return None
    if digits.count(mark) > 1:
        return ".,".replace(mark, "") if _GROUPED.fullmatch(digits) else None
    return None if _GROUPED.fullmatch(digits) else mark


def day_first_evidence(text: str) -> bool | None:
    match = _NUMERIC_DATE.match(text.strip())
    if match is None:
        return None
    return True if int(match[1]) > 12 else False if int(match[3]) > 12 else True if match[2] == "." else None


def _split(text: str, locale: Locale) -> tuple[float, str]:
    """A number, and whatever follows it."""
    match = _NUMBER.fullmatch(text)
    if match is None:
        raise InputError(f"{quoted(text)} is not a number")
    sign, digits, exponent, rest = match.groups()
    digits = digits.strip()
    mark = decimal_evidence(digits) or locale.decimal
    if mark is None and ("." in digits or "," in digits):
        raise InputError(f"{quoted(text)} could have a decimal mark or a thousands separator; say which with --decimal")
    whole, _, fraction = digits.partition(mark or ".")
    if not ((whole or "0").isdecimal() or _GROUPED.fullmatch(whole)) or not (fraction or "0").isdecimal():
        raise InputError(f"{quoted(text)} is not a number")
    return float(("-" if sign in ("-", "−") else "") + re.sub(r"\D", "", whole) + f".{fraction}0{exponent}"), rest


def unit_size(unit: str, quantity: str) -> float:
    """What one `unit` is in the base unit of `quantity`."""
    per_time = _PER_TIME.fullmatch(unit.lower()) if quantity in ("rate", "throughput", "errors") else None
    size = 1 / _TIMES[per_time[1]] if per_time else _UNITS.get(quantity, {}).get(unit.lower())
    if size is None:
        raise InputError(f"{quoted(unit)} is not a unit of {quantity}")
    return size


def parse_number(cell: object, quantity: str, locale: Locale, scale: float = 1.0) -> float | None:
    """A cell in base units, or None if it is blank. `scale` applies unless the cell has a unit of its own."""
    if cell is None:
        return None
    if not (is_text := isinstance(cell, str)) and (isinstance(cell, bool) or not isinstance(cell, int | float)):
        raise InputError(f"{quoted(cell)} is not a number")
    text = str(cell).strip()
    if not is_text or (locale.decimal == "." and "_" not in text):
        try:
            return float(text) * scale
        except ValueError:
            pass
    if text.lower() in BLANK:
        return None
    if text.lower() in _WORDS or re.fullmatch(r"[-+]?inf(inity)?", text.lower()):
        return _WORDS.get(text.lower()) or float(text)
    number, unit = _split(unicodedata.normalize("NFKC", text), locale)
    if multiplier := _MULTIPLIER.match(unit):
        number, unit = number * _MULTIPLIERS[multiplier[1]], unit[multiplier.end() :]
    return number * (unit_size(unit, quantity) if unit else scale)


def parse_time(cell: object, locale: Locale) -> float:
    """Unix seconds, from seconds, milliseconds, or a date and time."""
    text = "" if cell is None else str(cell).strip()
    if text.lower() in BLANK:
        raise InputError("the time is missing")
    numeric = _NUMBER.fullmatch(text)
    if numeric and not numeric[4]:
        number = parse_number(cell, "time", locale) or 0.0
        seconds = next((number / per for per in (1, 1e3, 1e6, 1e9) if number / per < LATEST), number)
    else:
        seconds = _parse_date(text, locale)
    if not 0 <= seconds < LATEST:
        raise InputError(f"{quoted(text)} is not a time since 1970, in Unix seconds, milliseconds or as a date")
    return round(seconds, 6)


def from_day_number(days: float, zone: tzinfo) -> float:
    """A spreadsheet's date: days since the end of 1899, on the local clock. It is good to about a second."""
    local = datetime(1899, 12, 30) + timedelta(seconds=round(days * 86_400))
    return _parse_date(local.isoformat(), Locale(zone=zone))


def parse_moment(text: str, locale: Locale, now: float) -> float:
    """A time, or how long before `now`: `6h`, or as Grafana writes it, `now-6h`."""
    ago = re.fullmatch(r"now|(?:now)?-?(\d[\d.a-z]*[smhdw])", text)
    try:
        # dateutil would make some date of a bare word or a small number.
        if not ago and not re.search(r"\d{4}|\d[./]\d+[./]\d", text):
            raise InputError(f"{quoted(text)} is not a time")
        return now - parse_duration(ago[1] or "0") if ago else parse_time(text, locale)
    except InputError as error:
        examples = "6h or now-6h for six hours ago, 2026-01-31T14:05Z, '2026-01-31 14:05', or Unix seconds"
        raise InputError(f"{str(error).partition('; write')[0]}; write {examples}") from None


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if offset is None and name:
        raise InputError(
            f"the zone {name!r} means different things in different places; write an offset such as +01:00"
        )
    return None if offset is None else timezone(timedelta(seconds=offset))


def _parse_date(text: str, locale: Locale) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        numeric = _NUMERIC_DATE.match(text)
        day_first = locale.day_first if day_first_evidence(text) is None else day_first_evidence(text)
        if numeric and day_first is None and int(numeric[1]) != int(numeric[3]):
            raise InputError(f"{quoted(text)} could be day first or month first; say which with --date-order") from None
        # dateutil reads GMT+1 the POSIX way, as an hour behind; people mean ahead.
        plain = re.sub(r"(?:GMT|UTC)(?=[-+]\d)", "", text[:80])
        try:
            moment = dates.parse(plain, default=datetime(1, 1, 1), dayfirst=bool(numeric and day_first), tzinfos=_zone)
        except InputError:
            raise
        except (ValueError, ArithmeticError):
            raise InputError(
                f"{quoted(text)} is not a time; write Unix seconds, or like 2026-01-31T14:05:00Z"
            ) from None
    if moment.year < 1970:
        return -1.0
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=locale.zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(f"{quoted(text)} falls in a change of the clocks in {locale.zone}; write its offset")
    try:
        return moment.timestamp()
    except ValueError:
        raise InputError(f"{quoted(text)} has an impossible offset from UTC") from None
