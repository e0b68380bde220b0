"""Access logs of nginx and Apache: the common or combined format, with a request time added, or nginx's as JSON.

nginx's `$request_time` has three decimals, and its line is stamped at the end of the request. Apache's `%D` is a whole
number of microseconds, and its `%t` is the start.
"""

import itertools
import re
import statistics
from collections.abc import Iterator
from datetime import datetime
from functools import lru_cache

from queuesight.common.errors import InputError, quoted
from queuesight.sources.files.lines import TextFile, Warn
from queuesight.sources.files.logs.hits import Hit, number_of, read_each, stamp_of, text_rows
from queuesight.sources.records import parse_json

FAILED = {429, *range(499, 1000)}  # shed load, nginx's status for a client that gave up, and the server's errors
FEWEST_MICROSECONDS = 500  # a typical time below this may as well be in milliseconds
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_LINE = re.compile(rf"[^\[]*\[(?P<time>[^\]]+)\] +(?P<request>{_QUOTED}) +(?P<status>\d{{3}}) +\S+(?P<rest>.*)")
_TOKEN = re.compile(rf"(?:(?P<key>\w+)[=:])?(?P<value>{_QUOTED}|\S+)")
_CLF_TIME = re.compile(r"(\d\d)/([A-Z][a-z]{2})/(\d{4}):(\d\d:\d\d:\d\d(?:\.\d+)?) ([-+]\d{4})")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_KEYS = ("rt", "request_time", "req_time", "duration", "response_time")
_NO_TIME = "it has no request time; end nginx's log_format with $request_time, or Apache's LogFormat with %D"


def recognises(first: str) -> bool:
    return bool(_LINE.match(first)) or (first.startswith("{") and '"request_time"' in first)


def hits(file: TextFile, first: str, warn: Warn) -> Iterator[Hit]:
    if first.startswith("{"):
        return read_each(file, text_rows(file), lambda line: _from_json(line, file), warn)
    unit = _unit_of_whole_numbers(file, warn)

    def read(line: str) -> Hit:
        match = _LINE.match(line)
        if match is None:
            raise InputError(f"{quoted(line.strip())} is not in the common log format")
        (time, exact), (duration, ended) = _stamp(match["time"], file), _timing(match["rest"])
        if not duration:
            raise InputError(_NO_TIME)
        latency = float(duration) * (1 if "." in duration else unit)
        time = ended or time + latency * ("." not in duration)
        return Hit(
            time, _target(match["request"].strip('"')), latency, int(match["status"]) in FAILED, exact or bool(ended)
        )

    return read_each(file, text_rows(file), read, warn)


def _from_json(line: str, file: TextFile) -> Hit:
    record = parse_json(line)
    if not isinstance(record, dict):
        raise InputError(f"expected an object, not {quoted(record)}")

    def first_of(*keys: str) -> str:
        return next((str(record[key]) for key in keys if record.get(key) not in (None, "")), "")

    time, exact = _stamp(first_of("msec", "time_iso8601", "time_local", "time", "timestamp", "@timestamp"), file)
    target, status = _target(first_of("request_uri", "request", "uri", "path")), first_of("status")
    latency = number_of(first_of("request_time"), "`request_time`")
    return Hit(time, target, latency, status.isdecimal() and int(status[:4]) in FAILED, exact)


def _target(request: str) -> tuple[str, ...]:
    return tuple(request.split()[:2][-1:])


@lru_cache(64)
def _stamp(text: str, file: TextFile) -> tuple[float, bool]:
    match = _CLF_TIME.fullmatch(text)
    if match and match[2] in _MONTHS:  # strptime would read the month in this machine's language
        day, month, year, clock, offset = match.groups()
        try:
            text = datetime.fromisoformat(f"{year}-{_MONTHS.index(month) + 1:02}-{day}T{clock}{offset}").isoformat()
        except ValueError:
            raise InputError(f"{quoted(text)} is not a time") from None
    return stamp_of(text, file)


def _timing(rest: str) -> tuple[str, float | None]:
    """The request time as it is written, and nginx's `$msec`, among what follows the size of the reply."""
    tokens = [(token["key"], token["value"].strip('"*')) for token in _TOKEN.finditer(rest)]
    numbers = [(key, value) for key, value in tokens if re.fullmatch(r"(\d+/)?\d{1,12}(\.\d{3})?", value)]
    ended = next((float(value) for _, value in numbers if re.fullmatch(r"\d{10}\.\d{3}", value)), None)
    named = [value for key, value in numbers if key in _KEYS]
    bare = [value for key, value in numbers if key is None and not re.fullmatch(r"\d{10}\.\d{3}", value)]
    # A later fraction is an upstream's time, and an earlier whole number a size.
    candidates = [*named, *(value for value in bare if "." in value), *reversed(bare), ""]
    return candidates[0].rpartition("/")[2], ended


def _unit_of_whole_numbers(file: TextFile, warn: Warn) -> float:
    matches = (_LINE.match(line) for _, line in itertools.islice(text_rows(file), 1000))
    whole = [int(text) for match in matches if match and (text := _timing(match["rest"])[0]).isdecimal()]
    if file.options.time_unit or not whole:
        return file.options.time_unit or 1e-6
    typical = statistics.median_low(whole)
    if typical < FEWEST_MICROSECONDS:
        raise InputError(f"{file.name}: a typical request time is {typical}, in some unit; say which with --time-unit")
    warn(f"{file.name}: a line's last number is read as its time in microseconds, typically {typical / 1000:g} ms")
    return 1e-6
