"""k6's `--out json` and `--out csv`. A point of `http_req_duration` is in milliseconds, and stamped at the end."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from queuesight.common.errors import InputError
from queuesight.sources.files.lines import TextFile, Warn
from queuesight.sources.files.logs.hits import (
    Hit,
    Row,
    csv_rows,
    header_of,
    number_of,
    read_each,
    stamp_of,
    text_rows,
)
from queuesight.sources.records import parse_json

METRIC = "http_req_duration"


def recognises(first: str) -> bool:
    as_json = first.startswith("{") and re.search(r'"type"\s*:\s*"(Metric|Point)"', first)
    return bool(as_json) or {"metric_name", "timestamp", "metric_value"} <= set(header_of(first)[0])


def hits(file: TextFile, first: str, warn: Warn) -> Iterator[Hit]:
    def hit(stamp: object, value: object, tags: Mapping[str, Any], *, exact: bool = False) -> Hit:
        time, has_fraction = stamp_of(stamp, file)
        names = tuple(str(tags[tag]) for tag in ("name", "url", "group") if tags.get(tag))
        status, expected = str(tags.get("status", "")), str(tags.get("expected_response", "")).lower()
        failed = expected == "false" if expected else bool(re.fullmatch(r"0|[45]\d\d", status))
        time -= 0.5 * (exact and not has_fraction)
        return Hit(time, names, number_of(value, METRIC) / 1000, failed, exact or has_fraction)

    def from_json(line: str) -> Hit | None:
        if METRIC not in line and line.rstrip().endswith("}"):
            return None
        point = parse_json(line)
        try:
            if (point["type"], point["metric"]) != ("Point", METRIC):
                return None
            return hit(point["data"]["time"], point["data"]["value"], point["data"].get("tags") or {}, exact=True)
        except (AttributeError, LookupError, TypeError):
            raise InputError("it is not a point as k6 writes them") from None

    def from_csv(row: Row) -> Hit | None:
        return hit(row["timestamp"], row["metric_value"], row) if row["metric_name"] == METRIC else None

    if first.startswith("{"):
        return read_each(file, text_rows(file), from_json, warn)
    return read_each(file, csv_rows(file), from_csv, warn)
