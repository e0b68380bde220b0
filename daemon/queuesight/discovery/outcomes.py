"""Which of a service's requests have failed, by the labels that give their status."""

import re
from dataclasses import replace

from queuesight.discovery.scope import Scope
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.labels import STATUS
from queuesight.sources.prometheus.promql import Selector, aggregate

# The server's fault, or shed load. A client's mistake, such as 404 or NotFound, is work like any other.
_GRPC = "unknown|deadline_?exceeded|resource_?exhausted|unimplemented|internal|unavailable|data_?loss"
_GRPC_NUMBERS = "2|4|8|1[2-5]"
_HTTP = "5..|429"
_IN_WORDS = f"(?i)(5..|429)( .*)?|(statuscode.)?({_GRPC})|(status_code_|server_)?error|fail(ed|ure)"


async def with_outcomes(client: Client, scope: Scope) -> Scope:
    """The status is a label of the durations, or else of a counter beside them."""
    convention, labels = scope.family.convention, scope.family.spelled(STATUS)
    others = [Selector(convention.outcomes, convention.always).where(*scope.matchers)] * bool(convention.outcomes)
    for selector in (None, *others):
        series = selector or scope.family.count(*scope.matchers)
        seen: dict[str, set[str]] = {}
        for found, _ in await client.values(aggregate("group", labels, series)):
            for label, value in found.items():
                seen.setdefault(label, set()).add(value)
        if seen:
            failures = tuple((label, _pattern(label, seen[label])) for label in labels if label in seen)
            return replace(scope, failures=failures, outcomes=selector.metric if selector else "")
    return scope


def _pattern(label: str, values: set[str]) -> str:
    if "grpc" in label:
        return f"(?i)(statuscode.)?({_GRPC})|{_GRPC_NUMBERS}"
    if label.endswith("class"):
        return "5.*"
    return _HTTP if all(re.fullmatch(r"\d(..)?", value) for value in values) else _IN_WORDS
