"""A canary with a tenth of the traffic, in a real Prometheus, under the configuration that `init` writes."""

import json

import numpy as np
import pytest
import yaml

from tests.support.cluster import TICK, Route, Store, Workload, scraped
from tests.support.models import chain
from tests.support.servers import ROOT, Daemon, Prometheus, cli, until

MINUTES, CANARY = 70, 15
CASES = {"dear": 1.2, "equal": 1.0, "dearinfo": 1.2, "equalinfo": 1.0}


def routes(share, factor=1.0):
    return {"/items": Route(120 * share, 0.005 * factor, 0.01), "/buy": Route(40 * share, 0.015 * factor, 0.05)}


def add_service(store, name, factor):
    """Its CPU is cAdvisor's, which knows no version. The canary starts up, and then runs cold for some minutes."""
    stable = Workload(name, routes(1.0), pods=3, idle=0.01)
    canary = Workload(f"{name}-canary", routes(1 / 9, factor), pods=1, idle=0.01)
    age = np.arange(canary.cpu.shape[1]) * TICK / 60 - (MINUTES - CANARY)
    canary.alive, cold = (age >= -1)[None], 1 + 0.8 * np.exp(-np.maximum(age, 0) / 1.5)
    canary.cpu = np.where(age >= 0, canary.cpu * cold, 0.9 * TICK * canary.alive)
    for path in canary.counts:
        canary.counts[path], canary.seconds[path] = (
            canary.counts[path] * (age >= 0),
            canary.seconds[path] * cold * (age >= 0),
        )
    for workload, version in ((stable, "1.4"), (canary, "1.5")):
        if name.endswith("info"):
            store.of_pods(workload, "app_build_info", scraped(name, "shop", version=version, route=""), 1)
        store.requests(workload, scraped(name, "shop", version=version * (not name.endswith("info"))))
        store.container(workload, "shop")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, store = tmp_path_factory.mktemp("canaries"), Store(MINUTES)
    for name, factor in CASES.items():
        add_service(store, name, factor)
    with Prometheus(folder, history=str(store)) as prometheus:
        (folder / "config.yaml").write_text(cli("init", "--prometheus", prometheus.url, check=True).stdout)
        yield folder / "config.yaml", store.start + 60 * (MINUTES - CANARY)


def compare(config, name, *sides):
    result = cli("compare", config, *sides, "--service", name, "--format", "json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_compare_finds_the_dearer_canary_within_15_minutes_and_not_the_cold_one(cluster):
    for name, factor in CASES.items():
        result = compare(cluster[0], name, "version=1.4", "version=1.5")
        assert (result["verdict"] == "dearer") == (factor > 1), result
        assert result["cost"]["low"] < factor < result["cost"]["high"], result


def test_a_version_that_is_still_cold_is_told_the_whole_wait(cluster):
    config, began = cluster
    result = compare(config, "dear", "version=1.4", "version=1.5", "--to", f"{began + 150:.0f}")
    window = yaml.safe_load(config.read_text())["window"]
    assert (window, result["verdict"], result["windows"]["after"]) == ("1m", "undecided", 0)
    assert 5 * 60 + 120 <= result["more_seconds"] <= 5 * 60 + 240


def test_a_tier_with_no_rate_of_its_own_is_split_by_the_counts_behind_its_latency(cluster, tmp_path):
    config = yaml.safe_load(cluster[0].read_text())
    signals = config["services"]["dear"]["signals"]
    front = {"page": {"rate": 160, "demand": "1ms", "calls": {"items": 0.75, "buy": 0.25}}}
    back = {"items": {"demand": "5ms"}, "buy": {"demand": "15ms"}}
    config["services"] = {
        "dear": {
            "model": chain(("gate", {}, None, front), ("dear", {"replicas": 3}, None, back)),
            "signals": {address: signals[address] for address in ("items.latency", "buy.latency", "dear.busy")}
            | {"page.rate": 'sum(rate(http_request_duration_seconds_count{job="dear"}[$window]))'},
            "releases": {"dear": "version"},
        }
    }
    (path := tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    cost = compare(path, "dear", "version=1.4", "version=1.5")["cost"]
    assert 1.1 < cost["ratio"] < 1.3


def test_time_ranges_and_a_version_that_never_was(cluster):
    assert compare(cluster[0], "dear", "65m..40m", "40m..18m")["verdict"] in ("same", "undecided")
    assert "did you mean '1.5'" in cli("compare", cluster[0], "version=1.4", "version=v1.5", "--service", "dear").stderr
    fitted = cli("calibrate", cluster[0], "--from", "60m", "--to", "20m", "--service", "dear", "--format", "json")
    assert json.loads(fitted.stdout)["parameters"]["items.demand"]["value"] == pytest.approx(0.005, rel=0.25)


def test_the_daemon_records_the_release_and_its_gauges_decide_the_shipped_analysis(cluster, tmp_path, running):
    config = yaml.safe_load(cluster[0].read_text()) | {"stale_after": "30m"}
    daemon = running(Daemon(tmp_path, config))
    prometheus = running(Prometheus(tmp_path, {"queuesight": daemon.port}))
    template = yaml.safe_load((ROOT / "deploy/kubernetes/operators/analysistemplate.yaml").read_text())
    query = template["spec"]["metrics"][0]["provider"]["prometheus"]["query"]
    for name, factor in CASES.items():
        daemon.wait_for(
            "canary_cost_low_ratio",
            lambda low, factor=factor: factor - 0.2 < low < factor,
            90,
            service=name,
            version="1.5",
            baseline="1.4",
        )
        assert daemon.gauge("release_timestamp_seconds", service=name, version="1.5") == pytest.approx(
            cluster[1], abs=90
        )
        assert daemon.gauge("version_info", service=name) == 2
        own = query.replace("{{args.service}}", name)
        [(_, outcome)] = until(lambda own=own: prometheus.query(own.replace("{{args.processor}}", ".+")), 10)
        assert (outcome, prometheus.query(own.replace("{{args.processor}}", "another"))) == (factor > 1, [])
    assert len(daemon.events("release")) == len(CASES)
