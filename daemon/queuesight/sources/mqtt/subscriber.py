"""Windows and requests from an MQTT broker, at QoS 1 in a persistent session."""

import asyncio
import hashlib
import socket
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping

import aiomqtt

from queuesight.common.errors import InputError, quoted, unknown
from queuesight.common.window import Request, Window
from queuesight.sources.cells import Locale
from queuesight.sources.folding import Folder
from queuesight.sources.records import Schema, parse_json, parse_record, passed_over
from queuesight.sources.settings import MqttSettings
from queuesight.sources.sink import Labels, Sink, backoff

MAX_PAYLOAD = 4 << 20  # bytes
MAX_QUEUED_BYTES = 128 << 20
MAX_QUEUED = 100_000  # messages
REMEMBERED = 20_000  # payloads of requests, to know one that comes again
FUTURE = 600.0  # seconds that a publisher's clock may be ahead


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
        self.client_id = (settings.client_id or f"queuesight-{name}-{socket.gethostname()}") + suffix
        self._folders: dict[tuple[str, Labels], tuple[Folder, float]] = {}  # with the time of the last request
        self._digests: OrderedDict[bytes, None] = OrderedDict()
        self._inbox: asyncio.Queue[aiomqtt.Message] = asyncio.Queue()
        self._queued_bytes = 0
        self._handling: asyncio.Task[None] | None = None

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._receive())
            group.create_task(self._close_quiet_windows())
            while True:
                self._handling = asyncio.create_task(self._handle(await self._inbox.get()))
                await asyncio.shield(self._handling)  # it has been acknowledged, so stopping must not lose it

    async def drain(self) -> None:
        """Handle what the broker has been told was received."""
        if self._handling:
            await asyncio.wait([self._handling])
        while not self._inbox.empty():
            await self._handle(self._inbox.get_nowait())

    def _client(self) -> aiomqtt.Client:
        settings, secure = self.settings, self.settings.parts.scheme == "mqtts"
        username, password = settings.credentials() or (None, None)
        queue = self._queue

        class Diverted(asyncio.Queue[aiomqtt.Message]):
            """A message is acknowledged on arrival. In the client's queue it would be lost with the connection."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                queue(item)

        return aiomqtt.Client(
            settings.parts.hostname or "",
            settings.parts.port or (8883 if secure else 1883),
            username=username,
            password=password,
            identifier=self.client_id,
            clean_session=False,
            queue_type=Diverted,
            tls_context=settings.tls() if secure else None,
            timeout=settings.timeout,
            keepalive=max(round(settings.timeout), 1),
        )

    async def _receive(self) -> None:
        failures = 0
        while True:
            try:
                async with self._client() as client:
                    codes = await client.subscribe(self.settings.topic, qos=1)
                    if any(getattr(code, "value", code) >= 0x80 for code in codes):
                        raise InputError(f"the broker refuses a subscription to {self.settings.topic!r}")
                    failures = 0
                    self.sink.health.source_up(self.name)
                    await anext(client.messages)  # raises when the connection ends
            except (aiomqtt.MqttError, InputError, OSError) as error:
                failures += 1
                cause = "credentials" if isinstance(error, InputError) else "connection"
                self.sink.health.source_error(self.name, cause, f"{self.settings.address}: {error}", down=True)
            await asyncio.sleep(backoff(failures, 10.0))

    def _queue(self, message: aiomqtt.Message) -> None:
        if not message.topic.matches(self.settings.topic):
            return  # the session keeps the subscriptions of earlier configurations
        size = len(message.payload)
        if size > MAX_PAYLOAD:
            problem = (
                f"a payload of {size:,} bytes on {quoted(message.topic)} passes the limit of {MAX_PAYLOAD >> 20} MB"
            )
            self.sink.health.source_error(self.name, "too_large", problem, down=False)
        elif self._inbox.qsize() >= MAX_QUEUED or self._queued_bytes + size > MAX_QUEUED_BYTES:
            self.sink.health.source_error(
                self.name, "overflow", "messages come faster than they are tracked, and are dropped", down=False
            )
        elif size:  # an empty payload only clears a retained message
            self._queued_bytes += size
            self._inbox.put_nowait(message)

    def _route(self, topic: str) -> tuple[str, Labels]:
        """The last level names the service. For a fleet, the levels after its name are a member's labels."""
        levels, schemas = topic.split("/"), self.schemas()
        for count in reversed(range(len(levels))):  # a member's last label may be another service's name
            service = levels[-1 - count]
            if service in schemas and len(schemas[service].each) == count:
                return service, tuple(levels[len(levels) - count :])
        # If no fleet is named and there is only one, the last levels are its labels.
        fleets = [name for name, schema in schemas.items() if schema.each]
        if len(fleets) == 1 and fleets[0] not in levels[1:] and len(levels) > len(schemas[fleets[0]].each):
            return fleets[0], tuple(levels[-len(schemas[fleets[0]].each) :])
        raise InputError(unknown("service", levels[-1], schemas))

    async def _handle(self, message: aiomqtt.Message) -> None:
        self._queued_bytes -= len(message.payload)
        topic = message.topic.value

        def complain(cause: str, problem: object) -> None:
            self.sink.health.source_error(self.name, cause, f"on {quoted(topic)}: {problem}", down=False)

        try:
            service, labels = self._route(topic)
        except InputError as error:
            complain("topic", error)
            return
        schema = self.schemas()[service]
        parsed, problems, skipped = await asyncio.to_thread(_parse_payload, message.payload, schema)
        for name in skipped:
            complain("unknown_key", passed_over(name, schema))
        for problem in problems:
            complain("payload", problem)
            self.sink.count(service, labels, "invalid")

        if any(isinstance(item, Request) for item in parsed) and self._seen_before(topic, message.payload):
            self.sink.count(service, labels, "duplicate")
            return
        for item in sorted(parsed, key=lambda item: item.time):
            # A steady stream may run ahead of the clock. One stray time must not make all that follow it late.
            if item.time > max(time.time() + FUTURE, (self.sink.last_time(service, labels) or 0) + 10 * schema.window):
                complain("future", "a time is far ahead of this machine's clock")
                self.sink.count(service, labels, "future")
                continue
            windows = [item] if isinstance(item, Window) else self._fold(service, labels, schema, item)
            for window in windows:
                await self.sink.deliver(service, labels, window, time.time())

    def _seen_before(self, topic: str, payload: bytes) -> bool:
        digest = hashlib.blake2b(topic.encode() + payload, digest_size=12).digest()
        seen = digest in self._digests
        self._digests[digest] = None
        if len(self._digests) > REMEMBERED:
            self._digests.popitem(last=False)
        return seen

    def _fold(self, service: str, labels: Labels, schema: Schema, request: Request) -> list[Window]:
        folder, _ = self._folders.get((service, labels), (None, 0.0))
        folder = folder or Folder(schema, grace=schema.window / 4)
        folder.schema = schema  # a reload keeps the open windows
        self._folders[service, labels] = folder, time.monotonic()
        windows = folder.add(request)
        if windows is None:
            self.sink.health.source_error(
                self.name, "late_request", f"a request of {service!r} came after its window closed", down=False
            )
        return windows or []

    async def _close_quiet_windows(self) -> None:
        """With no later request to close a window, two windows of silence do."""
        while True:
            await asyncio.sleep(0.5)
            for (service, labels), (folder, heard) in list(self._folders.items()):
                if time.monotonic() - heard > 2 * folder.schema.window and self._inbox.empty():
                    del self._folders[service, labels]
                    for window in folder.flush():
                        await self.sink.deliver(service, labels, window, time.time())


def _parse_payload(payload: bytes, schema: Schema) -> tuple[list[Window | Request], list[str], list[str]]:
    """What it holds; the problem with each object that was bad; and the keys that were passed over."""
    parsed, problems = [], []
    skipped: dict[str, None] = {}
    try:
        records = parse_json(payload)
    except InputError as error:
        return [], [str(error)], []
    for record in records if isinstance(records, list) else [records]:
        try:
            item = parse_record(record, schema, Locale(), skipped.setdefault)
            if (
                isinstance(item, Window)
                and not item.values
                and len(record) > 1
                and any(map(skipped.__contains__, record))
            ):
                raise InputError("no key is a signal of the model")
            parsed += [item] if item else []
        except InputError as error:
            problems.append(str(error))
    return parsed, problems[:100], list(skipped)[:20]
