"""`init` against a real Prometheus that holds the metrics of several kinds of deployment."""

import json
from statistics import fmean

import pytest
from pytest import approx

from queuesight.config.loading import load_config
from tests.support.cluster import Route, Store, Workload, one_of_workers, scraped
from tests.support.exporter import history, queue_rates
from tests.support.models import DEMANDS, TWO_TIERS
from tests.support.servers import Prometheus, cli


def durations(metric, labels, rate, latency):
    return {f"{metric}_count{{{labels}}}": rate, f"{metric}_sum{{{labels}}}": rate * latency}


def pod(name, cores):
    """As cAdvisor has it: the container, and again the whole pod."""
    labels = f'namespace="prod",pod="{name}"'
    return {
        f'container_cpu_usage_seconds_total{{{labels},container="app"}}': cores,
        f"container_cpu_usage_seconds_total{{{labels}}}": cores,
    }


@pytest.fixture
def initialised(tmp_path, running):
    """The configuration that `init` prints, its text, and the signals that it then measures, by service."""

    def run(rates, gauges=None, step=15):
        prometheus, path = (
            running(Prometheus(tmp_path, history=history(rates, gauges, 900, step))),
            tmp_path / "queuesight.yaml",
        )
        result = cli("init", "--prometheus", prometheus.url)
        assert result.returncode == 0, result.stderr
        path.write_text(result.stdout)
        checked = cli("check", path)
        assert checked.returncode == 0, checked.stdout + checked.stderr
        config, measured = load_config(path), {}
        for name in config.services:
            replay = cli("replay", path, "--service", name, "--from", "8m", "--to", "1m", "--format", "jsonl")
            measured |= {
                report["service"]: report["measured"] for report in map(json.loads, replay.stdout.splitlines())
            }
        return config, result.stdout, measured

    return run


def test_routes_process_cpu_and_replicas(initialised):
    routes = {"/": 20, '/a"b\\\\.c/{id}': 10, **{f"/r{i}": 5 - i for i in range(5)}, "/metrics": 3}
    rates = {}
    for instance in ("one:80", "two:80"):
        labels = f'job="shop",instance="{instance}"'
        rates[f"process_cpu_seconds_total{{{labels}}}"] = 0.3
        for route, rate in routes.items():
            rates |= durations(
                "http_request_duration_seconds",
                f'{labels},handler="{route.replace(chr(34), chr(92) + chr(34))}"',
                rate,
                0.02,
            )
    config, text, measured = initialised(rates, step=5)
    expected = {"root": 40, "a_b_c_id": 20, "r0": 10, "r1": 8, "r2": 6, "r3_etc": 6, "other": 0}
    assert {e: measured["shop"][f"{e}.rate"] for e in config.services["shop"].network.entries} == approx(expected)
    assert [measured["shop"][address] for address in ("r3_etc.latency", "shop.busy", "shop.replicas")] == approx(
        [0.02, 0.6, 2]
    )
    assert config.window == 20
    assert "guess: no CPU limit" in text


def test_opentelemetry_and_micrometer_joined_by_a_service_graph(initialised):
    rates = durations(
        "http_server_request_duration_seconds", 'job="shop/web",instance="a:80",namespace="prod",pod="web-1"', 20, 0.05
    )
    rates |= durations("http_server_requests_seconds", 'job="cart",instance="vm:8080"', 30, 0.01) | pod("web-1", 0.2)
    rates |= {
        f'node_cpu_seconds_total{{instance="vm:9100",cpu="{c}",mode="{m}"}}': r
        for c in "0123"
        for m, r in [("user", 0.05), ("idle", 0.95)]
    }
    rates |= {
        'traces_service_graph_request_total{client="web",server="cart"}': 30,
        'traces_service_graph_request_total{client="cart",server="web"}': 0.1,
    }
    limit = {'kube_pod_container_resource_limits{namespace="prod",pod="web-1",container="app",resource="cpu"}': 0.5}
    config, _, measured = initialised(rates, limit)
    model = config.services["web"].model
    assert list(config.services) == ["web"]
    sizes = {name: (processor.cores, processor.quota) for name, processor in model.processors.items()}
    assert sizes == {"web": (1, 0.5), "cart": (4, None)}
    assert model.tasks["web"].entries["web"].calls == {"cart": 1.5}
    assert [measured["web"][address] for address in ("web.busy", "cart.busy", "cart.throughput")] == approx(
        [0.2, 0.2, 30]
    )


def test_istio_counts_each_request_once_and_in_seconds(initialised):
    rates = pod("web-5d8f7c9b6-x2k4p", 0.3) | pod("web-admin-5d8f7c9b6-zzzzz", 0.9) | pod("db-0", 0.4)
    for source, destination, rate, milliseconds in [
        ("unknown", "web", 20, 80),
        ("web", "db", 40, 15),
        ("unknown", "db", 40, 15),
    ]:
        for reporter in ("source", "destination"):
            labels = f'reporter="{reporter}",source_workload="{source}",source_workload_namespace="prod"'
            labels += f',instance="{destination}:15020"'
            labels += f',destination_workload="{destination}",destination_workload_namespace="prod"'
            rates |= durations("istio_request_duration_milliseconds", labels, rate, milliseconds)
    config, _, measured = initialised(rates)
    assert config.services["web"].model.tasks["web"].entries["web"].calls == {"db": 2}
    addresses = ("web.rate", "web.latency", "web.busy", "db.rate", "db.throughput")
    assert [measured["web"][address] for address in addresses] == approx([20, 0.08, 0.3, 40, 80])


def test_a_large_fleet_becomes_one_each(initialised):
    rates = {
        s: rate
        for i in range(25)
        for s, rate in queue_rates(10 + i, 0.01, f'namespace="prod",job="app{i}",instance="h{i}"').items()
    }
    config, text, measured = initialised(rates)
    assert config.services["fleet"].each == ("namespace", "job")
    assert text.count("\n") < 35
    assert [measured[f"fleet/prod/app{i}"]["fleet.busy"] for i in range(25)] == approx(
        [(10 + i) / 100 for i in range(25)]
    )


def test_with_nothing_to_find_it_says_what_it_looked_for(tmp_path, running):
    result = cli("init", "--prometheus", running(Prometheus(tmp_path)).url)
    assert (result.returncode, result.stdout) == (1, "")
    assert "http_server_requests_seconds_count" in result.stderr


def test_check_names_the_signal_that_would_determine_a_parameter(write_config):
    result = cli(
        "check",
        write_config(TWO_TIERS, track=DEMANDS, signals=dict.fromkeys(["browse.rate", "buy.rate", "web.busy"], "up")),
    )
    lines = {line.split()[0]: line for line in result.stdout.splitlines() if ".demand" in line}
    assert "can't be determined from these signals; add " in lines["query.demand"]
    assert "db.busy" in lines["query.demand"]
    assert "only while the mix of requests varies" in lines["buy.demand"]


def test_metric_and_by_override_what_would_be_found(tmp_path, running):
    rates = {}
    for team, rate in (("red", 10), ("blue", 30)):
        rates |= durations("http_request_duration_seconds", f'job="all",instance="{team}",team="{team}"', 1, 0.5)
        rates |= durations("db_work_seconds", f'job="all",instance="{team}",team="{team}"', rate, 0.02)
    url = running(Prometheus(tmp_path, history=history(rates))).url
    text = cli("init", "--prometheus", url, "--metric", "db_work_seconds_count", "--by", "team").stdout
    assert "red: {rate: 10," in text
    assert "blue: {rate: 30," in text
    assert "http_request" not in text
    for options, error in [
        (("--metric", "db_wrok_seconds"), "did you mean 'db_work_seconds'"),
        (("--by", "x"), "team"),
    ]:
        result = cli("init", "--prometheus", url, *options)
        assert result.returncode == 2
        assert error in result.stderr


@pytest.mark.parametrize("mesh", [False, True], ids=["by pod label", "by pod name"])
def test_a_fleet_has_the_cpu_of_each_member_s_own_container_and_leaves_out_what_it_must(initialise, mesh):
    store = Store(10)
    for i in range(23):
        workload = Workload(f"app{i}", {"/": Route(30 + i, 0.01), "/healthz": Route(1, 1e-5)}, minutes=10)
        istio = {"reporter": "destination", "destination_workload": f"app{i}", "destination_workload_namespace": "prod"}
        labels = scraped("kubernetes-pods", "prod", app=f"app{i}") | (istio | {"pod": ""} if mesh else {})
        metric = ("istio_request_duration_milliseconds", 1000) if mesh else ()
        store.requests(workload, labels, *metric, spoil=one_of_workers if i == 22 else None)
        store.container(workload, "prod", f"app{i}", 1 + i % 2)
        store.container(workload, "prod", "istio-proxy", 4, cores=0.5)
    found = initialise(store)
    assert list(found.config.services) == ["fleet"]
    members = found.windows("fleet", 8)
    assert members.keys() == {("prod", f"app{i}") for i in range(22)}
    for (_, name), windows in members.items():
        mean, i = {a: fmean(w.values[a] for w in windows) for a in windows[-1].values}, int(name[3:])
        assert mean["fleet.busy"] / mean["fleet.rate"] == approx(0.01, rel=0.05)
        assert (mean["fleet.replicas"], mean["fleet.quota"]) == (2, 1 + i % 2)
    assert found.findings("fleet") == []
