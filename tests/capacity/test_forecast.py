import numpy as np
from pytest import approx

from queuesight.capacity import forecast
from tests.support.models import ONE_QUEUE, noisy_windows, track


def error(loads, ahead, window=300):
    state, predicted = forecast.start(("api.rate",), loads[:1], 0), [loads[0]]
    for i in range(1, len(loads)):
        state = forecast.observe(state, loads[i : i + 1], i * window, window)
        predicted.append(forecast.predict(state, ahead * window, window)[0])
    half = len(loads) // 2
    return (
        np.abs(np.array(predicted[half:-ahead]) - loads[half + ahead :]).mean()
        / np.abs(loads[half:-ahead] - loads[half + ahead :]).mean()
    )


def test_noise_is_smoothed_nearly_as_well_as_knowing_the_mean():
    assert error(100 + 10 * np.random.default_rng(1).normal(size=1000), 3) < 1.06 / np.sqrt(2)


def test_the_daily_profile_is_learned():
    day = 100 + 70 * np.sin(np.arange(288 * 8) / 288 * 2 * np.pi)
    assert error(day * (1 + 0.03 * np.random.default_rng(1).normal(size=len(day))), 24) < 0.35


def test_a_ramp_reaches_the_horizon_through_the_model():
    windows = noisy_windows(ONE_QUEUE, [{"api.rate": 10 + i} for i in range(50)], 0.005)
    last = track(ONE_QUEUE, windows, track=["api.demand"], capacity={"horizons": ["2m"]})[-1]
    ahead = last.horizons["2m"]
    assert ahead.load["api.rate"] == approx(63, abs=0.7)
    assert ahead.predicted["api.latency"] == approx(0.01 / (1 - 0.63), rel=0.04)
