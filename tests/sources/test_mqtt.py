"""The installed daemon against a real Mosquitto."""

import json
import signal
import subprocess
import time

import pytest
from pytest import approx

from tests.support.certificates import self_signed
from tests.support.models import ONE_QUEUE, START, queue_window
from tests.support.servers import Daemon, Mosquitto, cli, program, until

TOPIC = "queuesight/shop"
# What mosquitto_passwd makes of hunter2.
HASH = (
    "$7$101$OSVKumCuOb2Hq2tL$/VBgN+PRW+voJue6PlYVZZ1/sX18+qrH+uszVTils0wC3fVJQAqqy/KVKbSMec55zToyv/kzLY63Nmc1ZpLOLA=="
)


def tracked(daemon, count, **labels):
    daemon.wait_for("windows_total", count, outcome="tracked", **labels)


def test_a_changed_demand_reaches_the_gauges_and_a_replay_gives_the_same(broker, mqtt_daemon):
    daemon, records = mqtt_daemon(), [queue_window(i, 0.01 if i < 30 else 0.03) for i in range(40)]
    broker.publish(TOPIC, *records[:30])
    tracked(daemon, 30)
    assert daemon.gauge("demand_seconds", service="shop", entry="api") == approx(0.01, rel=0.1)
    broker.publish(TOPIC, records[30:])
    tracked(daemon, 40)
    assert daemon.gauge("demand_seconds") == approx(0.03, rel=0.1)
    assert daemon.gauge("recalibrations_total", outcome="accepted") == 1
    assert subprocess.run([program("promtool"), "check", "metrics"], input=daemon.metrics(), text=True).returncode == 0

    replayed = cli("replay", daemon.config_file, "-", "--format", "jsonl", input="\n".join(map(json.dumps, records)))
    assert json.loads(replayed.stdout.splitlines()[-1]) == daemon.api("services/shop")["report"]
    answer = json.loads(cli("solve", daemon.config_file, "--state", "--format", "json").stdout)
    assert answer["headroom"] == approx(1 / (24 * 0.03), rel=0.02)


def test_a_bad_payload_is_counted_logged_and_skipped(broker, mqtt_daemon):
    daemon = mqtt_daemon()
    bad = [
        b"{",
        b"\xff\xfe\x00",
        b"[" * 100_000,
        7,
        {"api.rate": 5},
        {"time": START, "api.rate": True},
        {"time": START, "nonsense": 1},
    ]
    broker.publish(TOPIC, *bad, b" " * (5 << 20), [queue_window(1), "stray", queue_window(2) | {"api.latancy": 1}])
    broker.publish("queuesight/shpo", queue_window(3))
    broker.publish(TOPIC, queue_window(4) | {"cpu.busy": 1.7e9})
    tracked(daemon, 3)
    assert daemon.gauge("windows_total", outcome="invalid") == daemon.gauge("source_errors_total", cause="payload") == 8
    assert (
        daemon.gauge("source_errors_total", cause="too_large")
        == daemon.gauge("bad_readings_total", cause="impossible")
        == 1
    )
    assert "did you mean 'shop'?" in daemon.log
    assert "did you mean 'api.latency'?" in daemon.log


def test_duplicate_retained_late_and_far_future_windows_each_count_once_for_what_they_are(broker, mqtt_daemon):
    broker.publish(TOPIC, queue_window(1), retain=True)
    daemon = mqtt_daemon()
    future = queue_window(0, start=time.time() + 86_400)
    broker.publish(TOPIC, queue_window(2), queue_window(2), queue_window(4), queue_window(3), future, queue_window(5))
    tracked(daemon, 4)
    assert [daemon.gauge("windows_total", outcome=outcome) for outcome in ("duplicate", "late", "future")] == [1, 1, 1]
    broker.publish(TOPIC, queue_window(6))
    tracked(daemon, 5)
    daemon.stop()
    daemon.start()
    daemon.wait_for("windows_total", 2, outcome="late")  # the retained one, again
    tracked(daemon, 5)


@pytest.mark.parametrize("outage", ["stopped", "frozen"])
def test_it_reconnects_and_gets_what_was_published_before_it_did(broker, mqtt_daemon, outage):
    daemon = mqtt_daemon()
    broker.publish(TOPIC, *map(queue_window, range(5)))
    tracked(daemon, 5)
    broker.stop() if outage == "stopped" else broker.send(signal.SIGSTOP)
    daemon.wait_for("source_up", 0)
    daemon.send(signal.SIGSTOP)
    broker.start() if outage == "stopped" else broker.send(signal.SIGCONT)
    broker.publish(TOPIC, *map(queue_window, range(5, 60)))
    daemon.send(signal.SIGCONT)
    tracked(daemon, 60)


def test_what_is_published_while_the_daemon_is_down_waits_for_it(broker, mqtt_daemon):
    daemon = mqtt_daemon()
    assert daemon.stop() == 0
    broker.publish(TOPIC, *map(queue_window, range(30)))
    tracked(daemon.start(), 30)


def test_sigterm_amid_a_backlog_loses_nothing(broker, mqtt_daemon):
    daemon = mqtt_daemon()
    broker.publish(TOPIC, *map(queue_window, range(50)))  # few enough for a busy machine to drain in time
    daemon.stop()
    tracked(daemon.start(), 50)


def test_a_retained_window_is_as_old_as_its_time(broker, mqtt_daemon):
    broker.publish(TOPIC, queue_window(0, start=time.time() - 86_400), retain=True)
    tracked(daemon := mqtt_daemon(), 1)
    assert daemon.gauge("stale") == 1


def test_a_changed_topic_leaves_no_subscription_to_fill_the_brokers_queue(tmp_path, running):
    broker = running(Mosquitto(tmp_path, "allow_anonymous true\nmax_queued_messages 20"))
    source = {"type": "mqtt", "url": broker.url}
    for topic in ("queuesight/#", "prod/+"):
        config = {
            "version": 1,
            "sources": {"bus": source | {"topic": topic}},
            "services": {"shop": {"model": ONE_QUEUE}},
        }
        with Daemon(tmp_path, config) as daemon:
            daemon.wait_for("source_up", 1)
    broker.publish(TOPIC, *map(queue_window, range(100, 150)))
    broker.publish("prod/shop", *map(queue_window, range(10)))
    tracked(running(daemon), 10)


def test_requests_are_folded_into_windows(broker, mqtt_daemon):
    daemon = mqtt_daemon(window="1s")
    batches = [
        [{"time": START + second + i / 50, "entry": "api", "latency": 0.04} for i in range(1, 51)]
        for second in range(10)
    ]
    broker.publish(TOPIC, *batches[:6])
    daemon.send(signal.SIGHUP)  # the open window must outlast a reload
    until(lambda: daemon.events("reloaded"))
    broker.publish(TOPIC, *batches[6:])
    tracked(daemon, 10)
    assert daemon.api("services/shop")["report"]["measured"] == approx({"api.rate": 50, "api.latency": 0.04})
    assert daemon.gauge("demand_seconds") == approx(0.04 / (1 + 50 * 0.04), rel=0.03)


def test_credentials_and_tls(tmp_path, running):
    (certificate, key), passwords = self_signed(tmp_path), tmp_path / "passwords"
    passwords.write_text(f"me:{HASH}\n")
    extra = f"password_file {passwords}\ncertfile {certificate}\nkeyfile {key}"
    broker = running(
        Mosquitto(tmp_path, extra, auth={"username": "me", "password": "hunter2"}, tls={"ca_certs": certificate})
    )
    (tmp_path / "password").write_text("hunter3")
    source = {
        "type": "mqtt",
        "url": f"mqtts://me@127.0.0.1:{broker.port}",
        "password_file": "password",
        "ca_file": certificate,
    }
    daemon = running(
        Daemon(tmp_path, {"version": 1, "sources": {"bus": source}, "services": {"shop": {"model": ONE_QUEUE}}})
    )
    assert "authorized" in until(lambda: daemon.api("services")["sources"]["bus"]["error"])
    assert daemon.gauge("source_errors_total", cause="credentials") == daemon.gauge("source_errors_total")
    (tmp_path / "password").write_text("hunter2")
    daemon.wait_for("source_up", 1)
    broker.publish(TOPIC, queue_window(1))
    tracked(daemon, 1)
    assert "hunter" not in daemon.log
