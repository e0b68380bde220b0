"""Run a tracker with no recalibration, as the two filter papers do."""

from unittest.mock import patch

from queuesight.capacity.outlook import Outlook
from queuesight.common.window import Window
from queuesight.monitor import step
from tests.support.models import START, monitor_of


def reports(model, tracked, tracker, seconds, windows, horizons=()):
    """For each window of signals."""
    settings = {"recalibration": {"mpard": 1e6}, "capacity": {"horizons": horizons}, "drift": {"accept_after": "1000d"}}
    monitor = monitor_of(model, seconds, track=tracked, tracker=tracker, **settings)
    # Headroom for many users would take most of the time, and no case reads it.
    with patch.object(step, "look_ahead", step.look_ahead if horizons else lambda _, plan, *__: (plan, Outlook())):
        return [monitor.step(Window(START + i * seconds, signals)) for i, signals in enumerate(windows, 1)]
