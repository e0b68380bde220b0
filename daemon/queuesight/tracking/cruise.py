"""The steady mode alone, which is a plain EKF, for windows in which nothing happens. The bank merges into it."""

import numpy as np

from queuesight.model.readings import Reading
from queuesight.solver.sensitivity import STEP, sampling_variance, step_of_load
from queuesight.tracking import kalman
from queuesight.tracking.imm import Bank
from queuesight.tracking.kalman import Gaussian, Tangent
from queuesight.tracking.noise import covariance_of
from queuesight.tracking.residuals import learn_noise, unbiased
from queuesight.tracking.tracker import USELESS, Belief, Step, Tracker

WANDER = 0.004  # a relative step in one window: the steady mode's, and what the other modes would have added


def step(tracker: Tracker, belief: Belief, reading: Reading) -> Step | None:
    """For the default modes. None if a signal is new, or has too few requests."""
    noise, known, places = belief.noise, tracker.estimate(belief), reading.places
    if not reading.signals or (reading.signals != noise.signals and not set(reading.signals) <= set(noise.signals)):
        return None
    sensor = tracker.sensor(0, reading.values, belief)
    prior, values = Gaussian(known.mean, known.covariance.copy()), sensor.values_at(known.mean)
    prior.covariance.flat[:: len(known.mean) + 1] += (WANDER * np.maximum(known.mean, sensor.least_scale)) ** 2
    # A Jacobian that was kept would pass the mix of an earlier window off as information on the split between routes.
    every, [busier] = sensor.probe(known.mean, [step_of_load(tracker.network, values)])
    predicted = np.exp(every.value)
    variance = sampling_variance(tracker.network, values, predicted, busier / STEP, tracker.seconds)[places]
    if max(variance.tolist()) >= USELESS:
        return None
    rows, deviation = noise.rows(reading.signals), np.sqrt(variance)
    covariance = covariance_of(noise, rows, deviation)
    measured = unbiased(reading.logs, covariance, variance, noise)
    stack = Gaussian(prior.mean[None], prior.covariance[None])
    tangent = Tangent(stack.mean, every.value[places][None], every.jacobian.take(places, axis=0)[None])
    posterior = kalman.project(kalman.update(stack, measured, covariance[None], tangent).posterior, tracker.bounds[0])
    bank = Bank(posterior, np.ones(1))
    usual = dict(zip(reading.signals, np.sqrt(covariance.diagonal()).tolist(), strict=True))
    return Step(
        Belief(bank, learn_noise(noise, rows, deviation, bank, tangent, measured), belief.full_scale),
        predicted,
        usual,
        usual,
    )
