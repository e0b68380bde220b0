"""What the usual label names mean."""

import re
from collections.abc import Iterable, Mapping

from queuesight.sources.prometheus.promql import label_name

LabelSet = Mapping[str, str]

# Each list has the most telling name first. A scrape renames a label that clashes with the target's to `exported_…`.
ROUTE: tuple[str, ...] = (
    "http_route",
    "route",
    "handler",
    "uri",
    "url_rule",
    "view",
    "path",
    "http_target",
    "url",
    "url_path",
)
ROUTE += ("request_operation", "grpc_method", "rpc_method", "span_name", "controller", "exported_endpoint")
METHOD = ("method", "http_method", "http_request_method", "verb")
STATUS: tuple[str, ...] = (
    "status",
    "code",
    "status_code",
    "http_status",
    "http_status_code",
    "http_response_status_code",
)
STATUS += ("response_code", "grpc_code", "grpc_response_status", "rpc_grpc_status_code", "envoy_response_code_class")
STATEMENT = ("queryid", "query", "datname", "datid", "user", "rolname", "digest", "digest_text", "schema", "cmd")
OF_A_REQUEST: tuple[str, ...] = (*ROUTE, *METHOD, *STATUS, *STATEMENT, "outcome", "exception", "error", "error_type")
OF_A_REQUEST += (
    "response_flags",
    "le",
)
# OpenTelemetry's own spelling, which Prometheus 3 can keep. Its predecessor refuses a query that has one of these.
DOTTED: tuple[str, ...] = ("http.route", "rpc.method", "http.request.method", "http.response.status_code")
DOTTED += (
    "rpc.grpc.status_code",
    "error.type",
)

RELAYED_POD = ("exported_pod", "k8s_pod_name", "exported_instance")  # the application's, where a collector is scraped
POD = (*RELAYED_POD, "kubernetes_pod_name", "pod_name", "pod")
NAMESPACE = ("exported_namespace", "k8s_namespace_name", "kubernetes_namespace", "namespace")
SITE: tuple[str, ...] = (
    "cluster",
    "k8s_cluster_name",
    "kubernetes_cluster",
    "cluster_name",
    "environment",
    "env",
    "deployment_environment",
)
SITE += ("deployment_environment_name", "region", "datacenter", "dc")
# Series that differ in one of these count different things, however alike their values are.
PARTS = re.compile(r"(exported_)?container|cpu|core|mode|state|resource|pid|worker|quantile|(source|destination)_.*")

SIDECARS = re.compile(
    r"(.*-)?(proxy|envoy|sidecar|exporter|agent|collector|reloader)|daprd|fluent-?(bit|d)|filebeat|promtail|vector"
    r"|consul-dataplane|otc-container|istio-init|cloudsql.*"
)


def first_of(names: Iterable[str], labels: LabelSet) -> str:
    """The first of these names that a series has, or else the empty string."""
    return next((name for name in names if labels.get(name)), "")


def differing(one: LabelSet, other: LabelSet) -> frozenset[str]:
    return frozenset(name for name in one.keys() | other.keys() if one.get(name) != other.get(name))


def per_target(operator: str, inner: object) -> str:
    """One series for each process that counts, and for each copy of one."""
    labels = OF_A_REQUEST + DOTTED * ("{__name__=" in str(inner))  # that is how a name with dots is selected
    return f"{operator} without ({', '.join(map(label_name, labels))}) ({inner})"
