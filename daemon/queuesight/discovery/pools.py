"""A service's pool of workers, and its pool of connections to a database."""

import statistics
from typing import NamedTuple

from queuesight.discovery.inventory import LATELY, Inventory, host_of
from queuesight.discovery.placement import Placement
from queuesight.discovery.scope import Scope
from queuesight.discovery.units import Unit
from queuesight.model.schema import MAX_THREADS
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.promql import Selector, aggregate


class Kind(NamedTuple):
    name: str
    size: str  # a gauge; a replica has the sum of its series
    use: tuple[str, ...] = ()  # of connections: a counter of the seconds that they are held, or a gauge of those in use
    guess: str = ""


WORKERS = (
    Kind("Tomcat", "tomcat_threads_config_max_threads"),
    Kind("Puma", "puma_max_threads"),
    Kind("Puma", "ruby_puma_max_threads"),
    Kind("gunicorn", "gunicorn_workers", guess="each worker takes one request at a time; multiply by its threads"),
)
CONNECTIONS = (
    Kind(
        "HikariCP",
        "hikaricp_connections_max",
        ("hikaricp_connections_usage_seconds_sum", "hikaricp_connections_active"),
    ),
    Kind("OpenTelemetry", "db_client_connection_max", ("db_client_connection_use_time_seconds_sum",)),
    Kind("Go's sql", "go_sql_max_open_connections", ("go_sql_in_use_connections",)),
)
FPM_PROCESSES, FPM_REACHED = "phpfpm_total_processes", "phpfpm_max_children_reached"


class Pool(NamedTuple):
    kind: str
    size: int  # in a replica
    size_query: str = ""
    in_use: float = 0.0  # over all replicas
    use_query: str = ""
    guess: str = ""


async def find_workers(
    client: Client, scope: Scope, unit: Unit, where: Placement, inventory: Inventory, in_flight: float
) -> Pool | None:
    """`in_flight` is a replica's requests. With more of them than workers, a worker takes several at once."""
    found = await _exported(client, scope, unit, WORKERS, inventory) or await _fpm(client, unit, inventory)
    if not found and (group := where.group) and group.workers:
        found = Pool(group.name, group.workers, guess="one request at a time in each process but the first")
    return found if found and in_flight < found.size else None


async def find_connections(client: Client, scope: Scope, unit: Unit, inventory: Inventory) -> Pool | None:
    return await _exported(client, scope, unit, CONNECTIONS, inventory)


async def _exported(
    client: Client, scope: Scope, unit: Unit, kinds: tuple[Kind, ...], inventory: Inventory
) -> Pool | None:
    for kind in (kind for kind in kinds if kind.size in inventory.names and unit.replica_label):
        # Zero or less stands for no limit.
        each = scope.total(f"{scope.once(str(Selector(kind.size, scope.matchers)))} > 0", unit.replica_label)
        size_query = scope.total(each, operator="avg")
        if not (sizes := [size for _, size in await client.values(size_query) if size <= MAX_THREADS]):
            continue
        pool = Pool(kind.name, round(statistics.median(sizes)), size_query * (not kind.guess), guess=kind.guess)
        for metric in (metric for metric in kind.use if metric in inventory.names):
            function = "rate" if metric.endswith("_sum") else "avg_over_time"
            query = scope.total(scope.once(f"{function}({Selector(metric, scope.matchers)}[$window])"))
            if uses := [use for _, use in await client.values(query.replace("$window", LATELY))]:
                return pool._replace(in_use=statistics.median(uses), use_query=query)
        if not kind.use:
            return pool
    return None


async def _fpm(client: Client, unit: Unit, inventory: Inventory) -> Pool | None:
    """Its exporter runs beside the application, and doesn't give `max_children`. A pool that is fixed, or has been at
    its limit, shows it.
    """
    if FPM_PROCESSES not in inventory.names:
        return None
    most = f"max_over_time({FPM_PROCESSES}[1d])"
    shown = f"{most} and (changes({FPM_PROCESSES}[1d]) == 0 or max_over_time({FPM_REACHED}[1d]) > 0)"
    pods, hosts = unit.values("pod") - {""}, unit.hosts
    sizes = [
        size
        for labels, size in await client.values(aggregate("sum", ("pod", "instance"), shown))
        if (labels.get("pod") in pods if pods else host_of(labels.get("instance", "")) in hosts)
    ]
    guess = "the most processes that it has had; set `pm.max_children` here"
    return Pool("PHP-FPM", round(statistics.median(sizes)), guess=guess) if sizes and min(sizes) >= 1 else None
