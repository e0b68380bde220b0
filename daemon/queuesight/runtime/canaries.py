"""While two versions of a tier serve side by side, keep comparing what a request costs in each."""

import asyncio
import time
from functools import partial

from queuesight.common.errors import InputError
from queuesight.common.logs import log
from queuesight.common.window import Window
from queuesight.diagnosis.compare.comparison import compare_versions
from queuesight.estimation.table import Table
from queuesight.runtime.engine import Engine
from queuesight.runtime.member import Canary, Member
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.replies import Unavailable
from queuesight.sources.prometheus.sides import Stretch, windows_of_version
from queuesight.sources.prometheus.windows import lag_of
from queuesight.sources.records import Schema

WINDOWS, REACH = 60, 3_600.0  # the latest are compared: so many, or so many seconds if that is more
REST = 4  # times as long as a round took, so that a fleet's many rollouts can't take over the daemon


async def keep_comparing(client: Client, service: str, schema: Schema, engine: Engine) -> None:
    while True:
        began = time.monotonic()
        for member in [m for m in engine.members.values() if m.service == service and not m.inbox]:
            found = {}
            for processor, versions in member.report.versions.items() if member.report else ():
                if len(versions) > 1 and processor in schema.releases and not engine.is_stale(member):
                    try:
                        found[processor] = await _compare(client, schema, member, processor, engine)
                    except (InputError, Unavailable) as error:
                        _complain(engine, member, "canary", str(error))
            member.canaries = found
        await asyncio.sleep(max(min(schema.window, 15.0), REST * (time.monotonic() - began)))


async def _compare(client: Client, schema: Schema, member: Member, processor: str, engine: Engine) -> Canary:
    """The newest version against the oldest. Of two that were both there from the start, the busier is the older."""
    monitor, earlier = member.monitor, member.canaries.get(processor)
    state = monitor.state
    serving, label = state.observed.rollouts[processor].serving, schema.releases[processor].label
    old, new = next(iter(serving)), next(reversed(serving))
    if earlier and earlier.time == state.time and {earlier.baseline, earlier.version} == {old, new}:
        return earlier
    end = min(state.time, time.time() - lag_of(client.settings, schema.window))
    stretch = Stretch(schema, member.labels, end - max(WINDOWS * schema.window, REACH), end)
    remark = partial(_complain, engine, member)
    sides = {v: await windows_of_version(client, stretch, label, v, remark, processor) for v in (old, new)}
    old, new = sorted(sides, key=lambda version: (serving[version], -_requests(sides[version])))
    past = state.model.history.table if state.model else Table()
    past = past.take(past.times < min(serving[new], stretch.start))
    question = monitor.service.question(monitor.window)
    found = await asyncio.to_thread(compare_versions, question, sides[old], sides[new], past)
    return Canary(state.time, new, old, found)


def _requests(windows: list[Window]) -> float:
    return sum(v for w in windows for address, v in w.values.items() if address.endswith(".rate") and v > 0)


def _complain(engine: Engine, member: Member, _cause: str, message: str) -> None:
    if engine.health.worth_saying(f"{member.service} {message}"):
        log.warning("canary_error", service=member.name, error=message)
