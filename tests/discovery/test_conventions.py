"""Where other systems' metrics don't mean what they seem to. In each case the truth is 50 requests a second."""

import statistics

import numpy as np
import pytest
from pytest import approx

from queuesight.config.loading import load_config
from tests.support.cluster import ITEMS, TICK, Route, Store, Workload, scraped
from tests.support.servers import Prometheus, cli

MINUTES = 20
FAILING = {"good": Route(40, 0.02, 0.01), "bad": Route(10, 0.001)}


def workload(name, routes=ITEMS, **options):
    return Workload(name, routes, minutes=MINUTES, **options)


def by_outcome(store, name, good, bad, metric="http_request_duration_seconds", labels=None, **options):
    both = workload(name, FAILING)
    counts = both.counts
    for outcome, status in (("good", good), ("bad", bad)):
        both.counts = {outcome: counts[outcome]}
        store.requests(both, (labels or scraped(name, name, route="")) | status, metric, **options)
    both.counts = counts
    store.container(both, name)
    return both


def linkerd(store):
    labels = scraped("linkerd-proxy", "meshed", route="", deployment="meshed", direction="inbound")
    both = by_outcome(
        store, "meshed", {"status_code": "404"}, {"status_code": "503"}, "response_latency_ms", labels, scale=1e3
    )
    store.requests(both, labels | {"direction": "outbound"}, "response_latency_ms", 1e3)
    store.requests(both, labels | {"target_port": "4191"}, "response_latency_ms", 1e3)


def python_grpc(store):
    both, labels = workload("rpc", FAILING), scraped("rpc", "rpc", route="", grpc_service="Shop", grpc_type="UNARY")
    for more in ({}, {"grpc_type": "SERVER_STREAMING"}, {"grpc_service": "grpc.health.v1.Health"}):
        store.requests(both, labels | more, "grpc_server_handling_seconds")
    for outcome, code in (("good", "NOT_FOUND"), ("bad", "RESOURCE_EXHAUSTED")):
        totals = np.cumsum(both.counts[outcome], axis=1)
        store.of_pods(both, "grpc_server_handled_total", labels | {"grpc_code": code}, totals)
    store.container(both, "rpc")


def span_metrics(store):
    labels = {"job": "tempo", "service_name": "traced", "span_kind": "SPAN_KIND_SERVER", "k8s_pod_name": "{pod}"}
    statuses = ({"status_code": f"STATUS_CODE_{code}"} for code in ("UNSET", "ERROR"))
    both = by_outcome(store, "traced", *statuses, "traces_spanmetrics_duration_milliseconds", labels, scale=1e3)
    edge = {"job": "tempo", "client": "user", "server": "traced", "connection_type": "virtual_node", "n": "{pod}"}
    store.requests(both, edge, "traces_service_graph_request_server_seconds")
    dropped = {"job": "tempo", "sampled": "false", "n": "{pod}"}
    store.cpu(both, dropped, "otelcol_processor_probabilistic_sampler_count_traces_sampled_total")


def traefik(store):
    labels = {"job": "traefik", "instance": "{ip}:9100", "service": "edge-routed-{route}@kubernetescrd"}
    routed = workload("routed", {"1a2b3c": Route(30, 0.02), "4d5e6f": Route(20, 0.02)})
    store.requests(routed, labels, "traefik_service_request_duration_seconds")
    store.container(routed, "edge")


def pushed(store):
    """A rollout four minutes ago. Nothing marks the old pods' series as stale."""
    old, new = workload("pushed"), workload("pushed")
    new.pods, before = [pod.replace("7c9b", "6d5f") for pod in new.pods], np.arange(old.cpu.shape[1]) * TICK < 60 * 16
    for pods, alive in ((old, before), (new, ~before)):
        pods.alive = pods.alive & alive
        store.requests(pods, labels := {"job": "pushed", "instance": "{pod}"}, "http_server_request_duration_seconds")
        store.cpu(pods, labels)


def evicted(store):
    labels = {"job": "ingress", "ingress": "a", "exported_namespace": "lim", "exported_service": "lim", "n": "{pod}"}
    store.requests(running := workload("lim"), labels, "nginx_ingress_controller_request_duration_seconds")
    store.container(running, "lim")
    pod = {"namespace": "lim", "container": "app", "pod": "{pod}"}
    store.of_pods(running, "container_cpu_cfs_throttled_periods_total", pod, np.arange(running.cpu.shape[1]) * TICK * 3)
    running.pods = [pod.replace("7c9b", "6d5f") for pod in running.pods]
    store.of_pods(running, "kube_pod_container_resource_limits", pod | {"resource": "cpu"}, 8)


def resized(store):
    """The limit that is asked for has not been put in force."""
    store.requests(pods := workload("resized"), scraped("resized", "resized"))
    store.container(pods, "resized", limit=4)
    for name, value in (("quota", 100_000), ("period", 100_000)):
        store.of_pods(
            pods, f"container_spec_cpu_{name}", {"namespace": "resized", "container": "app", "pod": "{pod}"}, value
        )


def partly_seen(store):
    pods, labels = workload("lost", {"/": Route(75, 0.02)}, pods=3), scraped("lost", "lost", route="")
    store.container(pods, "lost")
    up = np.ones(pods.cpu.shape, bool)
    up[2, 100:] = False
    store.of_pods(pods, "up", labels, up)
    pods.alive = up
    store.requests(pods, labels)

    store.requests(pods := workload("ids"), labels := scraped("ids", "ids"))
    store.container(pods, "ids")
    ticks, own = np.arange(pods.cpu.shape[1]), labels | {"pod": pods.pods[0], "instance": "ids:80"}
    for born in range(0, len(ticks), 3):
        for part, total in (("count", 200), ("sum", 4.5 + born / 1e3)):
            series = f"http_request_duration_seconds_{part}", own | {"route": f"/parcel/{born}"}
            store.series(*series, np.full(len(ticks), total), ticks >= born)


@pytest.fixture(scope="module")
def found(initialise):
    store = Store(MINUTES)
    by_outcome(store, "shed", {"status": "200"}, {"status": "429"})
    by_outcome(store, "worded", {"status": "200 OK"}, {"status": "500 Internal Server Error"})
    for add in (linkerd, python_grpc, span_metrics, traefik, pushed, evicted, resized, partly_seen):
        add(store)
    return initialise(store)


def totals(found, name, minutes=4):
    """By quantity, over all entries."""
    windows = found.windows(name, minutes)[()]
    sums = {}
    for address in windows[-1].values:
        quantity = address.rpartition(".")[2]
        sums[quantity] = sums.get(quantity, 0) + statistics.mean(w.values.get(address, 0) for w in windows)
    return sums


def test_each_service_is_found_once_and_no_virtual_node(found):
    names = {"worded", "shed", "meshed", "rpc", "traced", "routed", "pushed", "lim", "resized", "lost", "ids"}
    assert set(found.config.services) == names


@pytest.mark.parametrize("name", ["worded", "shed", "meshed", "rpc", "traced"])
def test_failures_are_part_of_the_rate(found, name):
    seen = totals(found, name)
    assert (seen["rate"], seen["errors"], seen["busy"]) == approx((50, 10, 0.81), rel=0.1)
    assert name == "rpc" or seen["latency"] == approx(0.02 / (1 - 0.405) + 0.01, rel=0.1)


def test_routers_to_one_workload_share_its_cpu(found):
    seen = totals(found, "routed")
    assert (seen["rate"], seen["busy"]) == approx((50, 1), rel=0.1)
    assert len(found.config.services["routed"].network.entries) == 3


def test_pushed_series_that_have_ended_are_no_replicas(found):
    assert totals(found, "pushed", 3)["replicas"] == 2


def test_the_limit_is_what_is_enforced_on_running_pods(found):
    assert [totals(found, name)["quota"] for name in ("lim", "resized")] == [1, 1]
    assert totals(found, "lim")["throttled"] == approx(0.3)


@pytest.mark.parametrize(
    ("name", "causes"), [("lost", ["failed_scrapes"]), ("ids", ["new_series"]), ("traced", ["sampled"]), ("shed", [])]
)
def test_a_part_of_the_traffic_is_not_taken_for_all(found, name, causes):
    assert [finding.cause for finding in found.findings(name)] == causes
    assert totals(found, name).get("unscraped", 0) == (name == "lost")


def test_pods_that_are_seldom_scraped_are_no_copies(initialise):
    store, pods = Store(240, ahead=10), Workload("slow", minutes=240)
    store.requests(pods, scraped("slow", "slow"), every=300)
    store.container(pods, "slow", every=300)
    assert initialise(store).findings("slow") == []


def test_prometheus_3_keeps_dots_in_names(tmp_path, running):
    store, lines = Store(MINUTES), []
    by_outcome(store, "dotted", {"STATUS": "200", "ROUTE": "/a"}, {"STATUS": "500", "ROUTE": "/b"}, "DURATION")
    store.cpu(workload("other"), {"job": "other", "instance": "{ip}"}, "STRAY")
    names = {"DURATION": "http.server.request.duration", "STRAY": "queue.request.time"}
    for line in str(store).splitlines(True):
        metric, _, rest = line.partition("{")
        rest = rest.replace("STATUS", '"http.response.status_code"').replace("ROUTE", '"http.route"')
        stem, _, part = metric.partition("_")
        lines.append(f'{{"{names[stem]}{"_" * bool(part)}{part}",{rest}' if stem in names else line)
    prometheus, path = running(Prometheus(tmp_path, history="".join(lines), version=3)), tmp_path / "queuesight.yaml"
    path.write_text(cli("init", "--prometheus", prometheus.url, check=True).stdout)
    signals = load_config(path).services["dotted"].signals
    now = {
        a: prometheus.query(signals[a].query.replace("$window", "3m"))[0][1]
        for a in ("a.rate", "b.errors", "a.latency")
    }
    assert now == approx({"a.rate": 40, "b.errors": 10, "a.latency": 0.044}, rel=0.15)
    assert cli("check", path).returncode == 0
