"""The records of a CSV or JSON Lines file, however it was saved."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from queuesight.common.errors import InputError, quoted
from queuesight.sources.cells import Locale, day_first_evidence, decimal_evidence
from queuesight.sources.files.lines import TextFile
from queuesight.sources.records import TIME, Schema, parse_json, records_in

MAX_PREAMBLE = 50  # lines above the header
DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Table:
    file: TextFile
    schema: Schema

    @property
    def name(self) -> str:
        return self.file.name

    def records(self) -> Iterator[tuple[int, object]]:
        """Each record with its row number."""
        lines = self.file.lines()
        head = list(itertools.islice(lines, MAX_PREAMBLE))
        first = next((line.strip() for line in head if has_content(line)), None)
        if first is None:
            raise InputError(f"{self.name} is empty")
        if re.match(r"\{|\[\s*(\{|$)", first):
            yield from self._objects(itertools.chain(head, lines))
        else:
            yield from self._rows(head, lines)

    def locale(self) -> Locale:
        """One unmistakable number or date settles how all are read. With contrary signs, nothing is assumed."""
        marks, orders, commas = set(), set(), False
        for _, record in self.records():
            for heading, cell in record.items() if isinstance(record, dict) else ():
                if not isinstance(cell, str) or not (column := self._column(heading)):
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

    def _header(self, head: list[str]) -> tuple[int, str, list[str]]:
        """The first line with a time column and another. Titles and a `sep=` line may stand above it."""
        stated = [match[1] for line in head[:3] if (match := re.fullmatch(r'"?sep=(.)"?\s*', line, re.IGNORECASE))]
        for number, line in enumerate(head):
            for delimiter in stated or DELIMITERS:
                cells = [
                    cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                ]
                if sum(map(bool, cells)) > 1 and any(self._column(cell) == TIME for cell in cells):
                    return number, delimiter, cells
        raise InputError(
            f"{self.name}: found no header with a `time` column and a signal; the file starts {quoted(head[0].strip())}"
        )

    def _rows(self, head: list[str], rest: Iterator[str]) -> Iterator[tuple[int, object]]:
        start = 0
        try:
            start, delimiter, header = self._header(head)
            for i, heading in enumerate(header):
                if heading and heading in header[:i]:
                    raise InputError(f"{self.name}: row {start + 1}: there are two columns named {quoted(heading)}")
            needed = max(i for i, heading in enumerate(header) if heading) + 1
            names = [heading or f"(column {i + 1})" for i, heading in enumerate(header)]
            reader = csv.reader(itertools.chain(head[start + 1 :], rest), delimiter=delimiter, skipinitialspace=True)
            for cells in reader:
                number, cells = start + 1 + reader.line_num, [cell.strip() for cell in cells]
                if not any(cells) or _is_comment(cells) or cells == header:
                    continue
                if len(cells) < needed or any(cells[len(header) :]):
                    hint = "; a decimal comma needs quotes, or semicolons between cells" if len(cells) > needed else ""
                    raise InputError(f"{self.name}: row {number} has {len(cells)} cells, and the header {needed}{hint}")
                yield (
                    number,
                    {name: cell for name, heading, cell in zip(names, header, cells, strict=False) if heading or cell},
                )
        except csv.Error as error:
            raise InputError(f"{self.name}: after row {start + 1}: {error}; is a quote left open?") from None


def _is_comment(cells: list[str]) -> bool:
    """But for a spreadsheet's error values, such as #N/A."""
    return cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0])


def has_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith("#")
