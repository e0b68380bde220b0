"""What the readers of request logs share."""

import csv
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from queuesight.common.errors import InputError, quoted
from queuesight.sources.cells import Locale, parse_time
from queuesight.sources.files.lines import TextFile, Warn
from queuesight.sources.files.tables import DELIMITERS, has_content

Row = dict[str, str]  # by lower-case heading
_Raw = TypeVar("_Raw")
_Read = TypeVar("_Read")


class Hit(NamedTuple):
    """One request of a log."""

    time: float  # of completion
    names: tuple[str, ...]  # its label and its URL, the more telling first
    latency: float
    failed: bool
    exact: bool = True  # or its time was rounded
    thread: str = ""  # of the load generator
    transaction: bool = False  # it sums up that thread's last requests


def stamp_of(cell: object, file: TextFile) -> tuple[float, bool]:
    """A time, and whether it is exact. Tools cut off the fraction, so a whole second stands for its middle."""
    text = str(cell).strip()
    time = float(text) if text.isdecimal() and len(text) == 10 else parse_time(text, _locale(file))
    exact = "." in text or (text.isdecimal() and len(text) > 10) or time % 1 != 0
    return time + 0.5 * (not exact), exact


def number_of(cell: object, what: str) -> float:
    try:
        number = float(str(cell))
    except ValueError:
        number = math.nan
    if not 0 <= number < 1e12:
        raise InputError(f"{what} is {quoted(cell)}, and not a number of zero or more")
    return number


def header_of(line: str) -> tuple[list[str], str]:
    """The headings in lower case, and the delimiter."""
    delimiter = max(DELIMITERS, key=line.count)
    return [cell.strip().lower() for cell in next(csv.reader([line[:10_000]], delimiter=delimiter), [])], delimiter


def csv_rows(file: TextFile, headings: Sequence[str] = ()) -> Iterator[tuple[int, Row]]:
    """`headings` are for a file that has none. A row with too few or too many cells comes as an empty one."""
    lines = enumerate(file.lines(), 1)
    start, first = next((number, line) for number, line in lines if has_content(line) and "sep=" not in line[:5])
    header, delimiter = header_of(first)
    rest = itertools.chain([first] * bool(headings), (line for _, line in lines))
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            # Logs of several runs are often joined, or appended to.
            if any(cell.strip() for cell in cells) and (headings or cells[0].strip().lower() != header[0]):
                whole = len(cells) >= len(header) and not any(cells[len(header) :])
                row = dict(zip(headings or header, map(str.strip, cells), strict=False)) if whole else {}
                yield start + reader.line_num - bool(headings), row
    except csv.Error as error:
        raise InputError(f"{file.name}: after row {start + reader.line_num}: {error}; is a quote left open?") from None


def read_each(
    file: TextFile, rows: Iterable[tuple[int, _Raw]], read: Callable[[_Raw], _Read | None], warn: Warn
) -> Iterator[_Read]:
    """Only the last row may be unreadable, as a tool that is still running, or was killed, leaves it."""
    trouble, count = None, 0
    for number, row in rows:
        if trouble:
            raise InputError(trouble)
        try:
            if not row:
                raise InputError("it hasn't as many cells as the header")
            found, count = read(row), count + 1
        except InputError as error:
            trouble = f"{file.name}: row {number}: {error}"
        else:
            yield from [] if found is None else [found]
    if trouble and not count:
        raise InputError(trouble)
    if trouble:
        warn(f"{trouble}; it is the last row, and is skipped")


def text_rows(file: TextFile) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in enumerate(file.lines(), 1) if has_content(line))


def _locale(file: TextFile) -> Locale:
    return Locale(day_first=file.options.day_first, zone=file.options.zone)
