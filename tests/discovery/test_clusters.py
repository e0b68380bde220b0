"""`init` on one store that holds many kinds of trouble. In each case the truth is `ITEMS` on two pods."""

import statistics

import numpy as np
import pytest
from pytest import approx

from tests.support.cluster import ITEMS, Route, Store, Workload, mean_demand, one_of_workers, scraped

CASES = {}  # the name that a service should get -> what stores its series


def case(*names):
    def register(function):
        CASES.update(dict.fromkeys(names, function))
        return function

    return register


def plain(store, name, labels=None, routes=ITEMS, **options):
    workload = Workload(name, routes)
    store.requests(workload, scraped(name, name) | (labels or {}), **options)
    store.container(workload, name)
    return workload


@case("clean")
def clean(store):
    workload = plain(store, "clean")
    store.container(workload, "clean", "", limit=None)
    for metric in ("http_client_requests_seconds", "db_query_duration_seconds", "go_gc_duration_seconds"):
        store.requests(workload, scraped("clean", "clean", route=""), metric)


@case("twice")
def a_target_is_scraped_twice_at_different_moments(store):
    store.requests(plain(store, "twice", {"shard": "a"}), scraped("twice", "twice", shard="b"), phase=5)


@case("ports")
def two_ports_serve_one_registry(store):
    store.requests(plain(store, "ports"), scraped("ports", "ports", instance="{ip}:81"), phase=10)


@case("jobs")
def two_jobs_scrape_the_same_pods(store):
    store.requests(plain(store, "jobs"), scraped("kubernetes-pods", "jobs", app="jobs"), phase=5)


@case("pair")
def two_servers_write_to_one_store(store):
    workload, both = Workload("pair"), [{"origin": "a"}, {"origin": "b"}]
    for phase, origin in zip((0, 5), both, strict=True):
        store.requests(workload, scraped("pair", "pair") | origin, phase=phase)
    store.container(workload, "pair", cadvisor=both, state=both)


@case("exporters")
def cadvisor_and_kube_state_metrics_have_replicas(store):
    store.requests(workload := Workload("exporters"), scraped("exporters", "exporters"))
    store.container(workload, "exporters", cadvisor=[{}, {"service": "old"}], state=[{}, {"instance": "10.9.9.8:80"}])


@case("aliases")
def one_of_two_hosts_is_scraped_under_two_names(store):
    workload = Workload("aliases")
    for instance, pods in (("{ip}:80", workload.pods), ("localhost:80", workload.pods[:1])):
        workload.pods = pods
        store.requests(workload, labels := {"job": "aliases", "instance": instance})
        store.cpu(workload, labels)


@case("cart", "bill", "mail", "feed")
def one_job_holds_many_applications(store):
    for name, namespace, app in [("cart", "a", "cart"), ("bill", "a", "bill"), ("mail", "b", ""), ("feed", "b", "")]:
        store.requests(workload := Workload(name), scraped("kubernetes-pods", namespace, app=app))
        store.container(workload, namespace)


@case("relayed", "honoured")
def two_collectors_are_scraped_in_place_of_the_pods(store):
    collector = Workload("otel-collector", {"/": Route(10, 0.001)})
    store.container(collector, "telemetry")
    relayed, honoured = Workload("relayed"), Workload("honoured")
    for i, pod in enumerate(collector.pods):
        labels = {"namespace": "telemetry", "pod": pod, "job": "otel", "instance": f"10.7.7.{i}:8889"}
        store.requests(relayed, labels | {"exported_job": "shop/relayed", "exported_instance": "{pod}"}, phase=5 * i)
    store.requests(honoured, labels | {"job": "honoured", "instance": "id-{ip}"})
    for workload in (relayed, honoured):
        store.container(workload, "shop")


@case("east-twin", "west-twin", "prod-namesake", "test-namesake")
def one_name_is_in_several_places(store):
    for cluster in ("east", "west"):
        store.requests(workload := Workload("twin", seed=cluster), scraped("twin", "twin", cluster=cluster))
        store.container(workload, "twin", cadvisor=[{"cluster": cluster}], state=[{"cluster": cluster}])
    for namespace in ("prod", "test"):
        store.requests(workload := Workload("namesake", seed=namespace), scraped("namesake", namespace))
        store.container(workload, namespace)


@case("sidecars")
def sidecars_are_busier_than_the_application(store):
    workload = plain(store, "sidecars")
    store.container(workload, "sidecars", "istio-proxy", 2, cores=0.7)
    store.container(workload, "sidecars", "shipper", 4, cores=0.8)


@case("named")
def other_workloads_have_names_like_its_own(store):
    store.requests(workload := Workload("named"), scraped("named", "named", pod=""))
    store.container(workload, "named")
    workload.pods = ["named-worker-b7x2k", "named-29456789-q2w4z"]
    store.container(workload, "named", cores=0.9)


@case("jvm", "gauge")
def only_the_jvm_knows_its_cpu(store):
    for name in ("jvm", "gauge"):
        workload, labels = Workload(name), {"job": name, "instance": "{ip}:80"}
        store.requests(workload, labels | {"uri": "{route}"}, "http_server_requests_seconds")
        store.of_pods(workload, "system_cpu_count", labels, 1)
        if name == "jvm":
            store.cpu(workload, labels, "process_cpu_time_ns_total", 1e9)
        else:
            store.of_pods(
                workload, "process_cpu_usage", labels, sum(np.roll(workload.cpu, i, 1) for i in range(3)) / 15
            )


@case("node")
def the_runtime_can_use_one_of_four_cores(store):
    store.requests(workload := Workload("node"), scraped("node", "node"))
    store.container(workload, "node", limit=4)
    store.of_pods(workload, "nodejs_version_info", scraped("node", "node", route=""), 1)


@case("streams")
def streams_and_probes_share_the_histogram(store):
    extra = {"/live/*": Route(0.1, 0.002, 90), "/updates": Route(2, 0.002, 25), "/healthz": Route(9, 1e-4)}
    plain(store, "streams", routes=ITEMS | extra)


@case("millis")
def milliseconds_are_called_seconds(store):
    plain(store, "millis", scale=1000)


@case("unseen")
def the_names_are_nobody_s_convention(store):
    plain(store, "unseen", {"route": "", "op": "{route}"}, metric="acme_checkout_elapsed_ms", scale=1000)


@case("slow-scrape")
def cadvisor_is_scraped_less_often(store):
    store.requests(workload := Workload("slow-scrape"), scraped("slow-scrape", "slow-scrape"))
    store.container(workload, "slow-scrape", every=30)


@case("ingressed", "edge-traefiked-80", "ambient", "meshed")
def only_a_proxy_sees_the_requests(store):
    proxy = {"job": "proxy", "namespace": "proxy", "pod": "proxy-7c9b54d8f6-zzzzz", "instance": "10.8.8.8:80"}
    views = {
        "ingressed": ("nginx_ingress_controller_request_duration_seconds", 1, {"ingress": "main", "path": "/"}),
        "traefiked": ("traefik_service_request_duration_seconds", 1, {"service": "edge-traefiked-80@kubernetes"}),
        "ambient": ("istio_request_duration_milliseconds", 1000, {"reporter": "waypoint"}),
        "meshed": ("istio_request_duration_milliseconds", 1000, {"reporter": "destination"}),
    }
    views["ingressed"][2].update(exported_namespace="edge", exported_service="ingressed")
    for name in ("ambient", "meshed"):
        views[name][2].update(destination_workload=name, destination_workload_namespace="edge")
    views["meshed"][2].update(scraped("envoy-stats", "edge", route="", container="istio-proxy"))
    for name, (metric, scale, labels) in views.items():
        store.requests(workload := Workload(name), proxy | labels | {"code": "{ip}"}, metric, scale)
        store.container(workload, "edge")
        store.container(workload, "edge", "istio-proxy", 2, cores=0.2)


@case("envoy", "caddy", "django", "old-otel")
def a_server_reports_on_itself(store):
    stacks = {
        "envoy": ("envoy_http_downstream_rq_time", 1000, [{"envoy_http_conn_manager_prefix": "ingress_http"}]),
        "caddy": ("caddy_http_request_duration_seconds", 1, [{"handler": "encode"}, {"handler": "file_server"}]),
        "django": ("django_http_requests_latency_seconds_by_view_method", 1, [{"view": "items"}]),
        "old-otel": ("http_server_duration", 1000, [{"http_target": "{route}"}]),
    }
    for name, (metric, scale, variants) in stacks.items():
        workload, labels = Workload(name), {"job": name, "instance": "{ip}:80"}
        store.cpu(workload, labels)
        for i, more in enumerate(variants):
            store.requests(workload, labels | more, metric, scale * (1 - 0.1 * i))
        if name == "django":
            store.requests(workload, labels, "django_http_requests_latency_including_middlewares_seconds")


def the_rest(store):
    plain(store, "workers", spoil=one_of_workers)
    plain(store, "late", routes={"/items": Route(40, 0.02, 0.01), "/new": Route(5, 0.05, 0.1, start=35)})
    plain(store, "quiet", routes={"/items": Route(0.1, 0.02, 0.01)})
    plain(store, "patient", routes={"/items": Route(50, 0.02, 12)})
    cheap = {f"/cheap{name}": Route(8, 0.002, 0.002) for name in "abcdef"}
    waiting = {f"/wait{name}": Route(2, 0.002, 0.2) for name in "ab"}
    raw = {f"/item/{i}": Route(0.5, 0.01, 0.005) for i in range(8)}
    plain(store, "many", routes=cheap | waiting | raw | {"/report": Route(0.6, 0.2, period=1.3)})
    for name, pod in (("growing", "{pod}"), ("growing-unlabelled", "")):
        workload = Workload(name, pods=4, serving_from=(35, 42))
        store.requests(workload, scraped(name, name, pod=pod))
        store.container(workload, name)
    store.requests(Workload("blind"), {"job": "blind", "instance": "{ip}:80"})
    store.of_pods(Workload("redis"), "up", {"job": "redis", "instance": "{ip}:9121"}, 1)

    backend, labels = (
        Workload("backend", {"/items": Route(50, 0.001)}, pods=1),
        {"job": "haproxy", "instance": "lb:8404", "proxy": "backend"},
    )
    store.of_pods(backend, "haproxy_backend_http_requests_total", labels, np.cumsum(backend.counts["/items"]))
    for gauge, value in [("response_time_average_seconds", 0.04), ("queue_time_average_seconds", 0.01)]:
        store.of_pods(backend, f"haproxy_backend_{gauge}", labels, value)
    store.of_pods(backend, "haproxy_backend_total_time_average_seconds", labels, 1.4)
    store.of_pods(backend, "haproxy_backend_active_servers", labels, 3)


@pytest.fixture(scope="module")
def cluster(initialise):
    store = Store()
    for function in dict.fromkeys([*CASES.values(), the_rest]):
        function(store)
    return initialise(store)


def lately(reports, figure):
    return statistics.median(figure(report) for report in reports[-8:])


def total_rate(report):
    return sum(rate for address, rate in report.measured.items() if address.endswith(".rate"))


@pytest.mark.parametrize("name", CASES)
def test_the_figures_are_the_true_ones(cluster, name):
    reports = cluster.replay(name)
    assert lately(reports, mean_demand) == approx(0.02, rel=0.1)
    assert lately(reports, total_rate) == approx(50, rel=0.07)
    assert lately(reports, lambda report: report.headroom) == approx(2, rel=0.1)
    assert next(value for a, value in reports[-1].measured.items() if a.endswith(".latency")) == approx(0.05, rel=0.2)
    assert not any(report.drift for report in reports)
    assert cluster.findings(name) == []


def test_nothing_else_is_taken_for_a_service_and_what_is_skipped_is_said(cluster):
    others = {"late", "quiet", "patient", "many", "growing", "growing-unlabelled", "blind", "haproxy-backend"}
    assert set(cluster.config.services) == {*CASES, *others}
    for subject, reason in [
        ("http_client_requests_seconds", "client"),
        ("db_query_duration_seconds", "database"),
        ("go_gc_duration_seconds", "speak of requests"),
        ("including_middlewares_seconds of django", "by_view_method is used"),
        ("jobs in job kubernetes-pods", "same requests"),
        ("job redis", "no histogram"),
        ("workers", "resets all the time"),
    ]:
        assert any("skipped" in line and subject in line and reason in line for line in cluster.said.splitlines())
    warnings = [line for line in cluster.said.splitlines() if "warning" in line]
    assert any("blind, haproxy-backend: NO CPU" in line for line in warnings)
    assert not any("clean" in line for line in warnings)


@pytest.mark.parametrize("name", ["growing", "growing-unlabelled"])
def test_a_pod_that_is_still_starting_does_not_count(cluster, name):
    excess = [w.values[f"{name}.busy"] - 0.02 * w.values["items.rate"] for w in cluster.windows(name)[()]]
    assert sum(cores > 0.3 for cores in excess) <= 2  # the window in which each of the two begins to serve
    reports = cluster.replay(name)
    assert not any(report.drift for report in reports)
    assert [reports[i].measured[f"{name}.replicas"] for i in (0, -1)] == [2, 4]


def test_routes_are_grouped_by_cost_and_length(cluster):
    service = cluster.config.services["many"]
    entries = service.model.tasks["many"].entries
    assert len(entries) <= 7
    assert entries["report"].demand == approx(0.2, rel=0.25)
    assert entries["item_id"].rate == approx(4, rel=0.2)
    for name in entries.keys() - {"other"}:
        kinds = [kind for kind in ("cheap", "wait", "item", "report") if kind in service.signals[f"{name}.rate"].query]
        assert len(kinds) == 1
    assert lately(cluster.replay("many"), total_rate) == approx(56.6, rel=0.05)


def test_a_route_that_begins_later_raises_no_alarm(cluster):
    reports = cluster.replay("late")
    assert not any(report.drift for report in reports)
    assert [reports[-1].parameters[f"{e}.demand"].value for e in ("items", "new")] == approx([0.02, 0.05], rel=0.25)


def test_the_window_suits_the_slowest_scrape_and_the_traffic(cluster):
    assert [cluster.config.window_of(name) for name in ("clean", "slow-scrape", "quiet")] == [60, 120, 240]


def test_requests_that_really_are_slow_stay_in_seconds(cluster):
    assert cluster.windows("patient")[()][-1].values["items.latency"] == approx(12, rel=0.1)
    assert not any(finding.fault for finding in cluster.findings("patient"))


def test_haproxy_s_gauges_give_latency_and_replicas(cluster):
    values = cluster.windows("haproxy-backend")[()][-1].values
    assert [values[f"haproxy-backend.{q}"] for q in ("rate", "latency", "replicas")] == approx([50, 0.05, 3], rel=0.1)
