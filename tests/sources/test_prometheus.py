"""The installed daemon against a real Prometheus."""

import itertools
import json
import signal
import time
from collections import Counter

import pytest
from pytest import approx

from tests.support.certificates import self_signed
from tests.support.exporter import SIGNALS, Counters, history, queue_rates
from tests.support.models import ONE_QUEUE, guessing
from tests.support.servers import Daemon, Prometheus, WebServer, cli, http, until

STORED = queue_rates(20, 0.02, 'job="app"')


def config(url, window="1s", signals=SIGNALS, source=None, **service):
    return {
        "version": 1,
        "window": window,
        "sources": {"prom": {"type": "prometheus", "url": url, "timeout": 2} | (source or {})},
        "services": {"shop": {"model": guessing(ONE_QUEUE, {"api.demand": 0.5}), "signals": signals, **service}},
    }


def near(value):
    return lambda now: now == approx(value, rel=0.1)


def times(daemon):
    return [point["time"] for point in daemon.api("services/shop/history")["history"]]


def test_a_changed_demand_reaches_the_gauges_and_a_large_step_recalibrates(tmp_path, running):
    counters = Counters(queue_rates(200, 0.001))
    prometheus = running(Prometheus(tmp_path, {"app": running(WebServer(counters)).port}))
    daemon = running(Daemon(tmp_path, config(prometheus.url, drift={"warm_up": 6, "for": 3})))
    daemon.wait_for("warming_up", 0)
    daemon.wait_for("demand_seconds", near(0.001), entry="api", service="shop")
    counters.rates = queue_rates(200, 0.003)
    daemon.wait_for("demand_seconds", near(0.003))
    daemon.wait_for("recalibrations_total", lambda count: count >= 1, outcome="accepted")
    daemon.wait_for("drift", 1, parameter="api.demand")
    assert daemon.events("recalibration")[0]["service"] == "shop"
    assert all(moment == int(moment) for moment in times(daemon))
    assert daemon.stop() == 0


def test_backfill_gives_estimates_at_once_even_past_the_servers_limit_of_points(tmp_path, running):
    prometheus = running(Prometheus(tmp_path, history=history(STORED, seconds=1800), prefix="/prom"))
    daemon = running(Daemon(tmp_path, config(prometheus.url, "1m", source={"backfill": "9d"})))
    daemon.wait_for("windows_total", lambda count: count >= 28, outcome="tracked")
    assert daemon.gauge("demand_seconds") == approx(0.02, rel=0.1)
    assert {moment % 60 for moment in times(daemon)} == {0}


def test_by_default_a_sample_of_the_last_days_fills_the_memory(tmp_path, running):
    prometheus = running(Prometheus(tmp_path, history=history(STORED, seconds=4 * 86_400, step=30)))
    daemon = running(Daemon(tmp_path, config(prometheus.url, "2m") | {"history": 1000}))
    daemon.wait_for("last_window_timestamp_seconds", lambda moment: moment > time.time() - 300)
    found = times(daemon)
    assert time.time() - found[0] == approx(3 * 86_400, rel=0.05)
    assert Counter(after - before for before, after in itertools.pairwise(found)).most_common(2) == [
        (600, approx(432, abs=2)),
        (120, approx(60, abs=2)),
    ]
    assert daemon.gauge("demand_seconds") == approx(0.02, rel=0.1)


@pytest.mark.parametrize("outage", ["stopped", "frozen"])
def test_after_an_outage_the_missed_windows_are_fetched_in_order(tmp_path, running, outage):
    # Stored history that reaches into the future stands for a server whose data outlasts its outage.
    prometheus = running(Prometheus(tmp_path, history=history(STORED, seconds=180, step=1, end=time.time() + 150)))
    signals = {address: query.replace("$window", "3s") for address, query in SIGNALS.items()}
    daemon = running(
        Daemon(tmp_path, config(prometheus.url, signals=signals, source={"backfill": "5s"}) | {"stale_after": "3s"})
    )
    daemon.wait_for("headroom_ratio", near(2.5))
    prometheus.stop() if outage == "stopped" else prometheus.send(signal.SIGSTOP)
    daemon.wait_for("source_up", 0)
    daemon.wait_for("stale", 1)
    assert daemon.gauge("predicted_latency_seconds") is daemon.gauge("headroom_ratio") is None
    assert daemon.gauge("demand_seconds") == approx(0.02, rel=0.1)
    back = time.time()
    prometheus.start() if outage == "stopped" else prometheus.send(signal.SIGCONT)
    daemon.wait_for("last_window_timestamp_seconds", lambda moment: moment > back)
    daemon.wait_for("stale", 0)
    assert {after - before for before, after in itertools.pairwise(times(daemon))} == {1}


def test_a_faulty_query_is_named_and_the_other_signals_go_on(tmp_path, running):
    stored = STORED | queue_rates(1e-9, 0.02, 'job="other"')
    prometheus = running(Prometheus(tmp_path, history=history(stored)))
    signals = SIGNALS | {
        "cpu.busy": "rate(process_cpu_seconds_total[$window])",
        "cpu.replicas": "count(",
        "cpu.cores": "absent_metric",
    }
    daemon = running(Daemon(tmp_path, config(prometheus.url, "1m", signals, track=["api.demand"])))
    daemon.wait_for("demand_seconds", near(0.02))
    for address, cause in [("cpu.busy", "several_series"), ("cpu.replicas", "query"), ("cpu.cores", "no_series")]:
        assert daemon.gauge("signal_error", signal=address, cause=cause) == 1
    assert "several series where one is meant, differing in job" in daemon.log


def test_tls_and_basic_auth_with_no_secret_shown(tmp_path, running):
    certificate, key = self_signed(tmp_path)
    users = {"me": "$2b$04$19aSgyZtglcSIAAUgzpZ7OH.n2dw30LxFmlUg2VHAWc1Uh.IgDPUa"}  # bcrypt of hunter2
    web = {"tls_server_config": {"cert_file": certificate, "key_file": key}, "basic_auth_users": users}
    prometheus = running(Prometheus(tmp_path, history=history(STORED), web=web))
    for password, source, error in [
        ("hunter2", {"ca_file": certificate}, None),
        ("hunter3", {"ca_file": certificate}, "401"),
        ("hunter2", {}, "certificate"),
    ]:
        with Daemon(
            tmp_path,
            config(f"https://me:{password}@127.0.0.1:{prometheus.port}", "1m", source=source) | {"state": None},
        ) as daemon:
            if error:
                assert error in until(lambda: daemon.api("services")["sources"]["prom"]["error"])
            else:
                daemon.wait_for("demand_seconds", near(0.02))
            assert "hunter" not in daemon.log + daemon.metrics() + json.dumps(
                [daemon.api("services"), daemon.api("services/shop")]
            )


def test_a_token_and_a_tenant_header_are_sent_and_a_rotated_token_is_picked_up(tmp_path, running):
    prometheus, token = running(Prometheus(tmp_path, history=history(STORED))), tmp_path / "token"

    def gateway(path, headers):
        allowed = (headers["Authorization"], headers["X-Scope-OrgID"]) == ("Bearer new-token", "team")
        return http(prometheus.url + path) if allowed else (401, f"no: {headers['Authorization']}")

    token.write_text("old-token\n")
    source = {"token_file": "token", "headers": {"X-Scope-OrgID": "team"}}
    daemon = running(Daemon(tmp_path, config(running(WebServer(gateway)).url, "1m", source=source)))
    daemon.wait_for("source_errors_total", bool, cause="http")
    token.write_text("new-token\n")
    daemon.wait_for("demand_seconds", near(0.02))
    assert "-token" not in daemon.log


def test_secrets_that_a_proxy_echoes_are_not_logged(tmp_path, running):
    echo = running(
        WebServer(lambda path, headers: (422, json.dumps({"status": "error", "error": f"{headers['Cookie']} {path}"})))
    )
    daemon = running(
        Daemon(tmp_path, config(f"{echo.url}?key=hunter2", source={"headers": {"Cookie": "id=hunter3; lang=en"}}))
    )
    daemon.wait_for("signal_error", 3)
    assert "hunter" not in daemon.log + json.dumps(daemon.api("services/shop"))


def test_no_bad_reply_loses_a_window(tmp_path, running):
    prometheus, spoil = running(Prometheus(tmp_path, history=history(STORED))), [None]

    def gateway(path, _):
        return spoil[0](http(prometheus.url + path)[1]) if spoil[0] else http(prometheus.url + path)

    replies = [
        ("http", lambda _: (404, "not found")),
        ("http", lambda _: (503, '{"status": "error", "error": "query timed out"}')),
        ("http", lambda _: (302, "", {"Location": "/login"})),
        ("reply", lambda _: (200, "<html>Sign in</html>")),
        ("reply", lambda body: (200, body[: len(body) // 2])),
        ("timeout", lambda body: (time.sleep(3), (200, body))[1]),
    ]
    spoil[0] = replies[0][1]
    daemon = running(Daemon(tmp_path, config(running(WebServer(gateway)).url, "1m")))
    for cause, spoil[0] in replies:
        before = daemon.gauge("source_errors_total", cause=cause) or 0
        daemon.send(signal.SIGHUP)  # ends the backoff
        daemon.wait_for("source_errors_total", lambda count, before=before: count > before, cause=cause)
        assert (daemon.gauge("source_up"), daemon.gauge("windows_total")) == (0, 0)
    spoil[0] = None
    daemon.send(signal.SIGHUP)
    daemon.wait_for("windows_total", lambda count: count >= 9, outcome="tracked")


@pytest.mark.parametrize(
    ("cause", "spoil"),
    [
        ("partial", lambda body: body[:-1] + ',"warnings":["store 2 is down"]}'),
        ("too_large", lambda _: " " * (65 << 20)),
    ],
    ids=["partial", "too large"],
)
def test_a_signal_whose_reply_stays_unusable_is_left_out(tmp_path, running, cause, spoil):
    prometheus = running(Prometheus(tmp_path, history=history(STORED)))

    def gateway(path, _):
        body = http(prometheus.url + path)[1]
        return 200, spoil(body) if "process_cpu" in path else body

    daemon = running(
        Daemon(tmp_path, config(running(WebServer(gateway)).url, "1m", source={"timeout": 20}, track=["api.demand"]))
    )
    daemon.wait_for("demand_seconds", near(0.02))
    assert daemon.gauge("signal_error", signal="cpu.busy", cause=cause) == 1
    assert "cpu.busy" not in daemon.api("services/shop")["report"]["measured"]


def test_replay_over_prometheus_finds_a_past_incident(tmp_path, running):
    end = time.time() - 86_400
    stored = history(
        lambda elapsed: queue_rates(20, 0.01 if elapsed < 2400 else 0.015, 'job="app"'), seconds=3600, end=end
    )
    daemon = Daemon(tmp_path, config(running(Prometheus(tmp_path, history=stored)).url, "1m"))
    result = cli("replay", daemon.config_file, "--from", "now-25h", "--to", f"{end:.0f}", "--format", "jsonl")
    reports = [json.loads(line) for line in result.stdout.splitlines()]
    assert 57 <= len(reports) <= 61
    assert (reports[35]["drift"], reports[-1]["drift"]) == ([], ["api.demand"])


def test_check_shows_each_signals_value_or_its_fault(tmp_path, running):
    prometheus = running(Prometheus(tmp_path, history=history(STORED | queue_rates(1, 0.02, 'job="b"'))))

    def check(**changes):
        signals = SIGNALS | {address.replace("_", ".", 1): query for address, query in changes.items()}
        return cli(
            "check",
            Daemon(
                tmp_path,
                config(prometheus.url, "1m", signals)
                | {"services": {"shop": {"model": ONE_QUEUE, "signals": signals}}},
            ).config_file,
        )

    good = check()
    assert good.returncode == 0, good.stdout
    assert "21/s" in good.stdout
    bad = check(
        api_latency=f"1000 * {SIGNALS['api.latency']}",
        cpu_utilization="vector(40)",
        cpu_busy="vector(3)",
        cpu_replicas="absent_metric",
        cpu_cores="process_cpu_seconds_total",
        app_busy_threads="vector(0) / 0",
    )
    assert bad.returncode == 1
    for fault in (
        "like milliseconds",
        "like percent",
        "more busy than the 1 cores",
        "no series",
        "several series",
        "all NaN",
    ):
        assert fault in bad.stdout
