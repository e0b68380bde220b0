"""The stacks whose metrics are known. Any other is found by its shape, and ranks below these."""

from typing import NamedTuple


class Convention(NamedTuple):
    stack: str
    metric: str  # less _count, _sum and _bucket
    scale: float | None = None  # to seconds, where the name doesn't tell
    always: tuple[str, ...] = ()  # matchers for every query
    routes: tuple[str, ...] = ()  # labels for routes, in place of the usual ones
    # Of a proxy or a mesh, which reports on other services: the labels for their name, and for their namespace.
    names: tuple[str, ...] = ()
    namespaces: tuple[str, ...] = ()
    remote: bool = False  # what is scraped is no part of the service, so its pods and CPU are not the service's
    beside: bool = False  # the service may have metrics of its own, which are better
    nested: tuple[str, ...] = ()  # labels under several values of which one request is counted
    siblings: tuple[str, ...] = ()  # prefixes of other durations of the same requests
    outcomes: str = ""  # a counter of the same requests by status, where the durations have none
    processes: str = ""  # a pattern for the name of its group in process-exporter
    store: bool = False  # a database, which an exporter reports on
    # Where there is no histogram: a counter of requests, and `metric` is one of their time, or else gauges add up to
    # their mean time. A gauge may count the replicas.
    counter: str = ""
    gauges: tuple[str, ...] = ()
    replicas: str = ""


_SERVICE, _NAMESPACE = ("exported_service", "service"), ("exported_namespace", "namespace")
ISTIO = Convention(
    "Istio",
    "istio_request_duration_milliseconds",
    always=('reporter="destination"',),  # both ends of a call report it
    names=("destination_workload",),
    namespaces=("destination_workload_namespace",),
    beside=True,
    siblings=("istio_",),
)
LINKERD = Convention(
    "Linkerd",
    "response_latency_ms",
    always=('direction="inbound"', 'target_port!="4191"'),  # it also times what the pod calls, and its own admin port
    names=("deployment", "statefulset", "daemonset", "workload", "app"),
    namespaces=("namespace",),
    beside=True,
    siblings=("route_response_", "control_response_", "inbound_http_", "outbound_"),
)
SERVICE_GRAPH = "traces_service_graph_"
_PYTHON = "gunicorn.*|uwsgi.*|uvicorn.*|python.*"
_POSTGRES = Convention("PostgreSQL", "", 1.0, routes=("queryid",), processes="postgres.*|postmaster", store=True)
_TRANSACTIONS = _POSTGRES._replace(
    counter="pg_stat_database_xact_commit", routes=("datname",), always=('datname!~"|postgres|template[01]"',)
)
_MYSQL = Convention("MySQL", "", 1.0, routes=("digest",), processes="mysqld.*|mariadbd", store=True)
_HOUSEKEEPING = "(client|cluster|command|config|latency|memory|slowlog).*|auth|hello|info|ping|psync|replconf|select"
_SPANS = Convention(
    "span metrics",
    "",
    None,
    ('span_kind="SPAN_KIND_SERVER"',),
    names=("service_name", "service"),
    remote=True,
    beside=True,
)

# Best first.
CONVENTIONS = (
    Convention("OpenTelemetry", "http_server_request_duration_seconds"),
    Convention("OpenTelemetry", "http_server_request_duration", 1.0),
    Convention("OpenTelemetry", "http_server_duration_milliseconds"),
    Convention("OpenTelemetry", "http_server_duration", 1e-3),
    Convention("Micrometer", "http_server_requests_seconds", processes="java"),
    Convention("Flask", "flask_http_request_duration_seconds", processes=_PYTHON),
    Convention(
        "Django",
        "django_http_requests_latency_seconds_by_view_method",
        outcomes="django_http_responses_total_by_status_view_method_total",
        processes=_PYTHON,
    ),
    Convention("", "http_request_duration_seconds"),
    Convention(
        "gRPC",
        "grpc_server_handling_seconds",
        always=('grpc_type!~"(?i).*stream.*"', 'grpc_service!~"grpc.(health|reflection|channelz).*"'),
        outcomes="grpc_server_handled_total",
    ),
    Convention(
        "Caddy",
        "caddy_http_request_duration_seconds",
        always=('code!="101"',),  # a WebSocket
        routes=("host", "server"),
        nested=("handler",),
        siblings=("caddy_",),
    ),
    ISTIO,
    ISTIO._replace(stack="Istio waypoint", always=('reporter="waypoint"',), remote=True),
    LINKERD,
    Convention(
        "Envoy",
        "envoy_http_downstream_rq_time",
        1e-3,
        ('envoy_http_conn_manager_prefix!~"admin|stats|prometheus.*|outbound.*|egress.*"',),
        routes=("envoy_http_conn_manager_prefix",),
        beside=True,
        siblings=("envoy_",),
        outcomes="envoy_http_downstream_rq_xx",
    ),
    Convention(
        "ingress-nginx",
        "nginx_ingress_controller_request_duration_seconds",
        always=('status!="101"', 'ingress!=""'),
        names=_SERVICE,
        namespaces=_NAMESPACE,
        remote=True,
        beside=True,
        siblings=("nginx_ingress_controller_",),
    ),
    Convention(
        "Traefik",
        "traefik_service_request_duration_seconds",
        always=('protocol!~"websocket|sse"',),
        names=_SERVICE,
        remote=True,
        beside=True,
        siblings=("traefik_",),
    ),
    # Its total time includes the idle time of a kept-alive connection. Each gauge is over the last 1,024 requests.
    Convention(
        "HAProxy",
        "haproxy_backend_response_time_average_seconds",
        names=("proxy", "backend"),
        remote=True,
        counter="haproxy_backend_http_requests_total",
        gauges=tuple(f"haproxy_backend_{part}_time_average_seconds" for part in ("response", "queue", "connect")),
        outcomes="haproxy_backend_http_responses_total",
        replicas="haproxy_backend_active_servers",
    ),
    _SPANS._replace(metric="traces_span_metrics_duration_milliseconds"),
    _SPANS._replace(metric="traces_span_metrics_duration_seconds"),
    _SPANS._replace(metric="traces_spanmetrics_latency", scale=1.0),
    _SPANS._replace(metric="traces_spanmetrics_duration_milliseconds"),
    _SPANS._replace(metric="traces_spanmetrics_duration_seconds"),
    _POSTGRES._replace(metric="pg_stat_statements_seconds_total", counter="pg_stat_statements_calls_total"),
    _POSTGRES._replace(metric="pg_stat_statements_total_time_seconds", counter="pg_stat_statements_calls"),
    _TRANSACTIONS._replace(metric="pg_stat_database_active_time_seconds_total"),
    _TRANSACTIONS._replace(metric="pg_stat_database_active_time", scale=1e-3),
    _TRANSACTIONS._replace(metric=_TRANSACTIONS.counter),
    _MYSQL._replace(
        metric="mysql_perf_schema_events_statements_seconds_total", counter="mysql_perf_schema_events_statements_total"
    ),
    _MYSQL._replace(metric="mysql_global_status_questions", counter="mysql_global_status_questions"),
    Convention(
        "Redis",
        "redis_commands_duration_seconds_total",
        1.0,
        (f'cmd!~"{_HOUSEKEEPING}"',),
        routes=("cmd",),
        processes="(redis|valkey)-server",
        store=True,
        counter="redis_commands_total",
    ),
)
