"""Run the tracker alone, with no screening and no recalibration, as the two filter papers do."""

import numpy as np

from queuesight.model.readings import read
from queuesight.tracking.settings import TrackerSettings
from queuesight.tracking.tracker import Tracker


def steps(network, tracked, settings, seconds, windows):
    """For each window of signals: the tracker, and its step."""
    tracker = Tracker(network, tracked, TrackerSettings.model_validate(settings), seconds)
    belief = tracker.start()
    for signals in windows:
        step = tracker.step(belief, read(network, signals, network.values), np.zeros(0, int))
        belief = step.belief
        yield tracker, step
