"""The `signals` of a tier, as lines of YAML."""

import json
import math
import re
from collections.abc import Iterator

from queuesight.discovery.entries import Entry
from queuesight.discovery.system import OUTSIDE, Member
from queuesight.model.network import PERCENTILES


def signals_of(member: Member, pooled: dict[str, str]) -> Iterator[str]:
    """`pooled` has, for a database's entry, the one in front of it in a connection pool."""
    for entry in member.entries:
        # Where all queries pass through one pool, they are counted there, so that each route's calls are tracked.
        one_way = len(member.incoming) == 1 and member.outside <= OUTSIDE
        yield from _of_traffic(member, entry, pooled.get(entry.name, entry.name) if one_way else entry.name)
        if not entry.group.stream:
            yield from _of_latency(member, entry)
    yield from _of_pools(member)
    yield from _of_processor(member)


def _signal(address: str, query: str, remark: str = "", scale: float | None = None) -> str:
    plain = re.fullmatch(r"[a-z(][ -~]*", query) and not re.search(r": | #", query)
    text = query if plain else json.dumps(query)
    text = text if scale is None else f"{{query: {json.dumps(query)}, scale: {scale:g}}}"
    return f"{address}: {text}" + f"  # {remark}" * bool(remark)


def _of_traffic(member: Member, entry: Entry, counted: str) -> Iterator[str]:
    whole, scope = member.tier.scope, member.tier.scope.where(entry.matcher)
    rate = f"{scope.rate()} or {whole.zero()}" if entry.matcher else scope.rate()
    if member.incoming and not entry.group.stream:
        yield _signal(f"{counted}.throughput", rate)
        called = " + ".join(f"({call.query} or vector(0))" for call in member.incoming)
        rate = f"({rate}) * (1 - clamp_max(({called}) / clamp_min({whole.rate()}, 1e-9), 1))"
    if entry.group.stream or member.outside > OUTSIDE:
        yield _signal(f"{entry.name}.rate", rate)
    if scope.failures and not entry.group.stream:
        yield _signal(f"{entry.name}.errors", f"{scope.failed()} or {whole.zero()}")


def _of_latency(member: Member, entry: Entry) -> Iterator[str]:
    tier, scope = member.tier, member.tier.scope.where(entry.matcher).served()
    if member.round_trip and scope.family.timed:
        remark = "guess: what is added is a round trip, which the server's timer leaves out"
        yield _signal(f"{entry.name}.latency", f"{scope.latency()} + {member.round_trip:g}", remark)
    elif scope.family.timed:
        yield _signal(f"{entry.name}.latency", scope.latency(), scale=1 if tier.truly_slow else None)
    for p in tier.percentiles if member.outside > OUTSIDE and entry.group.rate else ():
        query = scope.quantile(PERCENTILES[p]) if scope.family.kind == "summary" else scope.buckets()
        yield _signal(f"{entry.name}.{p}", query, scale=None if scope.scale == 1 else scope.scale)


def _of_pools(member: Member) -> Iterator[str]:
    tier, name = member.tier, member.name
    if tier.workers:
        yield from [_signal(f"{name}.threads", tier.workers.size_query)] * bool(tier.workers.size_query)
        yield _signal(f"{name}.busy_threads", tier.scope.in_flight())
    if tier.connections:
        yield _signal(f"{member.pool}.threads", tier.connections.size_query)
        yield _signal(f"{member.pool}.busy_threads", tier.connections.use_query)


def _of_processor(member: Member) -> Iterator[str]:
    tier, name = member.tier, member.name
    cpu, where = tier.cpu, tier.cpu.where
    if busy := cpu.busy():
        yield _signal(f"{name}.busy", busy, "guess: this is all CPU on its hosts" * where.whole_hosts)
    else:
        yield f"# NO CPU FIGURE: add {name}.busy, the cores in use over all replicas, or demands are only a guess."
    quota, cores = cpu.quota(), cpu.cores()
    queries = {"replicas": cpu.replicas(), "unscraped": cpu.unscraped(), "quota": quota, "throttled": cpu.throttled()}
    yield from (_signal(f"{name}.{quantity}", query) for quantity, query in queries.items() if query)
    if tier.one_core:
        return
    if quota and where.quota and math.ceil(where.quota) <= (where.cores or math.inf):
        yield _signal(f"{name}.cores", f"ceil({quota})")
    elif cores and (tier.scope.each or where.cpu_count):
        yield _signal(f"{name}.cores", cores)
