"""Results to standard output; all else to standard error."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from queuesight.common.compiled import compilation
from queuesight.common.events import amount

if TYPE_CHECKING:
    from queuesight.capacity.what_if import Answer
    from queuesight.monitor.report import Report


def note(message: str) -> None:
    print(f"queuesight: {message}", file=sys.stderr)


def remark(_cause: str, message: str) -> None:
    note(message)


def expect_numerics() -> None:
    compilation.announce = note


def print_json(data: object) -> None:
    from pydantic_core import to_json

    print(to_json(data, inf_nan_mode="null", indent=2).decode())


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int = 1) -> None:
    """The columns after the first `text_columns` are numbers. Cells are never read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if i < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)
    print()


def escaped(text: str) -> str:
    """For Markdown."""
    return re.sub(r"([\\`*_\[\]<>|~&@])", r"\\\1", text)


def markdown_table(headings: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int = 1) -> str:
    rule = ["---" if i < text_columns else "---:" for i in range(len(headings))]
    return "\n".join(f"| {' | '.join(map(escaped, cells))} |" for cells in (headings, rule, *rows))


def room_in_words(answer: Answer | Report) -> str:
    interval = (
        "" if answer.headroom_low is None else f" ({answer.headroom_low:.3g} to {answer.headroom_high:.3g} at 95%)"
    )
    return f"{answer.headroom:.3g}× the load{interval}; {answer.bottleneck} gives first"


def breached(objectives: Mapping[str, float], values: Mapping[str, float]) -> list[str]:
    return [
        f"Objective BREACHED: {address} is {amount(address, values[address])}, and may be {amount(address, bound)}."
        for address, bound in objectives.items()
        if values.get(address, 0.0) > bound
    ]
