"""Windows from the messages of an MQTT broker."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping

from queuesight.common.errors import InputError, quoted
from queuesight.common.window import Request, Window
from queuesight.sources.folding import Folder
from queuesight.sources.mqtt.connection import Connection, Message
from queuesight.sources.mqtt.merging import Merger
from queuesight.sources.mqtt.messages import Deliveries, parse_payload, route
from queuesight.sources.records import Schema, passed_over
from queuesight.sources.settings import MqttSettings
from queuesight.sources.sink import Labels, Sink

MAX_PAYLOAD = 4 << 20  # bytes
MAX_QUEUED_BYTES = 128 << 20
MAX_QUEUED = 100_000  # messages
FUTURE = 600.0  # seconds that a publisher's clock may be ahead
TICK = 0.25  # seconds between looks at what has waited long enough

Key = tuple[str, Labels]  # a service, and its member


class Subscriber:
    def __init__(
        self,
        name: str,
        settings: MqttSettings,
        schemas: Callable[[], Mapping[str, Schema]],
        sink: Sink,
        suffix: str = "",
    ) -> None:
        """`schemas` gives the services that use this source now. `suffix` tells shards' sessions apart."""
        self.name, self.settings, self.schemas, self.sink = name, settings, schemas, sink
        self._connection = Connection(name, settings, suffix, sink, self._queue)
        self._folders: dict[Key, tuple[Folder, float]] = {}  # with the time of the last request
        self._mergers: dict[Key, Merger] = {}
        self._deliveries = Deliveries()
        self._inbox: asyncio.Queue[Message | float] = asyncio.Queue()  # a number is the time of a tick
        self._queued_bytes, self._ticked = 0, False
        self._handling: asyncio.Task[None] | None = None

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._connection.run())
            group.create_task(self._tick())
            while True:
                message = await self._inbox.get()
                handle = self._handle(message) if isinstance(message, Message) else self._close_overdue(message)
                self._handling = asyncio.create_task(handle)
                await asyncio.shield(self._handling)  # it has been acknowledged, so stopping must not lose it

    async def drain(self) -> None:
        """Handle what the broker has been told was received."""
        if self._handling:
            await asyncio.wait([self._handling])
        while not self._inbox.empty():
            if isinstance(message := self._inbox.get_nowait(), Message):
                await self._handle(message)
        for key in self._mergers:
            await self._release(key, now=math.inf)

    def _complain(self, cause: str, problem: str) -> None:
        self.sink.health.source_error(self.name, cause, problem, down=False)

    def _queue(self, message: Message) -> None:
        size = len(message.payload)
        if size > MAX_PAYLOAD:
            limit = f"the limit of {MAX_PAYLOAD >> 20} MB"
            self._complain("too_large", f"a payload of {size:,} bytes on {quoted(message.topic)} passes {limit}")
        elif self._inbox.qsize() >= MAX_QUEUED or self._queued_bytes + size > MAX_QUEUED_BYTES:
            self._complain("overflow", "messages come faster than they are tracked, and are dropped")
        elif size:  # an empty payload only clears a retained message
            self._queued_bytes += size
            self._inbox.put_nowait(message)

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            if not self._ticked:
                self._ticked = True
                self._inbox.put_nowait(time.monotonic())  # behind what has come, which may complete a window

    async def _handle(self, message: Message) -> None:
        self._queued_bytes -= len(message.payload)
        where = f"on {quoted(message.topic)}"
        try:
            service, labels = key = route(message.topic, self.schemas())
        except InputError as error:
            self._complain("topic", f"{where}: {error}")
            return
        schema = self.schemas()[service]
        parsed, problems, skipped = await asyncio.to_thread(parse_payload, message.payload, schema)
        for name in skipped:
            self._complain("unknown_key", f"{where}: {passed_over(name, schema)}")
        for problem in problems:
            self._complain("payload", f"{where}: {problem}")
            self.sink.count(service, labels, "invalid")

        if any(isinstance(item, Request) for item in parsed) and self._deliveries.is_repeat(message):
            self.sink.count(service, labels, "duplicate")
            return
        for item in sorted(parsed, key=lambda item: item.time):
            # A steady stream may run ahead of the clock. One stray time must not make all that follow it late.
            if item.time > time.time() + FUTURE and item.time > self._latest(key) + 10 * schema.window:
                self._complain("future", f"{where}: a time is far ahead of this machine's clock")
                self.sink.count(service, labels, "future")
                continue
            for window in [item] if isinstance(item, Window) else self._fold(key, schema, item):
                await self._merge(key, schema, window, min(window.time if message.retained else math.inf, time.time()))
        await self._release(key, now=-math.inf)  # what is complete; the rest may be in the inbox

    def _latest(self, key: Key) -> float:
        pending = self._mergers[key].pending if key in self._mergers else ()
        return max(pending, default=self.sink.last_time(*key) or 0.0)

    def _fold(self, key: Key, schema: Schema, request: Request) -> list[Window]:
        folder, _ = self._folders.get(key, (None, 0.0))
        folder = folder or Folder(schema, grace=schema.window / 4)
        folder.schema = schema  # a reload keeps the open windows
        self._folders[key] = folder, time.monotonic()
        windows = folder.add(request)
        if windows is None:
            self._complain("late_request", f"a request of {key[0]!r} came after its window closed")
        return windows or []

    async def _merge(self, key: Key, schema: Schema, part: Window, seen: float) -> None:
        merger = self._mergers.get(key)
        if merger is None or (merger.schema.network.slots.keys() != schema.network.slots.keys() and not merger.pending):
            merger = self._mergers[key] = Merger(schema)
        if part.time <= (self.sink.last_time(*key) or -math.inf):
            if missed := merger.missed(part, time.monotonic()):
                signals = ", ".join(sorted(missed)[:5])
                self._complain("late_part", f"{signals} of {key[0]!r} came after its window; the next will wait for it")
            await self.sink.deliver(*key, part, seen)  # which counts it, or finds that the clock has stepped back
        elif not merger.add(part, seen, time.monotonic()):
            self.sink.count(*key, "duplicate")

    async def _release(self, key: Key, now: float) -> None:
        # A window of CPU waits for that of the requests, which closes later.
        until = self._folders[key][0].closed_until if key in self._folders and now < math.inf else math.inf
        for pending in self._mergers[key].release(now, until) if key in self._mergers else ():
            await self.sink.deliver(*key, pending.window, pending.seen)

    async def _close_overdue(self, now: float) -> None:
        """Silence means something only while connected: the broker may be holding the rest."""
        up_since, self._ticked = self._connection.up_since, False
        if up_since is None:
            return
        for key, (folder, heard) in list(self._folders.items()):
            if now - max(heard, up_since) > 2 * folder.schema.window:
                del self._folders[key]
                for window in folder.flush():
                    await self._merge(key, folder.schema, window, time.time())
        for key, merger in list(self._mergers.items()):
            if merger.pending and now - up_since > TICK:
                await self._release(key, now)
            elif not merger.pending and self.sink.last_time(*key) is None:  # another shard's, refused, or expired
                del self._mergers[key]
