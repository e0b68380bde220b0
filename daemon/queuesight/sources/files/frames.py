"""Data that a program holds in memory, as the records of a file. A pandas frame is known by what it can do."""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta
from typing import Any, Protocol, runtime_checkable

from queuesight.common.errors import InputError, quoted
from queuesight.sources.records import TIME


@runtime_checkable
class Frame(Protocol):
    @property
    def columns(self) -> Any: ...

    @property
    def index(self) -> Any: ...

    def itertuples(self, index: bool, name: None) -> Iterable[tuple[Any, ...]]: ...


def records_of(data: Frame | Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]) -> Iterator[object]:
    for row in _rows(data):
        if not isinstance(row, Mapping):
            raise InputError(f"expected mappings with a time and signals, not {quoted(row)}")
        yield {str(key): _plain(cell) for key, cell in row.items()}


def _rows(data: object) -> Iterable[object]:
    if isinstance(data, Frame):
        names = [str(name) for name in data.columns]
        timed = not {TIME, "timestamp"}.isdisjoint(name.strip().lower() for name in names)
        if not timed and data.index.name is None and data.index.dtype.kind != "M":
            raise InputError("the frame needs a column `time`, or an index of times")
        if len(set(names)) < len(names):
            raise InputError("the frame has two columns of one name")
        return (dict(zip([TIME] * (not timed) + names, row, strict=True)) for row in data.itertuples(not timed, None))
    if isinstance(data, Mapping):
        columns = [list(c) if isinstance(c, Iterable) and not isinstance(c, str) else [c] for c in data.values()]
        if len({len(column) for column in columns}) > 1:
            raise InputError("the columns differ in length")
        return (dict(zip(data, row, strict=True)) for row in zip(*columns, strict=True))
    if not isinstance(data, Iterable):
        raise InputError(f"expected a file, mappings or a frame, not {quoted(data)}")
    return data


def _plain(cell: object) -> object:
    """A frame has NaN, NaT or NA where a file has an empty cell."""
    if isinstance(cell, timedelta):
        return f"{cell.total_seconds():.9f} s"
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return None if math.isnan(cell) else int(cell) if isinstance(cell, numbers.Integral) else float(cell)
    return None if cell is None or str(cell) in ("NaT", "<NA>") else str(cell)
