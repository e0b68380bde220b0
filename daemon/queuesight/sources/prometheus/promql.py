"""Writing PromQL, and finding the selectors in a query that somebody else wrote."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

_STRING = r""" "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | `[^`]*` """
_TOKEN = re.compile(
    rf"""{_STRING} | \#.* | \[[^\]]*\] | [\d.][\w.]*
    | (?:by|without|on|ignoring|group_left|group_right) \s* \([^)]*\)
    | (?P<metric>[a-zA-Z_:][\w:]*) (?P<call>\s*(?=\(|by\b|without\b))?
      (?: \s* \{{ (?P<matchers>(?:{_STRING}|[^}}"'`])*) \}} )?
    | \{{ \s* (?:__name__\s*=\s*)? "(?P<quoted>[^"\\]+)" \s* (?:, (?P<others>(?:{_STRING}|[^}}"'`])*) )? \}}""",
    re.VERBOSE,
)
_PLAIN = re.compile(r"[a-zA-Z_:][\w:]*", re.ASCII)  # Prometheus 3 allows any other name too, in quotes
_KEYWORDS = {"and", "or", "unless", "bool", "offset", "atan2", "group_left", "group_right", "inf", "nan"}
_RANGE_AND_CLOSE = re.compile(r"\s*\[[^\]]*\](\s*offset\s+[\w$]+)?\s*\)")
_RATE = re.compile(r"\b(i?rate|increase)\s*\(\s*$")


class Selector(NamedTuple):
    metric: str
    matchers: tuple[str, ...] = ()

    def __str__(self) -> str:
        if not is_plain(self.metric):
            return f"{{{','.join([f'__name__={literal(self.metric)}', *self.matchers])}}}"
        return f"{self.metric}{{{','.join(self.matchers)}}}" if self.matchers else self.metric

    def where(self, *matchers: str) -> "Selector":
        return Selector(self.metric, (*self.matchers, *filter(None, matchers)))


def literal(text: str) -> str:
    """`text` as a PromQL string."""
    return json.dumps(text, ensure_ascii=False)


def is_plain(name: str) -> bool:
    return bool(_PLAIN.fullmatch(name))


def label_name(name: str) -> str:
    return name if is_plain(name) else literal(name)


def escaped(text: str) -> str:
    """`text` as a regular expression that matches only itself."""
    return "".join(f"\\{character}" if character in r"\.+*?()|[]{}^$" else character for character in text)


def equal(labels: Mapping[str, str]) -> list[str]:
    return [f"{label_name(name)}={literal(value)}" for name, value in labels.items() if name != "__name__"]


def narrowing(labels: Mapping[str, str]) -> list[str]:
    """Matchers for a series that every store understands. They may pass a few others too."""
    return equal({name: value for name, value in labels.items() if is_plain(name)})


def among(label: str, values: Iterable[str], *, negated: bool = False) -> str:
    """A matcher for these values, or for all others. With no values, none is needed to leave them out."""
    label, distinct = label_name(label), sorted(set(values))
    if len(distinct) == 1:
        return f"{label}{'!=' if negated else '='}{literal(distinct[0])}"
    if negated and not distinct:
        return ""
    return f"{label}{'!~' if negated else '=~'}{literal('|'.join(map(escaped, distinct)))}"


def aggregate(operator: str, by: Iterable[str], inner: object) -> str:
    labels = ", ".join(map(label_name, dict.fromkeys(by)))
    return f"{operator} by ({labels}) ({inner})" if labels else f"{operator}({inner})"


def relabelled(inner: object, label: str, source: str, pattern: str = "(.*)") -> str:
    """`inner`, with `label` taken from the first group of `pattern` in `source`."""
    if (label, pattern) == (source, "(.*)"):
        return str(inner)
    return f'label_replace({inner}, "{label}", "$1", "{source}", {literal(pattern)})'


def _selectors(query: str) -> Iterator[tuple[re.Match[str], Selector]]:
    for token in _TOKEN.finditer(query):
        if token["metric"] and token["call"] is None and token["metric"].lower() not in _KEYWORDS:
            yield token, Selector(token["metric"]).where((token["matchers"] or "").strip().rstrip(","))
        elif token["quoted"]:
            yield token, Selector(token["quoted"]).where((token["others"] or "").strip().rstrip(","))


def selectors_in(query: str) -> dict[Selector, bool]:
    """Each selector that names a metric, and whether the query takes its rate."""
    found: dict[Selector, bool] = {}
    for token, selector in _selectors(query):
        found[selector] = found.get(selector, False) or bool(_RATE.search(query[: token.start()]))
    return found


def reads_series(query: str) -> bool:
    return "{" in query or any(_selectors(query))


def restricted(query: str, matchers: Mapping[Selector, str], conditions: Mapping[Selector, str]) -> str:
    """`query`, with a further matcher in some selectors, and a condition such as `and on (pod) …` after others."""
    for token, selector in reversed(list(_selectors(query))):
        start, end = token.span()
        if selector in matchers:
            query = f"{query[:start]}{selector.where(matchers[selector])}{query[end:]}"
        elif selector in conditions:
            function, close = re.search(r"\w+\s*\([^()]*$", query[:start]), _RANGE_AND_CLOSE.match(query, end)
            if function and close:  # a range can't be filtered, but its function can
                start, end = function.start(), close.end()
            query = f"{query[:start]}({query[start:end]} {conditions[selector]}){query[end:]}"
    return query
