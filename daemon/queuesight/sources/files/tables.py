"""The records of a CSV or JSON Lines file, however it was saved."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from queuesight.common.errors import InputError, quoted
from queuesight.sources.cells import Locale, day_first_evidence, decimal_evidence
from queuesight.sources.files.lines import TextFile, Warn
from queuesight.sources.records import ENTRY, TIME, Schema, parse_json, records_in

MAX_PREAMBLE = 50  # lines above the header
DELIMITERS = ",;\t|"
_TOTALS = re.compile(r"(grand |sub)?totals?|sum(me)?|gesamt|average|avg|mean|median|m(in|ax)(imum)?", re.IGNORECASE)
_NO_UNIT = re.compile(r"[-–#1n]?|count|number|ratio|fraction|share|(pod|replica|user|thread|worker)s?", re.IGNORECASE)


def ignore(_: str) -> None:
    pass


@dataclass(frozen=True)
class Table:
    file: TextFile
    schema: Schema
    warn: Warn = ignore

    @property
    def name(self) -> str:
        return self.file.name

    def records(self) -> Iterator[tuple[int, object]]:
        """Each record with its row number."""
        lines, head = self.file.lines(), []
        for line in itertools.islice(lines, MAX_PREAMBLE):
            head.append(line)
            if has_content(line):
                is_json = re.match(r"\{|\[\s*(\{|$)", line.strip())
                yield from (self._objects if is_json else self._rows)(itertools.chain(head, lines))
                return
        raise InputError(f"{self.name} is empty")

    def locale(self) -> Locale:
        """One unmistakable number or date settles how all are read. With contrary signs, nothing is assumed."""
        marks, orders, commas, target_of = set(), set(), False, lru_cache(4096)(self._column)
        for _, record in replace(self, warn=ignore).records():
            for heading, cell in record.items() if isinstance(record, dict) else ():
                if not isinstance(cell, str) or not (column := target_of(heading)):
                    continue
                if column == TIME and not cell.replace(".", "", 1).replace(",", "", 1).isdigit():
                    orders.add(day_first_evidence(cell))
                elif column != TIME and ("," in cell or "." not in marks):
                    marks.add(decimal_evidence(cell))
                    commas |= "," in cell
        marks, orders = marks - {None}, orders - {None}
        decimal = marks.pop() if len(marks) == 1 else None if commas else "."
        day_first = orders.pop() if len(orders) == 1 else None
        given = self.file.options
        return Locale(given.decimal or decimal, day_first if given.day_first is None else given.day_first, given.zone)

    def _column(self, heading: str) -> str | None:
        try:
            column = self.schema.column(heading)
        except InputError as error:
            raise InputError(f"{self.name}: column {quoted(heading)}: {error}") from None
        return column and column.target

    def _objects(self, lines: Iterator[str]) -> Iterator[tuple[int, object]]:
        for number, line in enumerate(lines, 1):
            if has_content(line):
                try:
                    parsed = parse_json(line)
                except InputError as error:
                    raise InputError(
                        f"{self.name}: row {number}: {error}; each line must be one whole object"
                    ) from None
                yield from ((number, record) for record in records_in(parsed, self.schema))

    def _header(self, lines: Iterator[str]) -> tuple[int, str, list[str]]:
        """The first line with a time column and another. Titles and a `sep=` line may stand above it."""
        delimiters, first = DELIMITERS, None
        for number, line in enumerate(itertools.islice(lines, MAX_PREAMBLE)):
            first = line if first is None else first
            if number < 3 and (stated := re.fullmatch(r'"?sep=(.)"?\s*', line, re.IGNORECASE)):
                delimiters = stated[1]
            for delimiter in delimiters:
                cells = [
                    cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                ]
                if sum(map(bool, cells)) > 1 and any(self._column(cell) == TIME for cell in cells):
                    return number, delimiter, cells
        begins = quoted((first or "").strip())
        raise InputError(f"{self.name}: found no header with a `time` column and a signal; the file starts {begins}")

    def _rows(self, lines: Iterator[str]) -> Iterator[tuple[int, object]]:
        start = 0
        try:
            start, delimiter, header = self._header(lines)
            for i, heading in enumerate(header):
                if heading and heading in header[:i]:
                    raise InputError(f"{self.name}: row {start + 1}: there are two columns named {quoted(heading)}")
            needed = max(i for i, heading in enumerate(header) if heading) + 1
            names, is_first = [heading or f"(column {i + 1})" for i, heading in enumerate(header)], True
            time = next(i for i, heading in enumerate(header) if self._column(heading) == TIME)
            for cells in (reader := csv.reader(lines, delimiter=delimiter, skipinitialspace=True)):
                number, cells = start + 1 + reader.line_num, [cell.strip() for cell in cells]
                if not any(cells) or _is_comment(cells) or cells == header:
                    continue
                label = "".join(cells[time : time + 1]) or next(filter(None, cells))
                if _TOTALS.fullmatch(label.rstrip(":")):
                    self.warn(f"{self.name}: row {number} is skipped, as it holds totals")
                    continue
                if is_first and _holds_units(cells):
                    self.warn(f"{self.name}: row {number} is read as the units of the columns")
                    names, is_first = list(map(self._with_unit, names, cells + [""] * len(names))), False
                    continue
                if len(cells) < needed or any(cells[len(header) :]):
                    hint = "; a decimal comma needs quotes, or semicolons between cells" if len(cells) > needed else ""
                    raise InputError(f"{self.name}: row {number} has {len(cells)} cells, and the header {needed}{hint}")
                is_first, row = False, zip(names, header, cells, strict=False)
                yield number, {name: cell for name, heading, cell in row if heading or cell}
        except csv.Error as error:
            raise InputError(f"{self.name}: after row {start + 1}: {error}; is a quote left open?") from None

    def _with_unit(self, heading: str, cell: str) -> str:
        unit, column = cell.strip("()[] "), self._column(heading)
        if column == TIME and re.fullmatch(r"(?!GMT$)[A-Z]{1,3}T|\w+/\w+|(UTC|GMT) *[-+].*", unit):
            self.warn(f"{self.name}: the zone {quoted(unit)} is not applied; give it with --timezone")
        is_plain = column in (None, TIME, ENTRY) or _NO_UNIT.fullmatch(unit) or heading.endswith((")", "]"))
        return heading if is_plain else f"{heading} ({unit})"


def _holds_units(cells: list[str]) -> bool:
    """A row of data has digits, in its time at least. The only ones here are those of `1` and `1/s`."""
    with_digits = [cell.strip("()[]") for cell in cells if re.search(r"\d", cell)]
    return all(re.fullmatch(r"1(/\D+)?", cell) for cell in with_digits)


def _is_comment(cells: list[str]) -> bool:
    """But for a spreadsheet's error values, such as #N/A."""
    return cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0])


def has_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith("#")
