"""The subscriber against the habits of brokers and publishers, on a real Mosquitto."""

import asyncio
from contextlib import asynccontextmanager

import numpy as np
import pytest
from pytest import approx

from queuesight.common.window import Request
from queuesight.sources.folding import Folder
from queuesight.sources.mqtt.subscriber import Subscriber
from queuesight.sources.records import Schema
from queuesight.sources.settings import MqttSettings
from tests.support.certificates import self_signed
from tests.support.models import ONE_QUEUE, START, network_of, queue_window
from tests.support.servers import Mosquitto, free_port
from tests.support.stores import Collector

TOPIC = "queuesight/shop"


class Listener(Collector):
    async def recall(self, session):
        return None

    async def remember(self, session, topic):
        pass

    @property
    def rates(self):
        return [window.values.get("api.rate") for window in self.windows.get((), ())]

    @property
    def records(self):
        return [{"time": window.time, **window.values} for window in self.windows.get((), ())]

    async def has(self, count):
        await self.until(lambda: len(self.rates) >= count)

    async def complains(self, cause):
        await self.until(lambda: self.health.errors["bus", cause])


@asynccontextmanager
async def subscribed(url, window=30, up=True, **settings):
    sink, schemas = Listener(), {"shop": Schema(network_of(ONE_QUEUE), {}, window)}
    task = asyncio.create_task(Subscriber("bus", MqttSettings(url=url, **settings), lambda: schemas, sink).run())
    try:
        await sink.until(lambda: not up or sink.health.up_for("bus") or task.done())
        yield sink
    finally:
        task.result() if task.done() else task.cancel()
        await asyncio.wait([task])


def request(second):
    return {"time": START + second, "entry": "api", "latency": 0.04}


def test_distinct_requests_with_equal_payloads_all_count(broker):
    async def scenario():
        async with subscribed(broker.url, window=5) as sink:
            await asyncio.to_thread(broker.publish, TOPIC, *(request(i // 30) for i in range(30 * 23)))
            await sink.has(5)
        assert (sink.rates[1:5], sink.counts) == ([30] * 4, {})

    asyncio.run(scenario())


def test_a_real_redelivery_counts_once(broker):
    """A proxy swallows the acknowledgements, and then breaks the connection."""
    links, deaf = [], []

    async def relay(reader, writer, upstream):
        while data := await reader.read(1 << 16):
            if not (upstream and deaf):
                writer.write(data)

    async def link(reader, writer):
        from_broker, to_broker = await asyncio.open_connection("127.0.0.1", broker.port)
        links.extend([writer, to_broker])
        await asyncio.gather(relay(reader, to_broker, True), relay(from_broker, writer, False), return_exceptions=True)

    async def scenario():
        batches = [[request(second + i / 50) for i in range(1, 51)] for second in range(20)]
        port = free_port()
        proxy = await asyncio.start_server(link, "127.0.0.1", port)
        async with subscribed(f"mqtt://127.0.0.1:{port}", window=4) as sink:
            deaf.append(True)
            await asyncio.to_thread(broker.publish, TOPIC, *batches[:6])
            await sink.has(1)
            for writer in links:
                writer.close()
            deaf.clear()
            await asyncio.to_thread(broker.publish, TOPIC, *batches[6:])
            await sink.has(4)
        proxy.close()
        assert (sink.rates[1:4], sink.counts) == (approx([50] * 3), {"duplicate": 6})

    asyncio.run(scenario())


def split(record):
    time, cpu = {"time": record["time"]}, {"cpu.busy": record["cpu.busy"]}
    return [{key: value for key, value in record.items() if key != "cpu.busy"}, time | cpu]


def telegraf(record):
    fields = {key: value for key, value in record.items() if key != "time"}
    return [{"fields": fields, "name": "shop", "tags": {"host": "a"}, "timestamp": record["time"]}]


def telegraf_batch(record):
    metrics = [
        {"fields": {key[4:]: value}, "name": key[:3], "tags": {}, "timestamp": record["time"] * 10**9}
        for key, value in record.items()
        if key != "time"
    ]
    return [{"metrics": metrics}]


@pytest.mark.parametrize("layout", [split, telegraf, telegraf_batch])
def test_each_layout_gives_the_same_windows(broker, layout):
    async def scenario():
        records = [queue_window(i) for i in range(10)]
        async with subscribed(broker.url) as sink:
            await asyncio.to_thread(broker.publish, TOPIC, *(part for record in records for part in layout(record)))
            await sink.has(10)
        assert (sink.records, sink.health.errors) == (records, {})

    asyncio.run(scenario())


def test_a_publisher_that_lags_is_waited_for_from_then_on_and_one_that_stops_is_not(broker):
    async def scenario():
        records = [queue_window(i, seconds=1) for i in range(5)]
        async with subscribed(broker.url, window=1) as sink:
            for i, (requests, cpu) in enumerate(map(split, records)):
                await asyncio.to_thread(broker.publish, TOPIC, requests)
                await (asyncio.sleep(0.8) if i in (1, 2) else sink.has(i + 1))
                if i < 3:
                    await asyncio.to_thread(broker.publish, TOPIC, cpu)
        merged = [record for record in sink.records if len(record) == 4]
        assert (merged, sink.health.errors) == (records[1:3], {("bus", "late_part"): 1})

    asyncio.run(scenario())


def test_windows_of_cpu_merge_with_those_folded_from_requests(broker):
    async def scenario():
        messages = []
        for second in range(0, 24, 2):
            messages += [
                [request(second + i / 50) for i in range(1, 101)],
                {"time": START + second + 2, "cpu.busy": 0.5},
            ]
        async with subscribed(broker.url, window=2) as sink:
            await asyncio.to_thread(broker.publish, TOPIC, *messages)
            await sink.has(11)
        assert [list(record.values())[1:] for record in sink.records[1:11]] == [approx([0.5, 0.04, 50])] * 10

    asyncio.run(scenario())


def test_a_disconnection_is_no_silence_so_queued_requests_find_their_window_open(broker):
    async def scenario():
        requests = [request(i / 100) for i in range(1, 301)]
        async with subscribed(broker.url, window=0.5) as sink:
            await asyncio.to_thread(broker.publish, TOPIC, requests[:120])
            await sink.has(2)
            await asyncio.to_thread(broker.stop)
            await asyncio.sleep(1.5)
            await asyncio.to_thread(broker.start)
            await asyncio.to_thread(broker.publish, TOPIC, requests[120:])
            await sink.has(6)
        assert [len(window.requests) for window in sink.windows[()]] == [50] * 6

    asyncio.run(scenario())


def folded(times):
    folder = Folder(Schema(network_of(ONE_QUEUE), {}, 10))
    windows = [window for time in times for window in folder.add(Request(START + time, "api", 0.04))]
    return [window.values["api.rate"] for window in windows + folder.flush() if window.values]


@pytest.mark.parametrize("gap", [(33, 57), (36, 44), (32, 38)])
def test_the_windows_at_the_edge_of_a_gap_have_the_true_rate(gap):
    times = np.random.default_rng(0).exponential(1 / 200, 20_000).cumsum()
    rates = folded(times[(times < gap[0]) | (times > gap[1])])
    assert rates == approx([200] * len(rates), rel=0.12)


def test_the_silences_of_sparse_or_batched_requests_are_no_gaps():
    assert np.mean(folded(np.random.default_rng(0).exponential(1, 10_000).cumsum())) == approx(1, rel=0.03)
    assert folded([5 + 10 * batch + i / 100 for batch in range(10) for i in range(50)])[:-1] == approx([5] * 7)


def test_a_subscription_that_no_state_knows_of_is_ended_by_its_first_message(tmp_path, running):
    async def scenario():
        for topic in ("+/shop/#", "prod/+"):
            async with subscribed(broker.url, topic=topic, client_id="me"):
                await asyncio.to_thread(broker.publish, TOPIC, queue_window(0))
                await asyncio.sleep(0.5)
        await asyncio.to_thread(broker.publish, TOPIC, *map(queue_window, range(100, 150)))
        await asyncio.to_thread(broker.publish, "prod/shop", *map(queue_window, range(10)))
        async with subscribed(broker.url, topic="prod/+", client_id="me") as sink:
            await sink.has(10)
        assert sink.records == list(map(queue_window, range(10)))

    broker = running(Mosquitto(tmp_path, "allow_anonymous true\nmax_queued_messages 20"))
    asyncio.run(scenario())


def test_two_clients_with_one_id_are_told_so(broker):
    async def scenario():
        async with subscribed(broker.url, client_id="me") as sink, subscribed(broker.url, client_id="me"):
            await sink.complains("evicted")
        assert "client_id" in sink.health.last_error["bus"]

    asyncio.run(scenario())


def test_a_grant_of_qos_0_is_reported_and_used(tmp_path, running):
    async def scenario():
        async with subscribed(running(Mosquitto(tmp_path, "allow_anonymous true\nmax_qos 0")).url) as sink:
            assert sink.health.errors == {("bus", "qos"): 1}

    asyncio.run(scenario())


def test_a_missing_client_certificate_and_an_untrusted_broker_are_named(tmp_path, running):
    async def scenario(expected, **settings):
        async with subscribed(f"mqtts://127.0.0.1:{broker.port}", up=False, timeout=1, **settings) as sink:
            await sink.complains("credentials")
        assert expected in sink.health.last_error["bus"]

    certificate, key = self_signed(tmp_path)
    tls = f"cafile {certificate}\ncertfile {certificate}\nkeyfile {key}\nrequire_certificate true"
    broker = running(Mosquitto(tmp_path, f"allow_anonymous true\n{tls}"))
    asyncio.run(scenario("wants a client certificate", ca_file=certificate))
    asyncio.run(scenario("isn't trusted"))
