"""Stored state, and reloading."""

import itertools
import json
import math
import resource
import shutil
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import yaml
from pydantic import TypeAdapter
from pytest import approx

from queuesight.common.arrays import Stored
from queuesight.common.window import Window
from queuesight.runtime.storage.opening import read_row
from queuesight.runtime.storage.store import EVENTS_KEPT, Store
from queuesight.runtime.storage.tables import FILE, Row
from tests.support.models import ONE_QUEUE, queue_window, tier, track
from tests.support.servers import ROOT, Daemon, cli

TOPIC = "queuesight/shop"
RECORDS = [queue_window(i, 0.01 if i < 25 else 0.03) for i in range(40)]


def feed(broker, daemon, first, last):
    broker.publish(TOPIC, RECORDS[first:last])
    daemon.wait_for("last_window_timestamp_seconds", RECORDS[last - 1]["time"], service="shop")


def undisturbed():
    windows = [Window(record["time"], {a: v for a, v in record.items() if a != "time"}) for record in RECORDS]
    return track(ONE_QUEUE, windows, track=["api.demand"])[-1].parameters["api.demand"].value


def test_after_kill_9_the_gauges_are_back_at_once_and_the_run_goes_on_the_same(broker, mqtt_daemon):
    daemon = mqtt_daemon(stale_after="10m")
    for first, last in [(0, 10), (10, 26), (26, 30)]:  # in warm-up, amid a recalibration, and in drift
        feed(broker, daemon, first, last)
        before = [line for line in daemon.metrics().splitlines() if 'service="shop"' in line]
        daemon.stop(signal.SIGKILL)
        assert [line for line in daemon.start().metrics().splitlines() if 'service="shop"' in line] == before
    feed(broker, daemon, 30, 40)
    assert daemon.gauge("demand_seconds") == undisturbed()
    assert [point["time"] for point in daemon.api("services/shop/history")["history"]] == [r["time"] for r in RECORDS]
    assert [event["kind"] for event in daemon.api("services/shop/events")["events"]] == [
        "drift",
        "recalibration",
        "baseline",
    ]


def test_the_journal_brings_back_windows_and_bad_readings_bit_for_bit(tmp_path, broker, mqtt_daemon):
    rng = np.random.default_rng(1)
    records = [queue_window(i, 0.01 * rng.lognormal(0, 0.01)) | {"api.rate": 22.0} for i in range(0, 750, 5)]
    records[140]["api.latency"] = math.inf
    daemons = {}
    for name, stops in (("undisturbed", [150]), ("killed", [45, 77, 100, 143, 150])):
        (tmp_path / name).mkdir()
        daemon = daemons[name] = mqtt_daemon(folder=tmp_path / name)
        for first, last in itertools.pairwise([0, *stops]):
            broker.publish(TOPIC, records[first:last])
            daemon.wait_for("last_window_timestamp_seconds", records[last - 1]["time"])
            if last < len(records):
                daemon.stop(signal.SIGKILL)
                daemon.start().wait_for("source_up", 1)
        assert daemon.gauge("bad_readings_total", cause="infinite") == 1
        daemon.stop()
    one, other = (read_row(tmp_path / name / "state", "shop") for name in daemons)
    assert (one.state, one.memory, one.report, one.journal) == (other.state, other.memory, other.report, ())


@pytest.mark.parametrize(("version", "taken"), [(1, 31), (2, 31), (3, 36)])
def test_the_state_of_each_version_opens_whole(tmp_path, broker, mqtt_daemon, version, taken):
    """Each file was left by a daemon that had taken so many of `RECORDS`, and alerted. None must ever be made again."""
    (tmp_path / "state").mkdir()
    shutil.copy(ROOT / f"tests/fixtures/state-v{version}.db", tmp_path / "state" / FILE)
    daemon = mqtt_daemon()
    assert (daemon.gauge("drift", parameter="api.demand"), daemon.gauge("windows_total")) == (1, taken)
    assert len(daemon.api("services/shop/history")["history"]) == taken
    assert len(daemon.api("services/shop/events")["events"]) == 3
    feed(broker, daemon, taken, 38)
    daemon.stop(signal.SIGKILL)
    feed(broker, daemon.start(), 38, 40)
    assert daemon.gauge("demand_seconds") == approx(undisturbed(), rel=0.01)
    assert daemon.gauge("drift_ratio", parameter="api.demand") == approx(3, rel=0.02)
    assert daemon.api("services/shop")["report"]["drift_since"] == {"api.demand": RECORDS[25]["time"]}
    assert not daemon.events("state_damaged")


def test_version_1_is_read_in_place_copied_before_an_upgrade_and_fitted_to_a_new_model(tmp_path, broker, mqtt_daemon):
    path = tmp_path / "state" / FILE
    path.parent.mkdir()
    shutil.copy(ROOT / "tests/fixtures/state-v1.db", path)
    daemon = mqtt_daemon({"shop": {"model": tier({"api": {"rate": 20, "demand": 0.5}})}})
    feed(broker, daemon, 31, 40)
    assert daemon.gauge("drift_ratio", parameter="api.demand") == approx(3, rel=0.05)
    assert daemon.gauge("drift", parameter="api.demand") == 1
    daemon.stop()

    (earlier := tmp_path / "earlier").mkdir()
    shutil.copy(f"{path}.v1", earlier / FILE)
    answer = json.loads(cli("solve", daemon.config_file, "--state", earlier, "--format", "json", check=True).stdout)
    assert answer["predicted"]["api.latency"] == approx(0.075, rel=0.02)
    with closing(sqlite3.connect(earlier / FILE)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)


def sql(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b"not a database" * 100),
        lambda path: path.write_bytes(path.read_bytes()[:9000]),
        lambda path: sql(path, "UPDATE members SET state = substr(state, 1, 200)"),
    ],
    ids=["overwritten", "cut short", "one row"],
)
def test_damaged_state_is_set_aside_and_said_so(tmp_path, broker, mqtt_daemon, damage):
    path = tmp_path / "state" / FILE
    path.parent.mkdir()
    shutil.copyfile(ROOT / "tests/fixtures/state-v1.db", path)
    damage(path)
    size = path.stat().st_size  # a copy of a file that opens has gained a table
    daemon = mqtt_daemon()
    [event] = daemon.events("state_damaged")
    assert path.with_name(event["set_aside"].rpartition("/")[2]).stat().st_size >= size
    feed(broker, daemon, 0, 3)
    assert daemon.gauge("state_healthy") == 1


def test_whichever_bit_of_the_header_flips_the_state_is_kept_or_counted_and_can_be_written(tmp_path):
    def save(store, event):
        store.save(Row("shop", "shop", "[]", "", 0, "{}", None, b"{}"), (b"", 0), [event], history=10)
        store.commit()

    with closing(Store(tmp_path)) as store:
        save(store, b"before")
    for byte, bit in itertools.product(range(100), range(8)):
        (data := bytearray((tmp_path / FILE).read_bytes()))[byte] ^= 1 << bit
        (folder := tmp_path / f"{byte}.{bit}").mkdir()
        (folder / FILE).write_bytes(data)
        with closing(Store(folder)) as store:
            save(store, b"after")
            assert store.healthy, folder.name
            assert store.events("shop") == [b"before", b"after"] or store.damaged, folder.name


def test_a_second_daemon_and_a_newer_schema_are_refused(tmp_path, mqtt_daemon):
    daemon, path = mqtt_daemon(), tmp_path / "state" / FILE
    second = cli("run", daemon.config_file, "--listen", "127.0.0.1:0")
    assert (second.returncode, "another daemon is already using" in second.stderr) == (1, True)
    daemon.stop()
    sql(path, "PRAGMA user_version = 4")
    before, newer = path.read_bytes(), cli("run", daemon.config_file, "--listen", "127.0.0.1:0")
    assert (newer.returncode, "schema version 4" in newer.stderr, path.read_bytes()) == (1, True, before)


def test_a_full_disk_is_reported_while_tracking_goes_on(broker, mqtt_daemon):
    daemon = mqtt_daemon()
    feed(broker, daemon, 0, 10)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
    feed(broker, daemon, 10, 35)
    assert (daemon.gauge("state_healthy"), len(daemon.events("state_write_failed"))) == (0, 1)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    feed(broker, daemon, 35, 40)
    assert daemon.gauge("state_healthy") == 1
    daemon.stop(signal.SIGKILL)
    assert daemon.start().gauge("demand_seconds") == undisturbed()


def test_state_that_cant_be_written_is_still_read(tmp_path, broker, mqtt_daemon):
    (tmp_path / "state/lock").mkdir(parents=True)  # permissions wouldn't stop root
    shutil.copy(ROOT / "tests/fixtures/state-v1.db", tmp_path / "state" / FILE)
    daemon = mqtt_daemon()
    feed(broker, daemon, 31, 40)
    assert (daemon.gauge("state_healthy"), daemon.gauge("windows_total"), len(daemon.events("state_unwritable"))) == (
        0,
        40,
        1,
    )


@pytest.mark.parametrize("shape", [(0,), (3,), (1, 1), (2, 3), (4, 4), (3, 4, 4), (3, 0, 0)])
def test_arrays_come_back_bit_for_bit(shape):
    stored, array = TypeAdapter(Stored), np.random.default_rng(0).normal(size=shape)
    symmetric = [array + array.mT] if array.ndim > 1 and shape[-1] == shape[-2] else []
    for original in [array, *symmetric]:
        back = stored.validate_json(stored.dump_json(original))
        assert (back.shape, back.tobytes()) == (shape, original.tobytes())


def test_retention_is_bounded(tmp_path):
    with closing(Store(tmp_path)) as store:
        for i in range(500):
            store.save(Row("shop", "shop", "[]", "", 0, "{}", None, b"{}"), (b"%d" % i, 5), [b"%d" % i], history=250)
        assert store.history("shop") == [b"%d" % i for i in range(450, 500)]
        assert len(store.events("shop")) == EVENTS_KEPT


def test_a_journal_entry_behind_a_gap_never_follows_a_later_state(tmp_path):
    row = Row("shop", "shop", "[]", "", 0, "{}", None, b"{}")
    with closing(Store(tmp_path)) as store:
        store.save(row._replace(serial=1), (b"", 0), [], history=10)
        store.note("shop", 3, b"of another past")
        store.save(row._replace(serial=2), (b"", 0), [], history=10)
        assert [row.journal for row in store.rows()] == [()]


def reload(daemon: Daemon, config, event="reloaded"):
    before = len(daemon.events(event))
    daemon.write(config)
    daemon.send(signal.SIGHUP)
    daemon.wait_for("members", lambda _: len(daemon.events(event)) > before)


def test_reload(broker, mqtt_daemon):
    same = {"model": ONE_QUEUE, "track": ["api.demand"]}
    daemon = mqtt_daemon({"shop": same, "other": same, "old": same})
    feed(broker, daemon, 0, 30)
    broker.publish("queuesight/other", RECORDS[:30])
    daemon.wait_for("windows_total", 60)
    config = yaml.safe_load(daemon.config_file.read_text())

    def view(name):
        return daemon.api(f"services/{name}") | {"silence": None}

    other, shop = view("other"), view("shop")

    reload(daemon, "services: [", "reload_failed")
    reload(daemon, config | {"api": {"token_file": "~nobody-at-all/token"}}, "reload_failed")
    assert (daemon.gauge("config_last_reload_successful"), view("shop")) == (0, shop)

    wider = tier({"admin": {"rate": 0, "demand": 0.1}, "api": {"rate": 20, "demand": 0.5}})
    config["services"] = {"shop": {"model": wider, "track": ["admin.demand", "api.demand"]}, "other": same, "new": same}
    reload(daemon, config)
    assert daemon.gauge("config_last_reload_successful") == 1
    assert {service["name"] for service in daemon.api("services")["services"]} == {"shop", "other", "new"}
    assert view("other") == other
    before, after = (each["report"]["parameters"]["api.demand"] for each in (shop, daemon.api("services/shop")))
    assert (after["value"], after["baseline"]) == approx((before["value"], before["baseline"]), rel=1e-3)
    feed(broker, daemon, 30, 40)
    assert daemon.gauge("drift_ratio", service="shop", parameter="api.demand") == approx(3, rel=0.02)
    assert daemon.gauge("drift", service="shop") == 1
