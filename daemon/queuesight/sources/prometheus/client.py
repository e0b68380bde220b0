"""A client for the query API of Prometheus and its relatives."""

import asyncio
import base64
import ipaddress
import math
import re
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, nullcontext, suppress
from contextvars import ContextVar
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import unquote, urlencode
from urllib.request import getproxies, proxy_bypass

import aiohttp

from queuesight.common.errors import InputError
from queuesight.sources.prometheus.replies import BadQuery, Reply, Series, Unavailable, open_reply, read_series
from queuesight.sources.settings import PrometheusSettings
from queuesight.sources.sink import backoff

MAX_REPLY = 64 << 20  # bytes
MAX_URL = 4_000  # characters; a longer query is posted, since proxies refuse long URLs
CONNECTIONS, SHARE = 16, 4  # queries at a time: in all, and of one service among several, whose queries may hang
REFUSALS = 8  # in a row for being too busy, before a query fails
MAX_PAUSE = 600.0  # seconds

T = TypeVar("T")
Remark = Callable[[str, str], object]  # is told the cause and message of trouble that spoils no answer
_share = ContextVar[asyncio.Semaphore | None]("share", default=None)


def take_a_share() -> None:
    """The tasks that are started from here on have only a few queries under way, all together."""
    _share.set(asyncio.Semaphore(SHARE))


class Client:
    def __init__(self, settings: PrometheusSettings, session: aiohttp.ClientSession, remark: Remark) -> None:
        self.settings, self._session, self._remark = settings, session, remark
        self._turns = asyncio.Semaphore(CONNECTIONS)  # so that waiting for a connection is no part of the timeout
        self._parsing = asyncio.Lock()  # several threads would finish no sooner, and keep the GIL from the event loop
        self.answered: dict[str, float] = {}  # by service whose last queries worked: when
        self._paused_until = 0.0
        self._refusals = 0
        self._is_victoria = False
        self._proxy = _proxy_for(settings)
        self._warnings: set[str] = set()

    async def query(self, expression: str, at: float | None = None) -> list[Series]:
        moment = {} if at is None else {"time": f"{at:.3f}"}
        return await self._ask("query", {"query": expression} | moment, read_series)

    async def values(self, expression: str) -> list[tuple[dict[str, str], float]]:
        """The labels and the present value of each series that has a finite one."""
        return await self._ask("query", {"query": expression}, _read_values)

    async def metric_names(self, start: float, end: float) -> list[str]:
        times = {"start": f"{start:.0f}", "end": f"{end:.0f}"}
        return await self._ask("label/__name__/values", times, lambda names: [str(name) for name in names or ()])

    async def query_range(self, expression: str, start: float, end: float, step: float) -> list[Series]:
        # The server truncates the step to milliseconds, so each time is given a little over.
        times = {"start": f"{start:.3f}", "end": f"{end + 0.001:.3f}", "step": f"{step + 0.0001:.4f}"}
        parameters, known = {"query": expression} | times, self._is_victoria
        # To suit its cache, VictoriaMetrics would move the times of a long range. Others may refuse the parameter.
        reply = await self._ask("query_range", parameters | ({"nocache": "1"} if known else {}), read_series)
        return reply if known == self._is_victoria else await self.query_range(expression, start, end, step)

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
        reply = await self._when_admitted(route, parameters)
        async with self._parsing:
            data, warnings = await asyncio.to_thread(open_reply, reply, self.settings.ignore_warnings, read)
        for warning in set(warnings) - self._warnings if len(self._warnings) < 100 else ():
            self._warnings.add(warning)
            self._remark("warning", f"the data is used, though {reply.address} warns: {warning}")
        return data

    async def _when_admitted(self, route: str, parameters: dict[str, str]) -> Reply:
        """A server that says it is too busy gets no query at all, for as long as it asks."""
        while True:
            async with _share.get() or nullcontext(), self._turns:
                while (pause := self._paused_until - time.monotonic()) > 0:  # noqa: ASYNC110 (others may prolong it)
                    await asyncio.sleep(pause)
                reply, asked = await self._send(route, parameters)
            if reply.status != 429 and (reply.status != 503 or asked is None):
                self._refusals = 0
                return reply
            if self._paused_until <= time.monotonic():  # queries that were refused together count once
                self._refusals += 1
                self._remark("throttled", f"{reply.address} is too busy (HTTP {reply.status}); waiting to ask again")
            pause = min(max(asked or backoff(self._refusals, 30.0), 0.1), MAX_PAUSE)
            self._paused_until = max(self._paused_until, time.monotonic() + pause)
            if self._refusals > REFUSALS:
                return reply

    async def _send(self, route: str, parameters: dict[str, str]) -> tuple[Reply, float | None]:
        """The reply, and the seconds of its Retry-After."""
        address, through = self.settings.address, " through the environment's proxy" * bool(self._proxy)
        try:
            headers = self._headers()
            secrets = self._secrets(headers)
        except InputError as error:
            raise Unavailable("credentials", str(error)) from None
        # The query front ends of Thanos and Mimir would keep a gap in their caches after it has been filled.
        headers = {"Cache-Control": "no-store"} | headers
        url = f"{address}/api/v1/{route}" + (f"?{self.settings.parts.query}" if self.settings.parts.query else "")
        long = len(urlencode(parameters)) > MAX_URL
        sent: dict[str, Any] = {"data" if long else "params": parameters}
        try:
            # A redirect would take the custom headers to another host.
            asking = self._session.request(
                "POST" if long else "GET", url, headers=headers, allow_redirects=False, proxy=self._proxy, **sent
            )
            async with asking as reply:
                self._is_victoria |= "X-Server-Hostname" in reply.headers
                body = bytearray()
                async for chunk in reply.content.iter_chunked(1 << 16):
                    body += chunk
                    if len(body) > MAX_REPLY:
                        problem = f"the reply passes the limit of {MAX_REPLY >> 20} MB; aggregate with sum()"
                        raise BadQuery("too_large", problem, costly=True, lasting=True)
        except TimeoutError:
            problem = f"{address} didn't answer within {self.settings.timeout:g} s"
            raise Unavailable("timeout", problem, costly=True) from None
        except aiohttp.ClientConnectorError as error:
            reason = getattr(error, "certificate_error", None) or error.os_error
            raise Unavailable("connection", f"can't connect to {address}{through}: {reason}") from None
        except aiohttp.ClientHttpProxyError as error:
            raise Unavailable("connection", f"can't connect to {address}{through}: HTTP {error.status}") from None
        except aiohttp.ClientError as error:  # its text may quote the URL or the reply
            raise Unavailable("connection", f"{address} broke off its reply ({type(error).__name__})") from None
        return Reply(address, reply.status, body, secrets), _seconds_until(reply.headers.get("Retry-After", ""))


def _proxy_for(settings: PrometheusSettings) -> str | None:
    """As Go's programs read HTTPS_PROXY, HTTP_PROXY and NO_PROXY. aiohttp would take a password from .netrc too."""
    host, proxies = settings.parts.hostname or "", getproxies()
    with suppress(ValueError):
        address, exempt = ipaddress.ip_address(host), re.findall(r"[\da-f.:]+/\d+", proxies.get("no", ""))
        if address.is_loopback or any(address in ipaddress.ip_network(net, strict=False) for net in exempt):
            return None
    proxy = proxies.get(settings.parts.scheme)
    if not proxy or host == "localhost" or proxy_bypass(settings.parts.netloc.rpartition("@")[2]):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _read_values(data: Any) -> list[tuple[dict[str, str], float]]:
    found = []
    for series in read_series(data):
        if series.is_total and series.samples and math.isfinite(value := series.samples[0][1]):
            labels = {name: text for name, text in series.labels.items() if not (series.native and name == "le")}
            found.append((labels, value))
    return found


def _seconds_until(retry_after: str) -> float | None:
    """It is a number of seconds, or a date."""
    if re.fullmatch(r"\d{1,9}(\.\d+)?", retry_after):
        return float(retry_after)
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return None


@asynccontextmanager
async def connect(settings: PrometheusSettings, remark: Remark = lambda *_: None) -> AsyncIterator[Client]:
    connector = aiohttp.TCPConnector(ssl=settings.tls() if settings.parts.scheme == "https" else True)
    async with aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(settings.timeout)) as session:
        yield Client(settings, session, remark)
