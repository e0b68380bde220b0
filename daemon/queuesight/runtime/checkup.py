"""Everything that can be found wrong with a service's data in Prometheus. `check` and the daemon both ask here."""

import asyncio
import time
from collections import defaultdict
from dataclasses import replace

from queuesight.common.window import Window
from queuesight.quality import plausibility
from queuesight.runtime.health import Health
from queuesight.sources.finding import Finding
from queuesight.sources.prometheus.audit import audit
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.replies import Unavailable
from queuesight.sources.prometheus.windows import Fetched, Span, fetch, lag_of
from queuesight.sources.records import Schema
from queuesight.sources.sink import Labels

EVERY = 20  # windows
# Spread out, so that the load has had time to move. A fleet's replies are large, and so it gets fewer.
SAMPLES, FLEET_SAMPLES, STRIDE = 20, 3, 3


async def examine(client: Client, schema: Schema) -> list[Finding]:
    last = int((time.time() - lag_of(client.settings, schema.window)) / schema.window)
    first = last - STRIDE * ((FLEET_SAMPLES if schema.each else SAMPLES) - 1)
    fetched = await fetch(client, schema, Span(first, last, STRIDE))
    return await audit(client, schema) + await asyncio.to_thread(_judge_members, schema, fetched)


def _judge_members(schema: Schema, fetched: Fetched) -> list[Finding]:
    by_member: dict[Labels, list[Window]] = defaultdict(list)
    for _, members in fetched.windows:
        for labels, window in members.items():
            by_member[labels].append(window)
    alike: dict[tuple[str, str, bool], list[tuple[Labels, Finding]]] = defaultdict(list)
    for labels, windows in by_member.items():
        time.sleep(0.002)  # two threads in numpy hand the GIL to each other, and would starve the event loop
        for finding in plausibility.judge(schema, windows):
            alike[finding.signal, finding.cause, finding.fault].append((labels, finding))
    found = []
    for (labels, finding), *others in alike.values():
        more = f" and {len(others)} more" if others else ""
        found.append(replace(finding, message=f"in {'/'.join(labels)}{more}, {finding.message}") if labels else finding)
    return found


async def keep_examining(client: Client, service: str, schema: Schema, health: Health) -> None:
    """A cluster changes after `init`."""
    await asyncio.sleep(min(schema.window, 10.0))  # the first windows come first
    while True:
        try:
            health.found(service, await examine(client, schema))
        except Unavailable:  # the feed reports that
            await asyncio.sleep(2 * schema.window)
        else:
            await asyncio.sleep(max(EVERY * schema.window, 5.0))
