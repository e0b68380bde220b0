"""Run a tracker with no recalibration, as the two filter papers do."""

from queuesight.common.window import Window
from tests.support.models import START, monitor_of


def reports(model, tracked, tracker, seconds, windows, horizons=()):
    """For each window of signals."""
    settings = {"recalibration": {"mpard": 1e6}, "capacity": {"horizons": horizons}, "drift": {"accept_after": "1000d"}}
    monitor = monitor_of(model, seconds, track=tracked, tracker=tracker, **settings)
    return [monitor.step(Window(START + i * seconds, signals)) for i, signals in enumerate(windows, 1)]
