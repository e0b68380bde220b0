"""No window is lost to a store's habits, and none is taken half made."""

import asyncio
import email.utils
import itertools
import random
import time

from aiohttp import web
from pytest import approx

from queuesight.sources.prometheus.client import connect
from queuesight.sources.prometheus.ranges import history as stored_windows
from queuesight.sources.records import Schema
from queuesight.sources.settings import PrometheusSettings, Signal
from tests.support import exporter
from tests.support.models import ONE_QUEUE, network_of
from tests.support.servers import Prometheus, VictoriaMetrics, WebServer
from tests.support.stores import SIGNALS, STEP, Store, failure, following, halved, mimir_outage, thanos_outage


def together(*scenarios):
    """They spend their time waiting."""

    async def all_of_them():
        await asyncio.gather(*scenarios)

    asyncio.run(all_of_them())


def of_the_store(make):
    return lambda query, *_: None if query == "vector(2)" else make()


async def disturb(store, rng):
    """One spell of trouble, and then whatever it leaves behind."""
    began, share = time.time(), rng.choice([0.3, 1.0])
    victim, member = rng.choice(["requests", "durations", "cpu", "max"]), rng.choice(store.members)
    replies = [
        of_the_store(thanos_outage),
        of_the_store(mimir_outage),
        lambda *_: web.Response(status=502, text="<html>Bad Gateway</html>"),
        lambda *_: web.Response(status=429, headers={"Retry-After": "0.3"}),
        lambda query, *_: thanos_outage() if query.startswith(victim) else None,
        lambda _, __, reply: web.json_response(halved(reply) | {"isPartial": True}),
        lambda _, __, reply: web.json_response(halved(reply) | {"warnings": ["No StoreAPIs matched for this query"]}),
        lambda _, steps, __: failure(422, "would load too many samples into memory") if steps > 2 else None,
        lambda *_: None,
    ]
    reply, stalls = rng.choice(replies), rng.choice([(), (member,), store.members])
    store.interfere = lambda *asked: reply(*asked) if rng.random() < share else None
    store.frontier = lambda name: began if name in stalls else time.time()
    store.withheld = rng.choice([0, 0, 0.7])
    await asyncio.sleep(rng.uniform(0.3, 1.2))
    back, store.interfere = time.time() + rng.uniform(0, 0.4), lambda *_: None
    store.frontier = lambda name: (
        min(began + 4 * max(time.time() - back, 0), time.time()) if name in stalls else time.time()
    )
    await asyncio.sleep(0.9)


def test_outages_lateness_partial_answers_and_refusals_at_random_leave_the_windows_of_an_undisturbed_run():
    async def scenario(seed, members):
        store, rng = Store(members), random.Random(seed)
        async with store.serving() as url, following(url, each=["job"] * (len(members) > 1)) as sink:
            await sink.catch_up(len(members))
            for _ in range(6):
                await disturb(store, rng)
            await sink.catch_up(len(members))
        sink.assert_undisturbed(at_least=55)

    together(*(scenario(seed, ("a", "bb", "ccc") if seed % 2 else ("",)) for seed in range(8)))


def test_an_outage_shows_though_a_constant_is_answered_and_leaves_the_retries_for_a_later_failure():
    async def scenario(outage):
        store = Store()
        async with store.serving() as url, following(url) as sink:
            await sink.catch_up()
            store.interfere = of_the_store(outage)
            await sink.until(lambda: sink.health.errors.total() > 4)
            assert sink.health.up_for("prom") == 0
            failures = iter(range(6))
            store.interfere = lambda query, *_: (
                outage() if query == "cpu" and next(failures, None) is not None else None
            )
            await sink.catch_up()
        sink.assert_undisturbed(at_least=25)

    together(scenario(thanos_outage), scenario(mimir_outage))


def test_a_gap_that_is_filled_after_newer_windows_have_come_is_waited_for_after_an_outage():
    async def scenario():
        store = Store()
        async with store.serving() as url, following(url) as sink:
            await sink.catch_up()
            began, value, store.interfere = time.time(), store.value, of_the_store(mimir_outage)
            await sink.until(lambda: time.time() > began + 1 and not sink.health.up_for("prom"))
            ended, store.interfere = time.time(), lambda *_: None
            store.value = lambda query, n, member: None if began < n * STEP < ended else value(query, n, member)
            await sink.until(lambda: sink.health.up_for("prom") > 0.3)
            store.value = value
            await sink.catch_up()
        sink.assert_undisturbed(at_least=25)

    together(scenario())


def test_a_service_that_was_really_gone_is_followed_again_and_its_gap_is_counted():
    async def scenario():
        store = Store()
        async with store.serving() as url, following(url) as sink:
            await sink.catch_up()
            gap, value = range(first := round(time.time() / STEP) + 2, first + 5), store.value
            store.value = lambda query, n, member: None if n in gap else value(query, n, member)
            await sink.until(lambda: sink.resume_time("shop") > (first + 6) * STEP)
        numbers = [round(window.time / STEP) for window in sink.windows[()]]
        assert sorted({*range(numbers[0], numbers[-1])} - {*numbers}) == list(gap)
        assert sink.counts == {"empty": 5}

    together(scenario())


def test_copied_points_are_known_without_the_times_of_the_samples():
    async def scenario():
        store = Store()
        store.withheld, store.interfere = 1.0, lambda query, *_: failure(400, "no") if "timestamp" in query else None
        async with store.serving() as url, following(url) as sink:
            await sink.catch_up()
        sink.assert_undisturbed(at_least=20)

    together(scenario())


def test_a_slow_store_is_asked_for_shorter_ranges():
    async def scenario():
        store = Store()
        store.interfere = lambda _, steps, __: asyncio.sleep(5 if steps > 20 else 0)
        async with store.serving() as url, following(url, backfill=40, timeout=0.5) as sink:
            await sink.catch_up()
        sink.assert_undisturbed(at_least=200)

    together(scenario())


def test_a_refusal_in_plain_text_names_its_reason_and_stalls_no_other_signal():
    async def scenario():
        store = Store()
        store.interfere = lambda query, *_: web.Response(status=400, text="label too long") if query == "cpu" else None
        async with store.serving() as url, following(url) as sink:
            await sink.catch_up()
        assert sink.health.faults["shop"] == {"cpu.busy": ("query", f"{url} answered HTTP 400: label too long")}
        assert sink.windows[()][-1].values.keys() == SIGNALS.keys() - {"cpu.busy"}

    together(scenario())


def test_a_warning_discards_data_only_if_it_says_that_some_is_missing_and_is_not_ignored():
    async def scenario(warning, kept, **source):
        store = Store()
        store.interfere = lambda query, _, reply: web.json_response(reply | {"warnings": [warning] * (query == "cpu")})
        async with store.serving() as url, following(url, **source) as sink:
            await sink.catch_up()
        assert ("cpu.busy" in sink.windows[()][-1].values) == kept

    together(
        scenario('PromQL info: metric might not be a counter, name does not end in _total: "errors"', True),
        scenario("the step was adjusted", True),
        scenario("receive series from old-cluster: connection refused", False),
        scenario("receive series from old-cluster: connection refused", True, ignore_warnings=["old-cluster"]),
    )


def test_native_histograms_where_a_number_is_meant_are_named():
    def native(query, _, reply):
        for series in reply["data"]["result"] if query == "cpu" else ():
            histogram = {"count": "2", "sum": "1", "buckets": [[0, "0.25", "0.5", "2"]]}
            series["histograms"] = [[at, histogram] for at, _ in series.pop("values")]

    async def scenario():
        store = Store()
        store.interfere = native
        async with store.serving() as url, following(url) as sink:
            await sink.catch_up()
        assert "histogram_count" in sink.health.faults["shop"]["cpu.busy"][1]

    together(scenario())


def test_retry_after_is_honoured_in_seconds_and_as_a_date_and_a_replay_goes_on():
    async def scenario(status, header):
        store, refusals = Store(), iter([web.Response(status=status, headers={"Retry-After": header()})])
        store.interfere = lambda *_: next(refusals, None)
        schema, now = Schema(network_of(ONE_QUEUE), {"api.rate": Signal(query="requests")}, STEP), time.time()
        async with store.serving() as url, connect(PrometheusSettings(url=url)) as client:
            [fetched] = [fetched async for fetched in stored_windows(client, schema, now - 5, now - 1)]
        assert all(members for _, members in fetched.windows)
        assert [round(at - now) >= 2 for at, *_ in store.asked] == [False, True]

    together(scenario(429, lambda: "2"), scenario(503, lambda: email.utils.formatdate(time.time() + 3, usegmt=True)))


def test_after_a_restart_the_source_is_up_before_the_next_window(tmp_path, running):
    async def scenario(url):
        async with following(url, signals=exporter.SIGNALS, window=3600, backfill=7200) as sink:
            await sink.until(lambda: sink.resume_time("shop") and time.time() - sink.resume_time("shop") < 3600)
        sink.health.up_since.clear()
        async with following(url, sink, signals=exporter.SIGNALS, window=3600):
            await sink.until(lambda: sink.health.up_for("prom"))

    stored = exporter.history(
        exporter.queue_rates(20, 0.02, 'job="app"'), seconds=12_000, step=60, end=time.time() + 120
    )
    together(scenario(running(Prometheus(tmp_path, history=stored)).url))


def growing(seconds, end):
    """A rate that rises by one each second, and is `seconds` at `end`."""
    return exporter.history(lambda elapsed: exporter.queue_rates(elapsed, 1e-4, 'job="app"'), None, seconds, 1, end)


def assert_rising_steadily(windows, step, at_least):
    assert len(windows) >= at_least
    for before, after in itertools.pairwise(windows):
        assert (after.time - before.time, after.values["api.rate"] - before.values["api.rate"]) == approx((step, step))


def test_a_real_victoria_metrics_that_holds_back_its_newest_points_loses_none(tmp_path, running):
    async def scenario():
        async with following(store.url, signals=exporter.SIGNALS, window=2, backfill=200, lag=0.5) as sink:
            await sink.catch_up()
        assert_rising_steadily(sink.windows[()], 2, at_least=100)

    store = running(VictoriaMetrics(tmp_path, "-search.latencyOffset=5s"))
    store.store(growing(400, int(time.time()) + 90))
    together(scenario())


def test_a_real_prometheus_that_allows_few_samples_still_gives_a_whole_backfill(tmp_path, running):
    async def scenario():
        async with following(store.url, signals=exporter.SIGNALS, window=5, backfill=2500) as sink:
            await sink.until(lambda: (sink.resume_time("shop") or 0) > time.time() - 10)
        assert_rising_steadily(sink.windows[()], 5, at_least=498)

    store = running(
        Prometheus(tmp_path, history=growing(3000, int(time.time()) + 90), flags={"query.max-samples": 150})
    )
    together(scenario())


def test_real_remote_write_that_refills_a_store_loses_no_window(tmp_path, running):
    async def scenario():
        async with following(store.url, signals=exporter.SIGNALS, window=1, backfill=0, lag=0.3) as sink:
            await sink.until(lambda: len(sink.windows.get((), ())) >= 3)
            blocked.append(True)
            await asyncio.sleep(2)
            await asyncio.to_thread(store.stop)
            await asyncio.to_thread(store.start)
            await sink.until(lambda: sink.health.up_for("prom") > 1)
            blocked.clear()
            await sink.catch_up()
        windows = sink.windows[()][2:]
        assert {after.time - before.time for before, after in itertools.pairwise(windows)} == {1}
        assert [window.values["api.rate"] for window in windows] == approx(
            [200] * len(windows), rel=0.3
        )  # a busy machine skips a scrape

    blocked = []
    store = running(Prometheus(tmp_path, features="remote-write-receiver"))
    gate = running(WebServer(forward=lambda: None if blocked else store.url))
    app = running(WebServer(exporter.Counters(exporter.queue_rates(200, 0.001))))
    running(Prometheus(tmp_path, {"app": app.port}, write_to=f"{gate.url}/api/v1/write"))
    together(scenario())
