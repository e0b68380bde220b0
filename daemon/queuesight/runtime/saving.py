"""A monitor's state as the two blobs of a row, and back from a row of any version."""

import json
from collections.abc import Callable
from functools import partial

from queuesight.monitor import migration
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.state import STATE, State
from queuesight.runtime.storage.tables import Row

_SELDOM = {"model": {"history", "baseline"}}


def quick_part(state: State) -> bytes:
    return STATE.dump_json(state, exclude=_SELDOM)


def slow_part(state: State) -> bytes:
    return STATE.dump_json(state, include=_SELDOM)


def share_the_slow_part(one: State, other: State) -> bool:
    if one.model is None or other.model is None:
        return one.model is other.model
    return one.model.history is other.model.history and one.model.baseline is other.model.baseline


def parse(row: Row, monitor: Monitor, *, same_configuration: bool) -> Callable[[], None]:
    """Read a row, which fails if it is damaged. The result puts it into the monitor, and fails only by a defect."""
    quick, slow = json.loads(row.state), json.loads(row.memory or "null")
    if slow is None:
        upgrade = partial(migration.from_version_1, monitor.setup, migration.VERSION_1.validate_python(quick))
    elif "model" not in slow:
        upgrade = partial(migration.from_version_2, monitor.setup, migration.VERSION_2.validate_python(quick | slow))
    else:
        state = STATE.validate_python(quick | {"model": quick["model"] and quick["model"] | slow["model"]})
        return partial(monitor.resume if same_configuration else monitor.adopt, state)
    return lambda: monitor.resume(upgrade())
