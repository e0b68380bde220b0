"""What `check` and the daemon find wrong with the data behind queries that somebody wrote by hand."""

import pytest
import yaml

from queuesight.sources.prometheus.promql import Selector, restricted, selectors_in
from tests.support.cluster import Route, Store, Workload, one_of_workers, scraped
from tests.support.exporter import Counters, queue_rates
from tests.support.servers import Daemon, Prometheus, WebServer, cli

REQUESTS = 'rate(http_request_duration_seconds_{}{{job="{}"}}[$window])'
CPU = 'rate(container_cpu_usage_seconds_total{{namespace="{}"}}[$window])'


def service(name, inside="{}", **changes):
    """Its first guesses agree with wrong data, as they would if they were drawn from it."""
    count, spent = (f"sum({inside.format(REQUESTS.format(part, name))})" for part in ("count", "sum"))
    entries = {"api": {"rate": 50, "demand": "20ms", "delay": "50s"}}
    return {
        "model": {
            "processors": {"cpu": {"cores": 2, "replicas": 2}},
            "tasks": {"app": {"processor": "cpu", "entries": entries}},
        },
        "signals": {"api.rate": count, "api.latency": f"{spent} / {count}", "cpu.busy": f"sum({CPU.format(name)})"},
    } | changes


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    """The exit status of `check`, and by service the lines of its faults and warnings."""
    store, folder = Store(), tmp_path_factory.mktemp("check")

    def stored(name, container=None, workload=None, **options):
        workload = workload or Workload(name)
        store.requests(workload, scraped(name, name), **options)
        store.container(workload, name, **container or {})
        return workload

    stored("clean")
    stored("idling", workload=Workload("idling", {"/": Route(10, 0.005)}, idle=0.4))
    store.requests(stored("twice"), scraped("twice", "twice", peer="b"), phase=5)
    stored("cadvisor", {"cadvisor": [{"service": "old"}, {"service": "new"}]})
    store.container(stored("totals"), "totals", "")
    store.container(stored("sidecar"), "sidecar", "istio-proxy", cores=0.2)
    stored("workers", spoil=one_of_workers)
    stored("millis", scale=1000)
    stored("parallel", scale=0.1)
    stored("rare", every=60)
    stored("quiet", workload=Workload("quiet", {"/": Route(0.02, 0.02)}))
    names = (
        "clean",
        "idling",
        "twice",
        "cadvisor",
        "totals",
        "sidecar",
        "workers",
        "millis",
        "parallel",
        "rare",
        "quiet",
    )
    services = {name: service(name) for name in names} | {"mended": service("twice", "max by (pod, route) ({})")}
    with Prometheus(folder, history=str(store)) as prometheus:
        sources = {"prom": {"type": "prometheus", "url": prometheus.url}}
        config = {"version": 1, "window": "1m", "sources": sources, "services": services}
        (folder / "config.yaml").write_text(yaml.safe_dump(config))
        result = cli("check", folder / "config.yaml")
    parts = [part.splitlines() for part in result.stdout.split("\nService ")[1:]]
    return result.returncode, {lines[0]: [x for x in lines if x.startswith(("FAULT", "Warning"))] for lines in parts}


def test_each_fault_is_named_with_its_remedy_and_sound_data_draws_nothing(checked):
    status, said = checked
    assert status == 1
    assert said["clean"] == said["mended"] == said["idling"] == []
    for name, words in {
        "twice": ("FAULT: api.rate", "duplicates that differ in peer", "max without (peer)"),
        "cadvisor": ("FAULT: cpu.busy", "duplicates that differ in service"),
        "totals": ("FAULT: cpu.busy", 'add container!=""'),
        "sidecar": ("Warning: cpu.busy", 'add container!="istio-proxy"'),
        "workers": ("FAULT: api.rate", "resets all the time", "merge them"),
        "millis": ("FAULT: api.latency", "looks like milliseconds", "scale: 0.001"),
        "parallel": ("FAULT: cpu.busy", "more than its latency"),
        "rare": ("FAULT: api.rate", "scrape interval is 60s", "window: 4m"),
        "quiet": ("FAULT: api.rate", "too few requests", "set `window:"),
    }.items():
        assert any(all(word in line for word in words) for line in said[name]), (name, said[name])


def test_the_daemon_finds_a_duplicate_that_appears_later(tmp_path, running):
    rates = queue_rates(200, 0.001, 'job="app",instance="a"')
    counters, doubled = Counters(rates), [False]

    def respond(*_):
        text = counters()[1]
        return 200, text + text.replace('job="app"', 'job="app",peer="b"') * doubled[0]

    prometheus = running(Prometheus(tmp_path, {"app": running(WebServer(respond)).port}, "100ms"))
    shop = service("app")
    del shop["signals"]["cpu.busy"]
    sources = {"prom": {"type": "prometheus", "url": prometheus.url}}
    daemon = running(Daemon(tmp_path, {"version": 1, "window": 0.4, "sources": sources, "services": {"shop": shop}}))
    assert daemon.gauge("data_finding") is None
    doubled[0] = True
    daemon.wait_for("data_finding", 1, cause="duplicates", signal="api.rate", severity="fault")
    assert "differ in peer" in daemon.api("services/shop")["findings"][0]["message"]
    assert daemon.events("finding")[-1]["cause"] == "duplicates"


def test_selectors_are_found_in_any_spelling_and_nothing_else_is():
    query = """sum by (job, on) (rate (a_total{x="}{", y=~'b|c',}[5m] offset 1h)) # or not_this
        / on (job) group_left max(b:c) without (le) * 1e3 and label_replace(d, "e", "$1", "f", "g{2}")"""
    first = Selector("a_total", ("""x="}{", y=~'b|c'""",))
    assert selectors_in(query) == {first: True, Selector("b:c"): False, Selector("d"): False}
    assert 'max(b:c{z="1"}) without' in restricted(query, {Selector("b:c"): 'z="1"'}, {})
