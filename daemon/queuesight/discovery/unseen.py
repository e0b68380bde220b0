"""What `init` can't see, each with the line that would show it."""

from collections.abc import Collection

from queuesight.discovery.remarks import Remarks
from queuesight.discovery.tier import Tier

# A metric that shows that something runs, those of which one would show more, and what to do if there is none.
_SOFTWARE = {
    "PostgreSQL's statements": (
        "pg_up",
        ("pg_stat_statements_calls_total", "pg_stat_statements_calls"),
        "set `shared_preload_libraries = 'pg_stat_statements'`, run `CREATE EXTENSION pg_stat_statements`, "
        "and start the exporter with `--collector.stat_statements`",
    ),
    "MySQL's statements": (
        "mysql_up",
        ("mysql_perf_schema_events_statements_total",),
        "start the exporter with `--collect.perf_schema.eventsstatements`",
    ),
    "the time that requests take in nginx": (
        "nginx_up",
        ("nginx_http_request_duration_seconds_count", "nginx_http_response_time_seconds_count"),
        "its status page has none; add `$request_time` to `log_format`, and export the log as a histogram",
    ),
    "Tomcat's threads": (
        "tomcat_sessions_active_current_sessions",
        ("tomcat_threads_config_max_threads",),
        "set `server.tomcat.mbeanregistry.enabled=true`",
    ),
}
NO_CPU = (
    "NO CPU FIGURE WAS FOUND. Demands are then guessed from latency alone: an alert can't tell dearer requests from "
    "longer waits, and headroom may be far off. Scrape cAdvisor, node_exporter or process-exporter, or have the "
    "process export process_cpu_seconds_total, and run init again"
)
SAMPLED = (
    "its rates are made from traces, and are too low unless all requests are counted; "
    "if the SDK or a collector is sampling, add `scale` to each rate, such as `scale: 10` for a tenth"
)
ONE_AT_A_TIME = ("Flask", "Django", "Micrometer")  # whose servers usually give each request a worker


def note_software(names: Collection[str], remarks: Remarks) -> None:
    for subject, (running, showing, remedy) in _SOFTWARE.items():
        if running in names and not any(metric in names for metric in showing):
            remarks.miss(subject, remedy)


def note_tier(tier: Tier, remarks: Remarks, *, called: bool, calls_sql: bool) -> None:
    convention, name = tier.scope.family.convention, tier.name
    if tier.cpu.busy() is None:
        remarks.warn(name, NO_CPU)
    if convention.stack == "span metrics":
        remarks.warn(name, SAMPLED)
    if convention.store:
        if not called:
            remarks.miss(f"who calls {name}", "add `calls: {ENTRY: 1}` to their entries, in one service with it")
        return
    if not tier.scope.failures:
        remarks.miss(f"the failures of {name}", "add a `status` label to its durations, or the signal `ENTRY.errors`")
    if convention.stack in ONE_AT_A_TIME and not tier.workers:
        remarks.miss(f"the workers of {name}", "add `threads: N` and `timer: inside` to its task")
    if calls_sql and not tier.connections:
        remedy = "export `db_client_connection_max` and `db_client_connection_use_time_seconds`, and run init again"
        remarks.miss(f"the connection pool of {name}", f"if it has one, {remedy}")
