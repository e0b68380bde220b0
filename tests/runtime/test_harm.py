"""No service, reload, bad byte or step of the clock harms the rest."""

import asyncio
import json
import resource
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from queuesight.common.window import Window
from tests.support.models import ONE_QUEUE, queue_window, track
from tests.support.servers import Daemon, cli, http, until
from tests.support.stores import SIGNALS, STEP, Store, mimir_outage

SHOP = {"model": ONE_QUEUE, "track": ["api.demand"]}
RECORDS = [queue_window(i, 0.01 if i < 25 else 0.03) for i in range(110)]


def patched(folder, code):
    """The command, with a fault that can't be brought about from outside."""
    script = folder / "patched"
    lines = [f"#!{sys.executable}", "import socket, time", "from queuesight.monitor.monitor import Monitor", code]
    script.write_text("\n".join([*lines, "from queuesight.cli import main", "main()"]))
    script.chmod(0o755)
    return script


@pytest.fixture
def start(tmp_path, broker, running):
    def started(services, code=""):
        config = {"version": 1, "sources": {"bus": {"type": "mqtt", "url": broker.url}}, "services": services}
        daemon = running(Daemon(tmp_path, config, **{"executable": patched(tmp_path, code)} if code else {}))
        daemon.wait_for("source_up", 1)
        return daemon

    return started


def feed(broker, daemon, records, service="shop"):
    broker.publish(f"queuesight/{service}", records)
    daemon.wait_for("last_window_timestamp_seconds", records[-1]["time"], 20, service=service)


STALLING = """
step = Monitor.step
Monitor.step = lambda self, *more: time.sleep(3600) if self.name.startswith("stuck") else step(self, *more)
"""


def test_a_service_that_stalls_is_suspended_and_holds_up_neither_the_others_nor_a_stop(broker, start):
    daemon = start({"stuck-for-long": SHOP, "shop": SHOP}, STALLING)
    broker.publish("queuesight/stuck-for-long", RECORDS[:6])
    feed(broker, daemon, RECORDS[:30])
    assert daemon.gauge("windows_total", service="stuck-for-long") == 0
    daemon.send(signal.SIGTERM)
    assert daemon.process.wait(10) == 0

    daemon = start({"stuck": SHOP | {"budget": "0.2s"}, "shop": SHOP}, STALLING)
    assert daemon.gauge("windows_total", service="shop") == 30
    feed(broker, daemon, RECORDS[6:12], "stuck")
    shown = daemon.api("services/stuck")
    assert daemon.gauge("suspended", service="stuck", cause="overrun") == 1
    assert (shown["status"], shown["condition"]) == ("unreliable", "healthy")
    assert "suspended, as a window takes over its budget of 0.2 s" in shown["headline"]
    assert [event["reason"] for event in daemon.events("suspended")] == [shown["suspended"]]


def test_a_reload_that_fails_for_one_service_changes_nothing(broker, start):
    failing = (
        "adopt = Monitor.adopt\nMonitor.adopt = lambda self, *more: 1 / (self.name != 'shop') and adopt(self, *more)"
    )
    daemon = start({"first": SHOP, "shop": SHOP}, failing)
    feed(broker, daemon, RECORDS[:30])
    before, changed = daemon.config_file.read_text(), SHOP | {"objectives": {"api.latency": 1}}
    services = json.dumps({"first": changed, "new": SHOP, "shop": changed})
    daemon.write(f"{before.partition('services:')[0]}services: {services}")
    daemon.send(signal.SIGHUP)
    daemon.wait_for("config_last_reload_successful", 0)
    assert (daemon.gauge("members"), daemon.api("services/first")["objectives"]) == (2, {})
    feed(broker, daemon, RECORDS[30:35])
    daemon.stop()
    daemon.write(before)
    assert (daemon.start().gauge("windows_total", service="shop"), daemon.events("state_damaged")) == (35, [])


def test_a_bad_byte_sets_only_its_own_record_aside_and_an_empty_file_is_said(tmp_path, broker, start):
    daemon, path = start({"shop": SHOP, "other": SHOP}), tmp_path / "state/queuesight.db"
    for name in ("shop", "other"):
        feed(broker, daemon, RECORDS[:30], name)
    daemon.stop()
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE members SET labels = CAST(x'db5d' AS TEXT) WHERE name = 'shop'")  # [] with its top bit set
    daemon.start()
    assert [daemon.gauge("windows_total", service=name) for name in ("shop", "other")] == [0, 30]
    assert (daemon.gauge("damaged_records_total"), len(daemon.api("services/shop/history")["history"])) == (1, 30)
    feed(broker, daemon, RECORDS[28:32])  # a broker sends again what wasn't acknowledged
    assert [point["time"] for point in daemon.api("services/shop/history")["history"]] == [
        record["time"] for record in RECORDS[:32]
    ]
    daemon.stop()
    path.write_bytes(b"")
    assert daemon.start().events("state_damaged")[-1]["error"] == "the file is empty"


def test_a_full_disk_loses_nothing_once_it_is_freed_and_a_kill_meanwhile_is_counted(broker, start):
    def limit(size):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    daemon = start({"shop": SHOP})
    feed(broker, daemon, RECORDS[:10])
    limit(20_000)
    feed(broker, daemon, RECORDS[10:100])
    limit(resource.RLIM_INFINITY)
    feed(broker, daemon, RECORDS[100:101])
    limit(20_000)
    feed(broker, daemon, RECORDS[101:105])
    daemon.stop(signal.SIGKILL)
    feed(broker, daemon.start(), RECORDS[105:106])
    history = daemon.api("services/shop/history")["history"]
    assert [point["time"] for point in history] == [record["time"] for record in (*RECORDS[:101], RECORDS[105])]
    assert [event["kind"] for event in daemon.api("services/shop/events")["events"]].count("drift") == 1
    assert daemon.gauge("lost_windows_total", cause="restart") == 4


def test_services_whose_queries_fail_or_hang_are_named_and_the_source_stays_up(tmp_path):
    def interfere(query, *_):
        return mimir_outage() if "failing" in query else asyncio.sleep(30) if "hanging" in query else None

    def watch(url):
        services = {
            name: {"model": ONE_QUEUE, "signals": {a: f"{q} + 0 * {name}" for a, q in list(SIGNALS.items())[:3]}}
            for name in ("failing", "hanging", "shop")
        }
        source = {"type": "prometheus", "url": url, "backfill": 0, "lag": 0.02, "timeout": 1}
        with Daemon(tmp_path, {"version": 1, "window": STEP, "sources": {"p": source}, "services": services}) as daemon:
            for name in ("failing", "hanging"):
                daemon.wait_for("signal_error", 3, 20, service=name)
            downs, tracked = len(daemon.events("source_up")), daemon.gauge("windows_total", service="shop")
            daemon.wait_for("windows_total", lambda count: count > tracked + 12, service="shop")
            assert (daemon.gauge("source_up"), len(daemon.events("source_up"))) == (1, downs)
            assert daemon.gauge("signal_error", service="shop") is None

    async def scenario():
        store = Store()
        value, store.interfere = store.value, interfere
        store.value = lambda query, *more: value(query.partition(" + ")[0], *more)
        async with store.serving() as url:
            await asyncio.to_thread(watch, url)

    asyncio.run(scenario())


def test_an_alert_outlasts_a_step_of_the_clock_but_not_a_day_that_really_passes():
    def reports(records, **settings):
        windows = [Window(record["time"], {a: v for a, v in record.items() if a != "time"}) for record in records]
        return track(ONE_QUEUE, windows, track=["api.demand"], **settings)

    stepped = RECORDS[:40] + [record | {"time": record["time"] + 25 * 3600} for record in RECORDS[40:60]]
    assert [report.drift for report in reports(stepped)[39:]] == [["api.demand"]] * 21
    assert reports(RECORDS[:60], drift={"accept_after": "15m"})[-1].drift == []


def test_a_misspelt_argument_accepts_nothing(broker, mqtt_daemon):
    daemon = mqtt_daemon(api={"token": "secret"})
    feed(broker, daemon, RECORDS[:40])
    url = f"{daemon.url}/api/v1/services/shop/accept?paramter=x"
    assert http(url, "POST", {"Authorization": "Bearer secret"})[0] == 400
    assert daemon.gauge("drift", parameter="api.demand") == 1
    assert 'id="queuesightdrift"' in http(f"{daemon.url}/runbook")[1]


def test_too_many_services_are_counted(tmp_path):
    lines = ["version: 1", f"x-shop: &shop {json.dumps(SHOP)}", "services:", *(f"  s{i}: *shop" for i in range(5_001))]
    (tmp_path / "config.yaml").write_text("\n".join(lines))
    assert "has 5,001 items, and the limit is 5,000" in cli("check", tmp_path / "config.yaml", "--offline").stderr


def test_the_broker_keeps_windows_for_a_container_that_is_made_anew(broker, start):
    start({"shop": SHOP}, "socket.gethostname = lambda: 'one'").stop()
    broker.publish("queuesight/shop", *RECORDS[:5])
    start({"shop": SHOP}, "socket.gethostname = lambda: 'another'").wait_for("windows_total", 5, 10)


def test_a_live_pipe_gets_a_report_for_each_window_as_it_comes(tmp_path, write_config):
    command = [patched(tmp_path, ""), "replay", write_config(ONE_QUEUE), "-", "--format", "jsonl"]
    rows = [",".join(map(str, record.values())) + "\n" for record in RECORDS[:4]]
    out, err = tmp_path / "out", tmp_path / "err"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=out.open("w"), stderr=err.open("w"), text=True) as it:
        for count, row in enumerate([",".join(RECORDS[0]) + "\n" + rows[0], *rows[1:]], 1):
            print(row, end="", file=it.stdin, flush=True)
            until(lambda count=count: out.read_text().count("\n") == count, 20)
        print(rows[1], file=it.stdin)
    assert [json.loads(line)["time"] for line in out.read_text().splitlines()] == [r["time"] for r in RECORDS[:4]]
    assert (it.returncode, "came late" in err.read_text()) == (0, True)
