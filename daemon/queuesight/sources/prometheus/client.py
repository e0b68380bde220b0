"""A client for the query API of Prometheus and its relatives."""

import asyncio
import base64
import json
import math
import re
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote, urlencode

import aiohttp

from queuesight.common.errors import InputError, RunError
from queuesight.sources.settings import PrometheusSettings

MAX_REPLY = 64 << 20  # bytes
MAX_URL = 4_000  # characters; a longer query is posted, since proxies refuse long URLs
CONNECTIONS = 8

T = TypeVar("T")


class Unavailable(RunError):
    """The server gave no usable answer. Asking again may help."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class BadQuery(Unavailable):
    """This query failed, though others may not. Only a `partial` or `http` failure is worth asking again."""


class Series(NamedTuple):
    labels: dict[str, str]
    samples: list[tuple[float, float]]
    native: bool = False  # one bound of a native histogram

    @property
    def is_total(self) -> bool:
        """It is an ordinary series, or the count of a native histogram."""
        return not self.native or self.labels["le"] == "inf"


@dataclass(frozen=True)
class Client:
    settings: PrometheusSettings
    session: aiohttp.ClientSession
    turns: asyncio.Semaphore  # so that waiting for a connection doesn't count toward the timeout
    parsing: asyncio.Lock  # several threads at it would finish no sooner, and keep the GIL from the event loop

    async def query(self, expression: str, time: float | None = None) -> list[Series]:
        moment = {} if time is None else {"time": f"{time:.3f}"}
        return await self._ask("query", {"query": expression} | moment, _series)

    async def values(self, expression: str) -> list[tuple[dict[str, str], float]]:
        """The labels and the present value of each series that has a finite one."""
        found = []
        for series in await self.query(expression):
            if series.is_total and series.samples and math.isfinite(value := series.samples[0][1]):
                labels = {name: text for name, text in series.labels.items() if not (series.native and name == "le")}
                found.append((labels, value))
        return found

    async def metric_names(self, start: float, end: float) -> list[str]:
        times = {"start": f"{start:.0f}", "end": f"{end:.0f}"}
        return await self._ask("label/__name__/values", times, lambda names: [str(name) for name in names or ()])

    async def query_range(self, expression: str, start: float, end: float, step: float) -> list[Series]:
        # The server truncates the step to milliseconds, so each time is given a little over.
        times = {"start": f"{start:.3f}", "end": f"{end + 0.001:.3f}", "step": f"{step + 0.0001:.4f}"}
        return await self._ask("query_range", {"query": expression} | times, _series)

    def _headers(self) -> dict[str, str]:
        headers = {name: value.get_secret_value() for name, value in self.settings.headers.items()}
        if token := self.settings.secret("token"):
            headers["Authorization"] = f"Bearer {token}"
        elif credentials := self.settings.credentials():
            headers["Authorization"] = "Basic " + base64.b64encode(":".join(credentials).encode()).decode()
        if not all(value.isprintable() for value in headers.values()):
            raise InputError("the token or a header holds a line break or a control character")
        return headers

    def _secrets(self, headers: Mapping[str, str]) -> list[str]:
        """Every part of what was sent that may be one, longest first."""
        sent = [*headers.values(), self.settings.parts.query, *(self.settings.credentials() or ())[1:]]
        parts = {
            part for text in sent for form in (text, unquote(text)) for part in (form, *re.split(r"[\s;,&=]+", form))
        }
        return sorted((part for part in parts if len(part) > 3), key=len, reverse=True)

    async def _ask(self, route: str, parameters: dict[str, str], read: Callable[[Any], T]) -> T:
        address = self.settings.address
        try:
            headers = self._headers()
            secrets = self._secrets(headers)
        except InputError as error:
            raise Unavailable("credentials", str(error)) from None
        url = f"{address}/api/v1/{route}" + (f"?{self.settings.parts.query}" if self.settings.parts.query else "")
        long = len(urlencode(parameters)) > MAX_URL
        sent: dict[str, Any] = {"data" if long else "params": parameters}
        try:
            # A redirect would take the custom headers to another host.
            async with (
                self.turns,
                self.session.request(
                    "POST" if long else "GET", url, headers=headers, allow_redirects=False, **sent
                ) as reply,
            ):
                body = bytearray()
                async for chunk in reply.content.iter_chunked(1 << 16):
                    body += chunk
                    if len(body) > MAX_REPLY:
                        raise BadQuery(
                            "too_large", f"the reply passes the limit of {MAX_REPLY >> 20} MB; aggregate with sum()"
                        )
        except TimeoutError:
            raise Unavailable("timeout", f"{address} didn't answer within {self.settings.timeout:g} s") from None
        except aiohttp.ClientConnectorError as error:
            reason = getattr(error, "certificate_error", None) or error.os_error
            raise Unavailable("connection", f"can't connect to {address}: {reason}") from None
        except aiohttp.ClientError as error:  # its text may quote the URL or the reply
            raise Unavailable("connection", f"{address} broke off its reply ({type(error).__name__})") from None
        async with self.parsing:
            return await asyncio.to_thread(_parse, address, reply.status, body, secrets, read)


def _parse(address: str, status: int, body: bytearray, secrets: list[str], read: Callable[[Any], T]) -> T:
    def scrubbed(text: object) -> str:
        """A proxy may echo the request."""
        text = str(text)
        for secret in secrets:
            text = text.replace(secret, "***")
        return text[:300]

    try:
        reply = json.loads(body)
    except (ValueError, RecursionError):
        reply = None
    if isinstance(reply, dict) and reply.get("status") == "error" and status not in (401, 403, 404, 429):
        raise BadQuery("query" if status in (400, 422) else "http", scrubbed(reply.get("error")))
    if status != 200:
        hint = {401: "; check the credentials", 403: "; check the credentials", 404: "; check the URL's path"}.get(
            status, ""
        )
        raise Unavailable(
            "http", f"{address} answered HTTP {status}{'; use the URL it redirects to' if status // 100 == 3 else hint}"
        )
    try:
        # Prometheus also puts advice on a query among its warnings. Any other means that data is missing.
        if warnings := [warning for warning in reply.get("warnings") or () if not warning.startswith("PromQL ")]:
            raise BadQuery("partial", f"the reply is partial: {scrubbed(warnings[0])}")
        return read(reply["data"])
    except (AttributeError, KeyError, TypeError, ValueError):
        what = "a web page, perhaps to log in" if body.lstrip()[:1] == b"<" else "not a whole Prometheus reply"
        raise Unavailable("reply", f"what {address} sent is {what}") from None


def _series(data: Any) -> list[Series]:
    results = [{"metric": {}, "value": data["result"]}] if data["resultType"] == "scalar" else data["result"]
    found = []
    for result in results:
        labels = {str(name): str(value) for name, value in result["metric"].items()}
        histograms = result.get("histograms") or ([result["histogram"]] if "histogram" in result else [])
        samples = result.get("values") or ([result["value"]] if "value" in result else [])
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


@asynccontextmanager
async def connect(settings: PrometheusSettings) -> AsyncIterator[Client]:
    connector = aiohttp.TCPConnector(ssl=settings.tls() if settings.parts.scheme == "https" else True)
    async with aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(settings.timeout)) as session:
        yield Client(settings, session, asyncio.Semaphore(CONNECTIONS), asyncio.Lock())
