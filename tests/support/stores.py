"""A stand-in for a metric store, with the habits that those of Prometheus's family are documented to have."""

import asyncio
import math
import re
import time
from collections import Counter
from contextlib import asynccontextmanager

from aiohttp import web

from queuesight.config.schema import Config
from queuesight.runtime.health import Health
from queuesight.sources.prometheus.client import connect
from queuesight.sources.prometheus.follower import follow
from tests.support.models import ONE_QUEUE

STEP, SCRAPE = 0.2, 0.05
SIGNALS = {"api.rate": "requests", "api.latency": "durations", "cpu.busy": "cpu", "cpu.replicas": "vector(2)"}


def failure(status, error):
    return web.json_response({"status": "error", "errorType": "execution", "error": error}, status=status)


def thanos_outage():
    return failure(422, "expanding series: proxy Series(): rpc error: code = Unavailable desc = connection refused")


def mimir_outage():
    return failure(500, "failed to fetch some blocks (err-mimir-store-consistency-check-failed)")


def true_value(query, number, member=""):
    return {"requests": 20, "durations": 0.02, "cpu": 0.2}[query] * (1 + (7 * number + len(member)) % 11 / 20)


class Store:
    """It has samples up to the time `frontier(member)`. `interfere(query, steps, reply)` may give another reply."""

    def __init__(self, members=("",)):
        self.members, self.asked = members, []
        self.frontier = lambda member: time.time()
        self.interfere = lambda query, steps, reply: None
        self.withheld = 0.0  # as VictoriaMetrics: the points of these last seconds repeat the one before, if any

    def value(self, query, number, member):
        if query == "vector(2)":
            return 2
        end = number * STEP
        newest = (math.floor(min(self.frontier(member), end) / SCRAPE - 0.5) + 0.5) * SCRAPE
        if "timestamp(" in query:
            return newest
        share = min(1 - (end - newest - SCRAPE / 2) / STEP, 1)
        return true_value(query, number, member) * round(share, 2) if share > 0.3 else None

    def series(self, query, numbers, member):
        values, value = [], None
        for number in numbers:
            if number * STEP <= time.time() - self.withheld:
                value = self.value(query, number, member)
            values += [] if value is None else [[number * STEP, str(value)]]
        return [{"metric": {"job": member} if member else {}, "values": values}] if values else []

    async def respond(self, request):
        query, (first, last) = request.query["query"], (round(float(request.query[k]) / STEP) for k in ("start", "end"))
        numbers = range(first, last + 1, round(float(request.query["step"]) / STEP))
        self.asked.append((time.time(), query, len(numbers)))
        result = [series for member in self.members for series in self.series(query, numbers, member)]
        reply = {"status": "success", "data": {"resultType": "matrix", "result": result}}
        instead = self.interfere(query, len(numbers), reply)
        instead = await instead if asyncio.iscoroutine(instead) else instead
        return web.json_response(reply) if instead is None else instead

    @asynccontextmanager
    async def serving(self):
        app = web.Application()
        app.router.add_get("/api/v1/query_range", self.respond)
        await (runner := web.AppRunner(app, shutdown_timeout=0.1)).setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()  # stores start together, and might pick one free port twice
        try:
            yield f"http://127.0.0.1:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()


def halved(reply):
    """What is left when a store has dropped out."""
    for series in reply["data"]["result"]:
        if re.match(r"\d{1,3}\.", series["values"][0][1]):
            series["values"] = [[at, str(float(value) / 2)] for at, value in series["values"]]
    return reply


class Collector:
    """A `Sink` that keeps what it is given."""

    def __init__(self):
        self.health, self.windows, self.counts = Health(), {}, Counter()

    async def deliver(self, service, labels, window, seen):
        self.windows.setdefault(labels, []).append(window)

    def last_time(self, service, labels):
        return self.windows[labels][-1].time if labels in self.windows else None

    def resume_time(self, service):
        return min((windows[-1].time for windows in self.windows.values()), default=None)

    def count(self, service, labels, outcome):
        self.counts[outcome] += 1

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(0.05)

    async def catch_up(self, members=1):
        now = time.time()
        await self.until(lambda: len(self.windows) == members and self.resume_time("shop") > now)

    def assert_undisturbed(self, at_least):
        for labels, windows in self.windows.items():
            first = round(windows[0].time / STEP)
            assert len(windows) >= at_least
            assert [(round(window.time / STEP), window.values) for window in windows] == [
                (n, {a: 2 if q == "vector(2)" else true_value(q, n, *labels) for a, q in SIGNALS.items()})
                for n in range(first, first + len(windows))
            ]


@asynccontextmanager
async def following(url, sink=None, signals=SIGNALS, window=STEP, each=(), **source):
    source = {"type": "prometheus", "url": url, "lag": 0.02, "backfill": 4} | source
    service = {"model": ONE_QUEUE, "signals": signals, "each": each}
    config = Config(version=1, window=window, sources={"prom": source}, services={"shop": service})
    sink = sink or Collector()

    def remark(cause, message):
        sink.health.source_error("prom", cause, message, down=False)

    async with connect(config.sources["prom"], remark) as client:
        task = asyncio.create_task(follow(client, "prom", "shop", config.schema_of("shop"), sink))
        try:
            yield sink
        finally:
            task.result() if task.done() else task.cancel()
