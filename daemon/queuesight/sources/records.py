"""From a record of named cells, be it a row of a file or an MQTT object, to a window or a request."""

import fnmatch
import json
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple
from urllib.parse import unquote

from queuesight.common.errors import InputError, quoted, unknown
from queuesight.common.window import Request, Window
from queuesight.model.network import SIGNALS, Network
from queuesight.sources.cells import Locale, parse_number, parse_time, unit_size
from queuesight.sources.settings import ReleaseSettings, Signal

TIME, ENTRY, LATENCY = "time", "entry", "latency"
_WITH_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]+)[)\]]")


class Column(NamedTuple):
    target: str  # an address, or one of the three names above
    scale: float = 1.0


def _folded(name: str) -> str:
    return " ".join(name.replace("\ufeff", "").removeprefix("'").casefold().split())


def path_of(name: str) -> str:
    """Of a URL, or of a label such as `GET /cart?id=7` or k6's group `::cart`."""
    target = re.sub(r"^([A-Z]{3,7} +(?=/|http)|::)?(\w+://[^/?#]*)?", "", name)
    return unquote(re.split(r"[?#]", target, maxsplit=1)[0]) or "/"


def _patterns(text: str) -> list[re.Pattern[str]]:
    """A route is written with wildcards, or as a regular expression."""
    patterns = [re.compile(fnmatch.translate(text.strip("/") or "/"))]
    with suppress(re.error):
        patterns.append(re.compile(text))
    return patterns


@dataclass(frozen=True)
class Schema:
    """All that a source knows of a service."""

    network: Network
    signals: Mapping[str, Signal]
    window: float
    each: tuple[str, ...] = ()
    objectives: Mapping[str, float] = field(default_factory=dict)
    routes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # patterns, by entry
    releases: Mapping[str, ReleaseSettings] = field(default_factory=dict)  # by processor

    @cached_property
    def entry_of(self) -> Callable[[tuple[str, ...]], str | None]:
        """The entry of a request with these labels or URLs: by its name, or else by the first of `routes` that fits."""
        entries = self.network.entries
        by_name = {_folded(name).strip("/"): name for name in entries} | {name: name for name in entries}
        patterns = [
            (pattern, entry) for entry, texts in self.routes.items() for text in texts for pattern in _patterns(text)
        ]

        @lru_cache(4096)
        def find(names: tuple[str, ...]) -> str | None:
            forms = [form for name in names for form in (name, path_of(name), path_of(name).strip("/"))]
            named = (by_name.get(form) or by_name.get(_folded(form)) for form in forms)
            fitting = (entry for pattern, entry in patterns for form in forms if pattern.fullmatch(form[:2000]))
            return next(filter(None, named), None) or next(fitting, None)

        return find

    @cached_property
    def percentiles(self) -> list[str]:
        """Those that the configuration names."""
        return self.network.percentiles_among({**self.signals, **self.objectives})

    @cached_property
    def columns(self) -> dict[str, Column]:
        columns = {name: Column(name) for name in (TIME, ENTRY, LATENCY, *self.network.addresses(*SIGNALS))}
        for address, signal in self.signals.items():
            if signal.column or not signal.query:  # the scale of a query is the query's alone
                columns[signal.column or address] = Column(address, signal.scale)
        return {"timestamp": Column(TIME)} | columns

    @cached_property
    def column(self) -> Callable[[str], Column | None]:
        """What a heading stands for. Case and spacing don't matter, and it may end in a unit: `web.latency (ms)`."""
        loose = {_folded(name): column for name, column in self.columns.items()}

        @lru_cache(4096)
        def find(heading: str) -> Column | None:
            column = self.columns.get(heading) or loose.get(_folded(heading))
            named = None if column or len(heading) > 500 else _WITH_UNIT.fullmatch(heading.strip())
            if named and (column := loose.get(_folded(named[1]))) and column.target != TIME:
                return Column(column.target, unit_size(named[2].strip(), column.target.rpartition(".")[2]))
            return column

        return find


def parse_json(text: str | bytes) -> Any:
    try:
        return json.loads(text, parse_int=lambda digits: int(digits) if len(digits) < 20 else float(digits))
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error.msg}, at character {error.pos + 1}") from None
    except (UnicodeError, RecursionError):
        raise InputError("not valid JSON: it is not text, or is nested too deeply") from None


def records_in(document: object, schema: Schema) -> list[object]:
    """A JSON document is one record or a list of them, each flat or as Telegraf writes it."""
    if isinstance(document, dict) and isinstance(document.get("metrics"), list):
        document = document["metrics"]
    return [_flattened(record, schema) for record in (document if isinstance(document, list) else [document])]


def _flattened(record: object, schema: Schema) -> object:
    """Telegraf's field `busy` of the metric `web` is `web.busy`. Of its tags, only `entry` says anything here."""
    if not isinstance(record, dict) or not isinstance(record.get("fields"), dict):
        return record
    tags = record["tags"] if isinstance(record.get("tags"), dict) else {}
    flat = {key: value for key, value in (tags | record).items() if key in (ENTRY, TIME, "timestamp")}
    for key, value in record["fields"].items():
        qualified = f"{record.get('name')}.{key}"
        flat[qualified if qualified in schema.columns and ENTRY not in flat | record["fields"] else key] = value
    return flat


def parse_record(
    record: object, schema: Schema, locale: Locale, warn: Callable[[str], None]
) -> Window | Request | None:
    """None for a request to an entry that the model lacks. Whatever is passed over is told to `warn`."""
    if not isinstance(record, dict):
        raise InputError(f"expected an object with a time, not {quoted(record)}")
    values: dict[str, float] = {}
    entry = None
    for heading, cell in record.items():
        try:
            column = schema.column(heading)
            if column is None:
                warn(heading)
            elif column.target in values:
                raise InputError(f"another column already gives {column.target}")
            elif column.target == TIME:
                values[TIME] = parse_time(cell, locale)
            elif column.target == ENTRY:
                entry = str(cell).strip()
            elif (number := parse_number(cell, column.target.rpartition(".")[2], locale, column.scale)) is not None:
                values[column.target] = number
        except InputError as error:
            raise InputError(f"column {quoted(heading)}: {error}") from None
    if TIME not in values:
        raise InputError("there is no `time`")
    time = values.pop(TIME)
    if entry is None:
        if values.pop(LATENCY, None) is not None:
            raise InputError("`latency` needs an `entry` beside it; a window names it ENTRY.latency")
        return Window(time, values)
    if not 0 <= values.get(LATENCY, math.nan) < 1e6:
        raise InputError("column 'latency': a request needs a latency of zero or more seconds")
    for address in values.keys() - {LATENCY}:
        warn(address)
    known = schema.entry_of((entry,))
    if known is None:
        warn(f"{ENTRY}={entry}")
    return None if known is None else Request(time, known, values[LATENCY])


def passed_over(name: str, schema: Schema) -> str:
    """The message for something that `parse_record` told to `warn`."""
    if name.startswith(f"{ENTRY}="):
        return "requests are skipped: " + unknown("entry", name.partition("=")[2], schema.network.entries)
    if schema.column(name):
        return f"column {quoted(name)} is skipped: a request has only a time, an entry and a latency"
    return "a column is skipped: " + unknown("address", name, [name for name in schema.columns if "." in name])
