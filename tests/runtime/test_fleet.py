import time

import pytest
from pytest import approx

from queuesight.common.errors import InputError
from queuesight.runtime.shards import Shard, parse_shard
from queuesight.runtime.storage.opening import read_row
from tests.support.exporter import Counters, queue_rates
from tests.support.models import ONE_QUEUE, queue_window
from tests.support.servers import Daemon, Gauges, Prometheus, WebServer, http, until

FLEET = {"apps": {"each": ["namespace", "job"], "model": ONE_QUEUE, "track": ["api.demand"]}}


def demands(*daemons):
    return [
        (s.labels["service"], s.value) for daemon in daemons for s in Gauges(daemon.metrics()).all("demand_seconds")
    ]


def test_members_come_and_go_while_the_number_of_queries_stays(tmp_path, running):
    def members(numbers):
        return {
            s: rate
            for i in numbers
            for s, rate in queue_rates(100, (i + 1) / 4000, f'namespace="prod",job="app{i}"').items()
        }

    counters, asked = Counters(members(range(3))), []
    prometheus = running(Prometheus(tmp_path, {"app": running(WebServer(counters)).port}))
    refusal = []
    gateway = running(WebServer(lambda path, _: asked.append(path) or tuple(refusal) or http(prometheus.url + path)))
    signals = {
        "api.rate": "sum by (namespace, job) (rate(http_request_duration_seconds_count[$window]))",
        "cpu.busy": "sum by (namespace, job) (rate(process_cpu_seconds_total[$window]))",
    }
    config = {
        "version": 1,
        "window": "1s",
        "fleet": {"expire_after": "4s"},
        "sources": {"prom": {"type": "prometheus", "url": gateway.url, "backfill": 0}},
        "services": {"apps": FLEET["apps"] | {"signals": signals}},
    }
    started, daemon = time.time(), running(Daemon(tmp_path, config))
    daemon.wait_for("members", 3)
    counters.rates = members(range(1, 20))
    daemon.wait_for("stale", None, service="apps/prod/app0")
    assert dict(demands(daemon)) == approx({f"apps/prod/app{i}": (i + 1) / 4000 for i in range(1, 20)}, rel=0.05)
    assert daemon.gauge("demand_seconds", namespace="prod", job="app7") == approx(0.002, rel=0.05)
    assert daemon.api("services/apps%2Fprod%2Fapp7")["labels"] == {"namespace": "prod", "job": "app7"}
    assert len(asked) < 19 * (time.time() - started) / 2
    assert len({path.split("&")[0] for path in asked if "query_range" in path}) == 3
    assert read_row(tmp_path / "state", "apps/prod/app0") is None

    refusal += [422, '{"status": "error", "error": "too many samples"}']
    so_far = len(asked)
    until(lambda: len(asked) > so_far + 14)
    assert daemon.gauge("members") == 19  # queries that fail say nothing of who is gone


def test_topics_create_members_up_to_the_cap(broker, mqtt_daemon):
    daemon = mqtt_daemon(FLEET, fleet={"max_members": 3})
    for i in range(5):
        broker.publish(f"queuesight/apps/prod/app{i}", queue_window(1))
    daemon.wait_for("members_refused_total", 2)
    daemon.wait_for("windows_total", 3)
    assert [name for name, _ in demands(daemon)] == [f"apps/prod/app{i}" for i in range(3)]


def test_a_member_may_have_the_name_of_a_plain_service(broker, mqtt_daemon):
    daemon = mqtt_daemon(FLEET | {"shop": {"model": ONE_QUEUE}})
    broker.publish("queuesight/apps/prod/shop", queue_window(1))
    daemon.wait_for("windows_total", 1, service="apps/prod/shop")


def test_shards_are_disjoint_and_complete_and_agree_with_one_process(broker, mqtt_daemon):
    whole, *shards = [mqtt_daemon(FLEET, "--shard", shard) for shard in ("0/1", "0/2", "queuesight-1/2")]
    for i in range(12):
        broker.publish(f"queuesight/apps/prod/app{i}", [queue_window(n, (i + 1 + n % 2) / 1000) for n in range(8)])
    whole.wait_for("windows_total", 96)
    shards[0].wait_for("windows_total", lambda count: count + (shards[1].gauge("windows_total") or 0) == 96)
    assert sorted(demands(*shards)) == sorted(demands(whole))
    assert all(demands(shard) for shard in shards)


def test_one_more_shard_moves_only_its_share():
    def owners(count):
        return [next(i for i in range(count) if Shard(i, count).owns(f"apps/app{n}")) for n in range(2000)]

    before, after = owners(4), owners(5)
    assert all(new in (old, 4) for old, new in zip(before, after, strict=True))
    assert [after.count(i) for i in range(5)] == approx([400] * 5, rel=0.15)


@pytest.mark.parametrize("text", ["2/2", "1", "-1/2", "0/0", "a/b"])
def test_a_wrong_shard_is_explained(text):
    with pytest.raises(InputError, match="I from 0"):
        parse_shard(text)
