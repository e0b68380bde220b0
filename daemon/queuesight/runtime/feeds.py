"""One task for each source, kept in step with the configuration."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from queuesight.common.errors import InputError
from queuesight.common.logs import log
from queuesight.runtime.canaries import keep_comparing
from queuesight.runtime.checkup import keep_examining
from queuesight.runtime.engine import Engine
from queuesight.sources.mqtt.subscriber import Subscriber
from queuesight.sources.prometheus.client import connect, take_a_share
from queuesight.sources.prometheus.follower import follow
from queuesight.sources.records import Schema
from queuesight.sources.settings import MqttSettings, PrometheusSettings

RETRY = 5.0  # seconds, after a failure that no source expects


class Feeds:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._subscribers: dict[str, Subscriber] = {}
        self._schemas: dict[str, dict[str, Schema]] = {}

    async def update(self) -> None:
        """A Prometheus source restarts where it was. An MQTT connection is kept unless its own settings changed."""
        config, shard, health = self.engine.config, self.engine.shard, self.engine.health
        schemas: dict[str, dict[str, Schema]] = {}
        for service in config.services:
            schemas.setdefault(config.source_of(service) or "", {})[service] = config.schema_of(service)
        wanted = {name: settings for name, settings in config.sources.items() if name in schemas}
        kept = {name for name, subscriber in self._subscribers.items() if subscriber.settings == wanted.get(name)}
        await self.stop(*(self._tasks.keys() - kept))
        self._schemas = schemas
        health.up_since = {name: health.up_since.get(name) for name in wanted}
        health.faults = {}
        health.findings = {name: found for name, found in health.findings.items() if name in config.services}
        for name, settings in wanted.items():
            if isinstance(settings, MqttSettings):
                if name not in kept:
                    suffix = f"-shard-{shard.index}" if shard.count > 1 else ""
                    self._subscribers[name] = Subscriber(
                        name, settings, partial(self._schemas_of, name), self.engine, suffix
                    )
                    self._tasks[name] = asyncio.create_task(self._for_ever(name, self._subscribers[name].run))
            elif mine := {s: schema for s, schema in schemas[name].items() if schema.each or shard.owns(s)}:
                self._tasks[name] = asyncio.create_task(self._for_ever(name, partial(self._poll, name, settings, mine)))
            else:
                del health.up_since[name]

    async def stop(self, *names: str) -> None:
        for name in names:
            self._tasks[name].cancel()
        for name in names:
            await asyncio.wait([self._tasks.pop(name)])
            if name in self._subscribers:
                await self._subscribers.pop(name).drain()

    async def close(self) -> None:
        await self.stop(*self._tasks)

    def _schemas_of(self, source: str) -> dict[str, Schema]:
        return self._schemas.get(source, {})

    async def _poll(self, name: str, settings: PrometheusSettings, schemas: dict[str, Schema]) -> None:
        remark = partial(self.engine.health.source_error, name, down=False)
        async with connect(settings, remark) as client, asyncio.TaskGroup() as group:
            for service, schema in schemas.items():
                if len(schemas) > 1:
                    take_a_share()
                group.create_task(self._for_ever(name, partial(follow, client, name, service, schema, self.engine)))
                examining = partial(keep_examining, client, service, schema, self.engine.health)
                group.create_task(self._for_ever(name, examining))
                if schema.releases:
                    comparing = partial(keep_comparing, client, service, schema, self.engine)
                    group.create_task(self._for_ever(name, comparing))

    async def _for_ever(self, source: str, work: Callable[[], Awaitable[None]]) -> None:
        while True:
            try:
                await work()
            except InputError as error:
                self.engine.health.source_error(source, "credentials", str(error), down=True)
            except Exception:
                log.exception("source_failed", source=source)
                self.engine.health.source_error(source, "internal", "the source failed, and is restarted", down=True)
            await asyncio.sleep(RETRY)
