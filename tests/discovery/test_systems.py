"""`init` on whole stacks: who calls whom, databases, and pools."""

import statistics

import pytest
from pytest import approx

from tests.support.cluster import TICK
from tests.support.servers import cli
from tests.support.stack import Stack


def shop(stack):
    """Express calls Flask, which it times; Flask calls PostgreSQL and Redis, which only their rates show."""
    view, order = stack.arrivals(20), stack.arrivals(8)
    heavy, light, cached = stack.spent(order, 0.006), stack.spent(view + order, 1e-4), stack.spent(2 * view, 5e-6)
    calling = {"/view": (view, 1e-3 * view), "/order": (order, heavy + 7e-4 * order)}
    _, times = stack.service("app", calling, "flask_http_request_duration_seconds", cpu=False, phase=5)
    stack.group("app", "gunicorn", 0.004 * (view + order), processes=5)
    gate, _ = stack.service("gate", {"/view": (view, times["/view"]), "/order": (order, times["/order"])})
    peer = gate | {"server_address": "app.internal", "server_port": "80"}
    stack.timer("http_client_request_duration_seconds", peer, view + order, sum(times.values()))

    exporter = {"job": "postgres", "instance": "db:9187"}
    for query, counts, spent in (("-7112345678", order, heavy), ("42", view + order, light)):
        stack.counter("pg_stat_statements_calls_total", exporter | {"queryid": query}, counts, phase=10)
        stack.counter("pg_stat_statements_seconds_total", exporter | {"queryid": query}, spent, phase=10)
    stack.counter("process_cpu_seconds_total", exporter, 0.9 * TICK)
    stack.group("db", "postgres", 0.8 * (heavy + light), processes=9)

    exporter = {"job": "redis", "instance": "cache:9121"}
    for command, counts, spent in (("get", 2 * view, cached), ("info", 1, 1e-3)):
        stack.counter("redis_commands_total", exporter | {"cmd": command}, counts)
        stack.counter("redis_commands_duration_seconds_total", exporter | {"cmd": command}, spent)
    for mode in ("user", "sys"):
        stack.counter(f"redis_cpu_{mode}_seconds_total", exporter, 4 * cached)


def bank(stack):
    """Tomcat and HikariCP, in front of MySQL."""
    asked = stack.arrivals(30)
    querying = stack.spent(3 * asked, 0.002)
    labels, _ = stack.service("bank", {"/balance": (asked, 2 * querying)}, "http_server_requests_seconds")
    stack.gauge("tomcat_threads_config_max_threads", labels, 200)
    stack.gauge("hikaricp_connections_max", labels, 10)
    stack.timer("hikaricp_connections_usage_seconds", labels, asked, 2 * querying)
    exporter = {"job": "mysql", "instance": "ledger:9104", "digest": "ab12", "schema": "bank"}
    stack.counter("mysql_perf_schema_events_statements_total", exporter, 3 * asked)
    stack.counter("mysql_perf_schema_events_statements_seconds_total", exporter, querying)
    stack.group("ledger", "mysqld", 0.7 * querying)


def managed(stack):
    """A database of which only the number of queries is known, and a route that always fails."""
    asked = stack.arrivals(100)
    labels, _ = stack.service("blog", {"/": (asked, 0.01 * asked)})
    stack.timer("http_request_duration_seconds", labels | {"route": "/feed", "status": "503"}, stack.arrivals(9), 0.1)
    stack.counter("mysql_global_status_questions", {"job": "rds", "instance": "rds:9104"}, 10 * asked)


def loners(stack):
    """They only share the swing of the load."""
    rails, go, _ = (stack.service(name, {"/": (stack.arrivals(40), 0)})[0] for name in ("rails", "go", "php"))
    for worker in "01":
        stack.gauge("puma_max_threads", rails | {"index": worker}, 5)
    stack.gauge("go_sql_max_open_connections", go, 25)
    stack.gauge("go_sql_in_use_connections", go, 0.1 * stack.swing)
    stack.gauge("go_sched_gomaxprocs_threads", go, 64)
    stack.gauge("phpfpm_total_processes", {"job": "fpm", "instance": "php:9253"}, 12)
    outside = go | {"server_address": "rails.example.com"}
    stack.timer("http_client_request_duration_seconds", outside, stack.arrivals(5), 0.1)
    stack.gauge("nginx_up", {"job": "nginx"}, 1)


@pytest.fixture(scope="module")
def found(initialise):
    stack = Stack()
    for add in (shop, bank, managed, loners):
        add(stack)
    return initialise(stack)


def calls_of(found, service):
    network = found.config.services[service].network
    return {address: network.values[network.slots[address].place] for address in network.addresses("calls")}


def test_tiers_are_joined_by_calls_and_not_by_a_shared_swing(found):
    tiers = {name: set(service.model.processors) for name, service in found.config.services.items()}
    joined = {"gate": {"gate", "app", "postgres", "redis"}, "bank": {"bank", "mysql"}, "blog": {"blog", "rds"}}
    assert tiers == joined | {name: {name} for name in ("rails", "go", "php")}
    assert "gate calls app, by http_client_request_duration_seconds" in found.said
    assert "# calls postgres, a guess: their rates move together, with a correlation of 0." in found.path.read_text()


def test_each_route_gets_its_own_calls_and_the_heaviest_statement_an_entry(found):
    calls = {a: count for a, count in calls_of(found, "gate").items() if count > 0.05 and not a.startswith("other")}
    expected = {"view.calls.app_view": 1, "order.calls.app_order": 1, "app_order.calls.postgres_71123456": 1}
    expected |= {"app_view.calls.postgres_other": 1, "app_order.calls.postgres_other": 1, "app_view.calls.redis": 2}
    assert calls == approx(expected, rel=0.35)  # scrapes at different moments blur the bumps


def test_pools_come_from_their_exporters(found):
    tasks = (task for service in found.config.services.values() for task in service.model.tasks.items())
    pools = {name: (task.threads, task.timer) for name, task in tasks if task.threads}
    workers = {name: (size, "inside") for name, size in {"app": 4, "bank": 200, "rails": 10, "php": 12}.items()}
    assert pools == workers | {"bank_pool": (10, "outside"), "go_pool": (25, "outside")}
    assert calls_of(found, "bank")["balance.calls.bank_pool_mysql"] == approx(3, rel=0.02)


def test_a_database_that_only_counts_is_no_bottleneck_and_a_failing_route_no_fault(found):
    last = found.replay("blog")[-1]
    assert (last.bottleneck, last.condition, last.rejected) == ("blog.cores", "failing", {})
    assert cli("check", found.path, "--service", "blog").returncode == 0


def test_guesses_and_blind_spots_are_said(found):
    assert "go: {cores: 64, replicas: 1}  # guess: GOMAXPROCS" in found.path.read_text()
    assert "can't see the time that requests take in nginx: " in found.said
    assert "can't see the connection pool of app" in found.said


@pytest.mark.parametrize(
    ("service", "demands"),
    [("gate", {"app_view": 0.004, "postgres_71123456": 0.0048}), ("bank", {"balance": 0.004, "mysql": 0.0014})],
)
def test_the_model_is_trusted_and_quiet_and_finds_the_costs(found, service, demands):
    reports = found.replay(service)
    assert {(r.trusted, r.condition, r.error, *r.drift) for r in reports} == {(True, "healthy", None)}
    assert found.findings(service) == []
    tracked = {e: statistics.median(r.parameters[f"{e}.demand"].value for r in reports[-10:]) for e in demands}
    assert tracked == approx(demands, rel=0.25)
