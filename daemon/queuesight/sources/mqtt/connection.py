"""Staying connected to a broker, at QoS 1 in a persistent session, and saying why when that fails."""

import asyncio
import itertools
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import aiomqtt

from queuesight.common.errors import InputError, quoted
from queuesight.sources.settings import MqttSettings
from queuesight.sources.sink import Sink, backoff

BRIEF, EVICTIONS = 15.0, 3  # so many connections in a row that last under so many seconds mean a rival
REFUSED_LOGIN = (4, 5, 134, 135)  # CONNACK's codes in MQTT 3.1.1, and as paho translates them
MAX_LEVELS = 6  # of a stray topic whose every filter is tried


class Message(NamedTuple):
    topic: str
    payload: bytes
    packet: int  # its identifier, which a redelivery keeps
    again: bool  # the broker may have sent it before
    retained: bool


class _Client(aiomqtt.Client):
    """A message is acknowledged on arrival. aiomqtt's queue would lose it with the connection, and has no DUP flag."""

    receive: Callable[[Message], None]

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        self.receive(Message(message.topic, message.payload, message.mid, bool(message.dup), bool(message.retain)))


class Connection:
    def __init__(
        self, source: str, settings: MqttSettings, suffix: str, sink: Sink, receive: Callable[[Message], None]
    ) -> None:
        self.source, self.settings, self.sink, self._suffix = source, settings, sink, suffix
        self.client_id = settings.client_id and settings.client_id + suffix
        self.up_since: float | None = None
        self._receive = receive
        self._strays: asyncio.Queue[str] = asyncio.Queue(100)
        self._host, self._secure = settings.parts.hostname or "", settings.parts.scheme == "mqtts"
        self._port = settings.parts.port or (8883 if self._secure else 1883)

    async def run(self) -> None:
        self.client_id, failures, brief = self.client_id or await self._own_id(), 0, 0
        while True:
            try:
                async with self._client() as client:
                    await self._subscribe(client)
                    failures, self.up_since = 0, time.monotonic()
                    self.sink.health.source_up(self.source)
                    await self._listen(client)
            except (aiomqtt.MqttError, InputError, OSError) as error:
                brief = brief + 1 if self.up_since and time.monotonic() - self.up_since < BRIEF else 0
                failures, self.up_since = failures + 1, None
                cause, problem = await self._diagnose(error, evicted=brief >= EVICTIONS)
                self.sink.health.source_error(self.source, cause, f"{self.settings.address}: {problem}", down=True)
            await asyncio.sleep(backoff(failures, 10.0))

    def _client(self) -> _Client:
        username, password = self.settings.credentials() or (None, None)
        client = _Client(
            self._host,
            self._port,
            username=username,
            password=password,
            identifier=self.client_id,
            clean_session=False,
            tls_context=self.settings.tls() if self._secure else None,
            timeout=self.settings.timeout,
            keepalive=max(round(self.settings.timeout), 1),
        )
        client.receive = self._sort
        return client

    async def _own_id(self) -> str:
        """It is kept with the state, since a container that is made anew has another host name."""
        key = f"the client of {self.source}{self._suffix}"
        if (known := await self.sink.recall(key)) is None:
            await self.sink.remember(key, known := f"queuesight-{self.source}-{socket.gethostname()}{self._suffix}")
        return known

    def _sort(self, message: Message) -> None:
        if aiomqtt.Topic(message.topic).matches(self.settings.topic):
            self._receive(message)
        elif not self._strays.full():
            self._strays.put_nowait(message.topic)

    async def _subscribe(self, client: _Client) -> None:
        topic, session = self.settings.topic, f"{self.client_id} at {self.settings.address}"
        [granted] = (getattr(code, "value", code) for code in await client.subscribe(topic, qos=1))
        if granted >= 0x80:
            raise InputError(f"the broker refuses a subscription to {topic!r}")
        if granted == 0:
            problem = "the broker grants only QoS 0, so whatever is published while the daemon is away is lost"
            self.sink.health.source_error(self.source, "qos", problem, down=False)
        # The session would keep an earlier topic for ever, and its messages would crowd ours out of the queue.
        if (earlier := await self.sink.recall(session)) != topic:
            await self.sink.remember(session, topic)
            if earlier:
                await client.unsubscribe(earlier)

    async def _listen(self, client: _Client) -> None:
        """Raises when the connection ends."""
        dropping = asyncio.create_task(self._drop_strays(client))
        try:
            await anext(client.messages)
        finally:
            dropping.cancel()

    async def _drop_strays(self, client: _Client) -> None:
        """A subscription that the state knows nothing of. MQTT can't list them, so end all that it could be."""
        dropped = set()
        with suppress(aiomqtt.MqttError):
            while True:
                if (topic := await self._strays.get()) not in dropped and topic.count("/") < MAX_LEVELS:
                    dropped.add(topic)
                    await client.unsubscribe(sorted(_filters_matching(topic)))

    async def _diagnose(self, error: Exception, *, evicted: bool) -> tuple[str, object]:
        if isinstance(error, InputError):
            return "credentials", error
        if (
            isinstance(error, aiomqtt.exceptions.MqttConnectError)
            and getattr(error.rc, "value", error.rc) in REFUSED_LOGIN
        ):
            return "credentials", f"the broker refuses the username or password, or wants one ({error})"
        if evicted:
            remedy = "give each daemon its own `client_id`"
            return (
                "evicted",
                f"the broker keeps ending the session, as when two clients are {quoted(self.client_id)}; {remedy}",
            )
        if self._secure and (problem := await asyncio.to_thread(self._certificate_problem)):
            return "credentials", problem
        return "connection", error

    def _certificate_problem(self) -> str | None:
        """In TLS 1.3 a broker objects only after the handshake, which the client takes for a lost connection."""
        try:
            with (
                socket.create_connection((self._host, self._port), 1.0) as plain,
                self.settings.tls().wrap_socket(plain, server_hostname=self._host) as secured,
            ):
                secured.recv(1)
        except ssl.SSLCertVerificationError as error:
            return f"the broker's certificate isn't trusted ({error.verify_message}); check `ca_file` and the host"
        except ssl.SSLError as error:
            if any(alert in (error.reason or "") for alert in ("CERTIFICATE", "UNKNOWN_CA", "HANDSHAKE_FAILURE")):
                wants = "refuses the" if self.settings.cert_file else "wants a"
                return f"the broker {wants} client certificate ({error.reason}); check `cert_file` and `key_file`"
        except (OSError, InputError):
            pass
        return None


def _filters_matching(topic: str) -> set[str]:
    levels = topic.split("/")
    patterns = list(itertools.product(*((level, "+") for level in levels)))
    open_ended = {"/".join((*pattern[:kept], "#")) for pattern in patterns for kept in range(len(levels) + 1)}
    return open_ended | {"/".join(pattern) for pattern in patterns}
