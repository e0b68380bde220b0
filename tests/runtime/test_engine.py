"""The engine in this process, for faults that can't be brought about from outside."""

import asyncio
import threading
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from queuesight.calibration.methods import METHODS
from queuesight.config.schema import Config
from queuesight.monitor import step
from queuesight.runtime import engine as engine_module
from queuesight.runtime import saving
from queuesight.runtime.engine import Engine
from queuesight.runtime.shards import Shard
from queuesight.runtime.storage.store import Store
from queuesight.sources.mqtt import subscriber
from queuesight.sources.prometheus.client import connect
from queuesight.sources.prometheus.follower import follow
from queuesight.sources.settings import MqttSettings, PrometheusSettings
from queuesight.web.headline import status_of
from queuesight.web.metrics import Exposition
from tests.support.exporter import SIGNALS, history, queue_rates
from tests.support.models import ONE_QUEUE, noisy_windows, queue_window
from tests.support.servers import Gauges, Prometheus

WINDOWS = noisy_windows(ONE_QUEUE, [{}] * 25 + [{"api.demand": 0.03}] * 10, 0.01)


def run(scenario, window=30, folder=None, **service):
    """Gives the scenario an engine with the services `a` and `b`."""
    services = {name: {"model": ONE_QUEUE, "track": ["api.demand"], **service} for name in "ab"}

    async def main():
        config = Config.model_validate({"version": 1, "window": window, "services": services})
        with closing(Store(folder)) as store, closing(Engine(config, store, Shard())) as engine:
            engine.load()
            async with asyncio.timeout(60):
                await scenario(engine)

    asyncio.run(main())


async def deliver(engine, service, windows):
    for window in windows:
        await engine.deliver(service, (), window, time.time())


async def eventually(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.01)


def gauge(engine, name, **labels):
    return Gauges(b"".join(Exposition(engine).render()).decode()).get(name, **labels)


def test_lines_written_ahead_of_a_scrape_never_outlive_what_they_say():
    async def scenario(engine):
        kept, seen = Exposition(engine), []
        engine.on_publish = kept.prepare

        def scrape():
            ahead, fresh = (b"".join(each.render()[:-1]) for each in (kept, Exposition(engine)))
            assert ahead == fresh
            assert ahead not in seen
            seen.append(ahead)

        scrape()
        for windows in (WINDOWS[:25], WINDOWS[25:26]):
            await deliver(engine, "a", windows)
            await engine.idle()
            scrape()
        services = {"a": {"model": ONE_QUEUE, "track": ["api.demand"], "objectives": {"api.latency": 0.5}}}
        await engine.reconfigure(Config.model_validate({"version": 1, "window": 30, "services": services}))
        scrape()
        engine.members["a"].seen = 0
        scrape()

    run(scenario)


def test_a_defect_is_logged_counted_and_shown_and_touches_neither_the_filter_nor_another_service(monkeypatch):
    async def scenario(engine):
        await deliver(engine, "a", WINDOWS[:25])
        await engine.idle()
        member = engine.members["a"]
        model = member.monitor.state.model
        with monkeypatch.context() as patch, capture_logs() as logs:
            patch.setattr(step, "track", lambda *_: np.zeros(0).reshape(0, -1))
            await deliver(engine, "a", WINDOWS[25:30])
            await engine.idle()
        assert [entry["exc_info"] for entry in logs if entry["event"] == "window_failed"] == [True]
        assert gauge(engine, "windows_total", service="a", outcome="failed") == 5
        assert member.monitor.state.model is model
        assert (member.report.error.split(":")[0], member.report.condition) == ("ValueError", "slow")
        assert status_of(member.report, False, member.report.error) == "unreliable"

        await deliver(engine, "a", WINDOWS[30:])
        await deliver(engine, "b", WINDOWS)
        await engine.idle()
        assert member.report.error is None
        assert gauge(engine, "demand_seconds", service="a") == pytest.approx(0.03, rel=0.05)
        assert gauge(engine, "windows_total", service="b", outcome="tracked") == 35

    run(scenario)


def test_a_defect_in_restoring_is_no_damage_and_leaves_the_state_to_a_mended_release(tmp_path, monkeypatch):
    async def learn(engine):
        await deliver(engine, "a", WINDOWS)
        await engine.idle()

    async def suffer(engine):
        assert engine.members["a"].defect == "KeyError: 'defect'"
        await deliver(engine, "a", [replace(WINDOWS[-1], time=WINDOWS[-1].time + 30)])
        await engine.idle()

    async def resume(engine):
        assert gauge(engine, "windows_total", service="a") == 35

    run(learn, folder=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(saving, "parse", lambda *_, **__: lambda: {}["defect"])
        run(suffer, folder=tmp_path)
    run(resume, folder=tmp_path)
    assert not list(tmp_path.glob("*damaged*"))


def test_a_slow_recalibration_delays_neither_another_service_nor_a_scrape_and_ends_with_its_budget(monkeypatch):
    started, release = threading.Event(), threading.Event()

    def endless(problem):
        started.set()
        release.wait(60)
        while True:
            problem.check_time()

    async def scenario(engine):
        await deliver(engine, "a", WINDOWS)
        await eventually(started.is_set)
        await deliver(engine, "b", WINDOWS[:25])
        await eventually(lambda: gauge(engine, "windows_total", service="b") == 25)
        assert gauge(engine, "windows_total", service="a") == 27
        release.set()
        await engine.idle()
        assert gauge(engine, "recalibrations_total", service="a", outcome="failed") == 1

    monkeypatch.setitem(METHODS, "least-squares", endless)
    run(scenario, recalibration={"method": "least-squares", "budget": "200ms"})


def test_a_full_queue_makes_the_source_wait(monkeypatch):
    async def scenario(engine):
        for window in WINDOWS:
            await deliver(engine, "a", [window])
            assert len(engine.members["a"].inbox) <= 3
        await engine.idle()
        assert gauge(engine, "windows_total", service="a") == 35

    monkeypatch.setattr(engine_module, "MAX_QUEUED", 3)
    run(scenario)


def test_messages_past_the_limit_of_the_inbox_are_dropped_and_counted(broker, monkeypatch):
    async def scenario(engine):
        engine.deliver = lambda *_: asyncio.Event().wait()
        settings = MqttSettings(url=broker.url)
        task = asyncio.create_task(
            subscriber.Subscriber("bus", settings, lambda: {"a": engine.config.schema_of("a")}, engine).run()
        )
        await eventually(lambda: gauge(engine, "source_up"))
        await asyncio.to_thread(broker.publish, "queuesight/a", *map(queue_window, range(20)))
        await eventually(lambda: gauge(engine, "source_errors_total", cause="overflow") in (14, 15))
        task.cancel()

    monkeypatch.setattr(subscriber, "MAX_QUEUED", 5)
    run(scenario)


@pytest.mark.parametrize("step", [-1800, 1800])
def test_the_prometheus_source_follows_a_step_of_the_clock(tmp_path, running, monkeypatch, step):
    end, offset, real = time.time() - 7200, [0.0], time.time
    server = running(Prometheus(tmp_path, history=history(queue_rates(20, 0.02, 'job="app"'), seconds=4200, end=end)))
    offset[0] = end - 2000 - real()
    monkeypatch.setattr(time, "time", lambda: real() + offset[0])

    async def scenario(engine):
        def caught_up():
            return abs((gauge(engine, "last_window_timestamp_seconds", service="a") or 0) - time.time()) < 100

        async with connect(PrometheusSettings(url=server.url, backfill=300)) as client:
            task = asyncio.create_task(follow(client, "prom", "a", engine.config.schema_of("a"), engine))
            await eventually(caught_up)
            await engine.idle()
            before = gauge(engine, "windows_total", service="a", outcome="tracked")
            offset[0] += step
            await eventually(caught_up)
            task.cancel()
        # Forward, the windows in between are fetched. Backward, it goes on from the new time.
        assert gauge(engine, "windows_total", service="a", outcome="tracked") - before == pytest.approx(
            max(step / 60, 1), abs=2
        )
        assert gauge(engine, "stale", service="a") == 0

    run(scenario, 60, signals=SIGNALS)


def test_restored_members_are_announced_so_that_the_first_scrape_finds_their_lines_written():
    async def scenario(engine):
        await deliver(engine, "a", WINDOWS[:25])
        await engine.idle()
        announced = {}
        with closing(Engine(engine.config, engine.store, Shard())) as restarted:
            restarted.on_publish = lambda member: announced.update({member.name: member.report})
            restarted.load()
        assert announced["a"].time == WINDOWS[24].time

    run(scenario)


def test_a_service_that_keeps_failing_is_suspended_and_tried_again_after_ever_longer_pauses(monkeypatch):
    async def feed(engine, windows):
        await deliver(engine, "a", windows)
        await engine.idle()
        return {outcome: gauge(engine, "windows_total", outcome=outcome) for outcome in ("failed", "suspended")}

    async def scenario(engine):
        standing = engine.members["a"].standing
        with monkeypatch.context() as patch:
            patch.setattr(step, "track", lambda *_: 1 / 0)
            assert await feed(engine, WINDOWS[:12]) == {"failed": 10, "suspended": 2}
            standing.until = 0
            assert (await feed(engine, WINDOWS[12:15]), standing.pause) == ({"failed": 11, "suspended": 4}, 120)
        assert gauge(engine, "suspended", cause="failed") == 1
        standing.until = 0
        await feed(engine, WINDOWS[15:20])
        assert (gauge(engine, "suspended"), gauge(engine, "windows_total", outcome="tracked")) == (None, 5)

    run(scenario)
