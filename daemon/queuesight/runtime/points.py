"""What the charts need of a report. Points are kept as bare numbers, and stored many at a time."""

import base64
import json
import math
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from pydantic_core import to_json

from queuesight.monitor.report import Report


class Point(NamedTuple):
    time: float
    recalibrated: bool
    parameters: tuple[str, ...]
    signals: tuple[str, ...]
    numbers: str  # in base64: four for each parameter, two for each signal, and headroom; NaN for none


@lru_cache(1024)
def _shared(names: tuple[str, ...]) -> tuple[str, ...]:
    return names


def point_of(report: Report) -> Point:
    numbers = [n for p in report.parameters.values() for n in (p.value, p.low, p.high, p.baseline or math.nan)]
    numbers += [n for a, value in report.measured.items() for n in (value, report.predicted.get(a, math.nan))]
    numbers.append(math.nan if report.headroom is None else report.headroom)
    names = _shared(tuple(report.parameters)), _shared(tuple(report.measured))
    return Point(report.time, report.recalibrated, *names, base64.b64encode(array("f", numbers)).decode())


def pack(points: Sequence[Point]) -> bytes:
    return zlib.compress(to_json(points), 1)


def unpack(stored: Iterable[bytes], later: Iterable[Point]) -> Iterator[dict[str, Any]]:
    """As the API gives them, which is how version 1 stored each."""
    for data in stored:
        if data.startswith(b"{"):
            yield json.loads(data)
        else:
            yield from (_plain(Point(*row)) for row in json.loads(zlib.decompress(data)))
    yield from map(_plain, later)


def _plain(point: Point) -> dict[str, Any]:
    numbers = iter(array("f", base64.b64decode(point.numbers)))

    def take(count: int) -> list[float | None]:
        return [float(f"{n:.5g}") if math.isfinite(n := next(numbers)) else None for _ in range(count)]

    return {
        "time": point.time,
        "parameters": {address: take(4) for address in point.parameters},
        "signals": {address: take(2) for address in point.signals},
        "headroom": take(1)[0],
        "recalibrated": point.recalibrated,
    }
