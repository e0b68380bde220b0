"""Which of a server's metrics are the durations of requests that a service answers, by their names and labels."""

import asyncio
import re
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from queuesight.common.errors import InputError, unknown
from queuesight.discovery.conventions import CONVENTIONS, SERVICE_GRAPH, Convention
from queuesight.discovery.remarks import Remarks
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.labels import DOTTED, METHOD, STATUS
from queuesight.sources.prometheus.promql import Selector, aggregate, is_plain
from queuesight.sources.prometheus.replies import BadQuery

UNITS = {"seconds": 1.0, "secs": 1.0, "sec": 1.0, "s": 1.0, "milliseconds": 1e-3, "millis": 1e-3, "ms": 1e-3}
UNITS |= {"msec": 1e-3, "microseconds": 1e-6, "micros": 1e-6, "us": 1e-6, "nanoseconds": 1e-9, "ns": 1e-9}
_TIME = {"duration", "durations", "latency", "latencies", "time", "timing", "timer", "elapsed", *UNITS}
_REQUEST = {
    "request",
    "requests",
    "req",
    "rq",
    "http",
    "rpc",
    "grpc",
    "response",
    "handler",
    "route",
    "endpoint",
    "api",
}
_NOT_SERVED = {
    "it times a client's calls": "client clients outgoing outbound upstream egress external dependency requester",
    "it times a database, cache or broker": "db database sql jdbc orm redis mongo mongodb postgres pg mysql cache "
    "elasticsearch kafka rabbitmq s3 dynamodb hikaricp",
    "it times only a part of a request": "active connect connection connections queue wait header ttfb cpu render "
    "dns tls handshake",
}
_CLIENT_LABELS = ("client_name", "clientName", "peer_service", "net_peer_name", "db_system", "db_system_name")
_PLATFORM = re.compile(
    r"(prometheus|alertmanager|grafana|thanos|cortex|loki|tempo|vm|otelcol|pushgateway|apiserver|etcd|kubelet|coredns"
    r"|scheduler|authentication|authorization|controller_runtime|metrics_server|certmanager|argocd|queuesight)_"
)


@dataclass(frozen=True)
class Family:
    """A histogram or summary of durations, and how to read it."""

    convention: Convention
    kind: str  # histogram, native histogram, summary, or counter

    @property
    def metric(self) -> str:
        return self.convention.metric

    @property
    def timed(self) -> bool:
        """Some databases only count."""
        return self.metric != self.convention.counter

    def spelled(self, labels: Sequence[str]) -> tuple[str, ...]:
        """These labels, and where its own name has dots, their forms with dots."""
        dotted = [name for name in DOTTED if name.replace(".", "_") in labels and not is_plain(self.metric)]
        return (*dotted, *labels)

    @property
    def scale(self) -> float | None:
        """To seconds, if the name or the convention tells."""
        named = [UNITS[word] for word in _words_in(self.metric) if word in UNITS]
        return self.convention.scale or (named[-1] if named else None)

    def series(self, part: str, *matchers: str) -> Selector:
        """`part` is count, sum or bucket."""
        whole = {"native histogram": self.metric, "counter": self.convention.counter}
        whole |= {"counter": self.metric} if part == "sum" and self.convention.store else {}
        return Selector(whole.get(self.kind, f"{self.metric}_{part}"), self.convention.always).where(*matchers)

    def count(self, *matchers: str) -> str:
        series = self.series("count", *matchers)
        return f"histogram_count({series})" if self.kind == "native histogram" else str(series)

    def requests(self, span: str, *matchers: str) -> str:
        """A second, for each series."""
        rate = f"rate({self.series('count', *matchers)}[{span}])"
        return f"histogram_count({rate})" if self.kind == "native histogram" else rate

    def time_spent(self, span: str, *matchers: str) -> str:
        """In requests each second, for each series, and in the family's own unit."""
        rate = f"rate({self.series('sum', *matchers)}[{span}])"
        if not self.timed:
            return f"0 * {rate}"
        if self.convention.gauges:
            return f"{rate} * ({' + '.join(str(Selector(g).where(*matchers)) for g in self.convention.gauges)})"
        return f"histogram_sum({rate})" if self.kind == "native histogram" else rate


async def metric_names(client: Client) -> set[str]:
    return set(await client.metric_names(time.time() - 900, time.time()))


async def find_families(client: Client, names: set[str], wanted: Sequence[str], remarks: Remarks) -> list[Family]:
    """Best first. Those in `wanted`, if any are, with no questions asked."""
    durations = {name.removesuffix("_sum") for name in names if name.endswith("_sum")}
    durations = {name for name in durations if f"{name}_count" in names}
    if wanted:
        return [family for name in wanted for family in await _named(client, name, names, durations)]
    spellings = defaultdict(list)
    for name in sorted(names | durations):
        spellings[name.replace(".", "_")].append(name)
    known = [convention._replace(metric=name) for convention in CONVENTIONS for name in spellings[convention.metric]]
    found = [family for convention in known if (family := await _read(client, convention, names))]
    bare = {name for name in names if _words(name) & _REQUEST and _words_in(name)[-1] in _TIME}
    others = sorted(name for name in (durations | bare) - {c.metric for c in known} if _words(name) & _TIME)
    siblings = tuple(prefix for family in found for prefix in family.convention.siblings)

    async def consider(name: str) -> Family | None:
        family = await _read(client, Convention("", name), names)
        reason = family and await _why_not(client, family, siblings)
        if reason:
            remarks.skip(name, reason)
        return None if reason else family

    found += filter(None, await asyncio.gather(*map(consider, others)))
    applications = [family for family in found if not _PLATFORM.match(family.metric)]
    for family in found if applications else ():
        if family not in applications:
            remarks.skip(family.metric, "it belongs to the monitoring stack or the control plane")
    return applications or found


def _words_in(name: str) -> list[str]:
    return re.split(r"[_.]", name.lower())


def _words(name: str) -> set[str]:
    return set(_words_in(name))


async def _named(client: Client, name: str, names: set[str], durations: Collection[str]) -> list[Family]:
    stem = name if name in durations else re.sub(r"_(count|sum|bucket)$", "", name)
    conventions = [convention for convention in CONVENTIONS if convention.metric == stem] or [Convention("", stem)]
    families = [family for convention in conventions if (family := await _read(client, convention, names))]
    if not families:
        raise InputError(f"--metric: {unknown('histogram or summary', name, sorted(durations))}")
    return families


async def _read(client: Client, convention: Convention, names: set[str]) -> Family | None:
    metric = convention.metric
    if convention.counter:
        gauges = tuple(gauge for gauge in convention.gauges if gauge in names)
        return Family(convention._replace(gauges=gauges), "counter") if convention.counter in names else None
    if {f"{metric}_sum", f"{metric}_count"} <= names:
        return Family(convention, "histogram" if f"{metric}_bucket" in names else "summary")
    # Not by their sum, which is empty where services have custom buckets that differ.
    with suppress(BadQuery):  # a store without native histograms lacks the function
        if metric in names and await client.values(f"count(histogram_count({Selector(metric)}))"):
            return Family(convention, "native histogram")
    return None


async def _why_not(client: Client, family: Family, siblings: tuple[str, ...]) -> str | None:
    first, *words = _words_in(family.metric)
    if family.metric.startswith(SERVICE_GRAPH):
        return "it times the calls between services, some of which only stand for users or for what isn't traced"
    if family.metric.startswith(siblings):
        return "another metric of the same proxy is used"
    # A first word may only be the application's name, as in cache_service_http_request_duration_seconds.
    telling = {*words, first} if not words or words[0] in _REQUEST | _TIME or not _REQUEST & {*words} else {*words}
    for reason, signs in _NOT_SERVED.items():
        if telling & {*signs.split()} and not ("server" in words and words.index("server") >= len(words) - 3):
            return reason
    seen = [labels for labels, _ in await client.values(f"topk(20, {family.count()})")]
    labels = {name for series in seen for name in series}
    if labels & {*_CLIENT_LABELS}:
        return "it times a client's calls"
    paths = any(value.startswith("/") for series in seen for name, value in series.items() if name != "metrics_path")
    if _words(family.metric) & _REQUEST or paths or (labels & {*METHOD} and labels & {*STATUS}):
        return None
    return "neither its name nor its labels speak of requests"


async def with_unit(client: Client, family: Family) -> Family:
    """Where the name has no unit, the buckets may tell: nobody's requests take from 1 to 1,000 seconds."""
    if family.scale or family.kind != "histogram":
        return family
    bounds = await bounds_of(client, family)
    scale = 1e-3 if bounds and bounds[-1] >= 500 and bounds[0] >= 0.1 else None
    return replace(family, convention=family.convention._replace(scale=scale))


async def bounds_of(client: Client, family: Family, *matchers: str) -> list[float]:
    """The finite bounds of its buckets above zero, in order."""
    if family.kind != "histogram":
        return []
    reply = await client.values(aggregate("group", ["le"], family.series("bucket", *matchers)))
    written = (labels.get("le", "") for labels, _ in reply)
    return sorted(float(text) for text in written if re.fullmatch(r"[\d.]+(e[-+]?\d+)?", text) and float(text) > 0)
