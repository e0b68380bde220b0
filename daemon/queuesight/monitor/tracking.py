"""From a window to an updated tracker, and a recalibration if MPARD asks for one: the loop of the papers."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from queuesight.calibration import recalibration
from queuesight.calibration.problem import Problem
from queuesight.calibration.recalibration import Schedule
from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.frozen import replace
from queuesight.common.window import Request, Window
from queuesight.diagnosis.subjects import deviation_of
from queuesight.estimation.estimate import Estimate, Innovation
from queuesight.estimation.sensor import Sensor, sensor_of
from queuesight.model.readings import read
from queuesight.monitor.observation import Observation
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import Model
from queuesight.solver.solution import solve

FOUND = 5.0  # standard deviations; a change of this size is adopted five times in six
RESIZE = 48  # windows, after which the least change that would be found is worked out again


class Tracked(NamedTuple):
    outcome: str
    warm: bool  # there was a baseline to judge the window by
    sensor: Sensor
    predicted: dict[str, float]  # by the solver, before the window's measurements were seen
    flow: Floats  # the throughputs among those
    gaps: dict[str, float]  # between those and the measured latencies
    innovation: Innovation
    estimate: Estimate


def track(setup: Setup, model: Model, observation: Observation) -> tuple[Model, Tracked]:
    """Predict the window, and update the tracker with it."""
    tracker, window, warm = setup.tracker(model), observation.window, setup.is_warm(model)
    sensor = _sense(setup, model, window, observation.inputs, observation.missing)
    if observation.spared:
        lasting = deviation_of(sensor.nominal, tracker.estimate(model.belief, sensor.nominal, window.time).changes)
        sensor = sensor.sparing(observation.spared, lasting)
    means = solve(*tracker.ahead(model.belief, sensor.nominal, 1)).measurements
    predicted, flow = setup.network.named(means), means[setup.network.spans["throughput"]]
    belief, innovation = tracker.step(model.belief, sensor, window.time, observation.expected)
    if window.values and observation.condition.name == "idle":
        outcome = "idle"
    else:
        outcome = "tracked" if innovation.miss else "held" if observation.screened.load_suspect else "empty"
    model = replace(model, belief=belief, windows=model.windows + (outcome == "tracked"))
    if warm and outcome == "tracked" and (not model.detectable or model.windows % RESIZE == 0):
        model = replace(model, detectable=_detectable(setup, model, sensor))
    gaps = recalibration.gaps_of(window, predicted, innovation)
    estimate = tracker.estimate(belief, sensor.nominal, window.time)
    return model, Tracked(outcome, warm, sensor, predicted, flow, gaps, innovation, estimate)


def recalibrate(
    setup: Setup,
    model: Model,
    tracked: Tracked,
    observation: Observation,
    requests: tuple[Request, ...],
    expired: Callable[[], bool],
) -> tuple[Model, Tracked, list[Event]]:
    """Once MPARD has passed its threshold, gather a few windows, fit them, and reseed the tracker if that helps."""
    settings, schedule, (window, *_) = setup.service.recalibration, model.schedule, observation
    if observation.spared or (observation.condition.full and not setup.network.closed_classes):  # no steady state
        schedule = Schedule(schedule.calm_until)
    elif tracked.innovation.miss and not observation.missing:
        schedule = recalibration.plan(schedule, window, tracked.gaps, tracked.innovation, settings)
    if len(schedule.windows) < settings.windows:
        return replace(model, schedule=schedule), tracked, []

    tracker, noise, (nominal, network, values, *_) = setup.tracker(model), tracked.innovation.noise, tracked.estimate
    free = tuple(model.tracked[c] for c in tracker.adjustable(model.belief, len(model.tracked)))
    if not free and any(change.transient for change in tracked.estimate.changes):  # it may yet prove to be a step
        return replace(model, schedule=replace(schedule, windows=schedule.windows[1:])), tracked, []

    def misses(values: Floats, window: Window) -> dict[str, float]:
        sensor = _sense(setup, model, window, nominal.values, ())
        linear = sensor.at(nominal.deviation_to(values))
        each = zip((nominal.causes.signals[s] for s in linear.signals), linear.ratio.tolist(), strict=True)
        return {signal: math.log(ratio) / noise[signal] for signal, ratio in each if signal in noise}

    problem = Problem(network, free, values, schedule.windows, tracked.sensor.seconds, requests, noise, expired)
    refit, event = recalibration.run(problem, misses, schedule.mpard, settings.method)
    model = replace(model, schedule=recalibration.cool_down(window.time, settings, setup.seconds))
    if refit:
        rows = [model.tracked.index(address) for address in refit.parameters]
        model = replace(model, belief=tracker.reseed(model.belief, nominal, rows, refit.estimate))
        tracked = tracked._replace(estimate=tracker.estimate(model.belief, nominal, window.time))
    return model, tracked, [event]


def _detectable(setup: Setup, model: Model, sensor: Sensor) -> dict[str, float]:
    """By subject, the least ratio to its baseline that would now be found."""
    nominal, errors = sensor.nominal, setup.tracker(model).resolution(model.belief, sensor)
    sizes = np.maximum(FOUND * errors, setup.service.drift.tolerance)
    shares = nominal.values[nominal.causes.places] / nominal.units
    each = zip(nominal.causes.each, sizes.tolist(), shares.tolist(), strict=False)
    return {c.name: 1 + size / share for c, size, share in each if c.tracked and c.kind != "think" and size < 100}


def _sense(setup: Setup, model: Model, window: Window, inputs: Floats, missing: Collection[str]) -> Sensor:
    reading, seconds = read(setup.network, window.values, inputs), setup.service.tracker.sliding or setup.seconds
    return sensor_of(setup.nominal(model, reading.values), reading.measured, seconds, setup.network.places(missing))
