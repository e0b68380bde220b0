"""What a reply of Prometheus, or of a relative, holds; or what its failure means."""

import json
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from queuesight.common.errors import RunError

# The status doesn't tell these apart: Thanos answers 422 for a store that is out, as Prometheus does for a wrong query.
_TOO_SLOW = re.compile(r"timed out|time-?out|deadline", re.IGNORECASE)
_TOO_MUCH = re.compile(r"too many (samples|points|chunks|series)|exceed|maxSamples|limit \d+ violated", re.IGNORECASE)
_WRONG = re.compile(
    r"parse|unparsed|unexpected token|unknown func|many-to-(many|one)|duplicate (time )?series|same labelset|matching",
    re.IGNORECASE,
)
# A warning that data is missing passes on the error of some store. Others are advice on the query.
_DATA_MISSING = re.compile(
    r"partial|incomplete|missing|truncat|unavailable|unreach|unhealthy|\bdown\b|fail|error|refused|connect|cancel|EOF"
    r"|timed out|time-?out|deadline|exceed|limit|store|remote.?read|receiv|fetch|block",
    re.IGNORECASE,
)
_ADVICE = re.compile(r"PromQL (info|warning)")
_HINTS = {401: "check the credentials", 403: "check the credentials", 404: "check the URL's path"}

T = TypeVar("T")


class Unavailable(RunError):
    """No usable answer. If it is `costly`, a shorter range may get one; if it is `lasting`, asking again won't."""

    def __init__(self, cause: str, message: str, *, costly: bool = False, lasting: bool = False) -> None:
        super().__init__(message)
        self.cause, self.costly, self.lasting = cause, costly, lasting


class BadQuery(Unavailable):
    """This query failed, though others may not."""


class Series(NamedTuple):
    labels: dict[str, str]
    samples: list[tuple[float, float]]
    native: bool = False  # one bound of a native histogram

    @property
    def is_total(self) -> bool:
        """It is an ordinary series, or the count of a native histogram."""
        return not self.native or self.labels["le"] == "inf"


class Reply(NamedTuple):
    address: str
    status: int
    body: bytearray
    secrets: Sequence[str]

    def scrubbed(self, text: object) -> str:
        """A proxy may echo the request."""
        text = str(text)
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return " ".join(text.split())[:300]


def open_reply(reply: Reply, harmless: Sequence[re.Pattern[str]], read: Callable[[Any], T]) -> tuple[T, list[str]]:
    """What `read` makes of the data, and the warnings that leave it whole."""
    try:
        # Only a call into Python lets other threads run while a fleet's long reply is parsed.
        document = json.loads(reply.body, object_hook=lambda fields: fields)
    except (ValueError, RecursionError):
        document = None
    error = document.get("error") if isinstance(document, dict) and document.get("status") == "error" else None
    if error or reply.status != 200:
        raise _failure(reply, error)
    try:
        if document.get("isPartial"):
            raise BadQuery("partial", "the reply is partial: a storage node didn't answer")
        warnings = [
            warning
            for warning in document.get("warnings") or ()
            if not any(pattern.search(warning) for pattern in (_ADVICE, *harmless))
        ]
        if missing := next(filter(_DATA_MISSING.search, warnings), None):
            remedy = "if that is harmless, add it to `ignore_warnings`"
            raise BadQuery("partial", f"the reply is partial: {reply.scrubbed(missing)}; {remedy}")
        return read(document["data"]), [reply.scrubbed(warning) for warning in warnings]
    except (AttributeError, KeyError, TypeError, ValueError):
        what = "a web page, perhaps to log in" if reply.body.lstrip()[:1] == b"<" else "not a whole Prometheus reply"
        raise Unavailable("reply", f"what {reply.address} sent is {what}") from None


def _failure(reply: Reply, error: object) -> Unavailable:
    status = reply.status
    answered = f"{reply.address} answered HTTP {status}"
    if status // 100 == 3:
        return Unavailable("http", f"{answered}; use the URL it redirects to")
    if status in _HINTS:
        return Unavailable("http", f"{answered}; {_HINTS[status]}")
    text = "" if reply.body.lstrip()[:1] == b"<" else reply.body[:100_000].decode(errors="replace").strip()
    reason = str(error or text)
    message = reply.scrubbed(error) if error else f"{answered}{': ' * bool(text)}{reply.scrubbed(text)}"
    if status == 429:
        return Unavailable("http", message)
    slow = status == 504 or (status != 400 and bool(_TOO_SLOW.search(reason)))
    much = not slow and (status == 413 or bool(_TOO_MUCH.search(reason)))
    wrong = status in (400, 414) or (status == 422 and bool(_WRONG.search(reason)))
    return BadQuery("query" if 400 <= status < 500 else "http", message, costly=slow or much, lasting=much or wrong)


def read_series(data: Any) -> list[Series]:
    results = [{"metric": {}, "value": data["result"]}] if data["resultType"] == "scalar" else data["result"]
    found = []
    for result in results:
        labels = {str(name): str(value) for name, value in result["metric"].items()}
        histograms = result.get("histograms") or ([result["histogram"]] if "histogram" in result else [])
        samples = result.get("values") or ([result["value"]] if "value" in result else [])
        if histograms:
            found += _as_classic(labels, histograms)
        if samples or not histograms:
            found.append(Series(labels, [(float(time), float(value)) for time, value in samples]))
    return found


def _as_classic(labels: dict[str, str], histograms: list[Any]) -> list[Series]:
    """Native histograms as a series for each bound, with its cumulative count."""
    by_bound: dict[float, list[tuple[float, float]]] = {}
    for time, histogram in histograms:
        counts, under = {math.inf: float(histogram["count"])}, 0.0
        for _, low, high, count in histogram.get("buckets") or ():
            counts.setdefault(float(low), under)
            counts[float(high)] = under = under + float(count)
        for bound, count in counts.items():
            by_bound.setdefault(bound, []).append((float(time), count))
    return [Series(labels | {"le": str(bound)}, samples, native=True) for bound, samples in by_bound.items()]
