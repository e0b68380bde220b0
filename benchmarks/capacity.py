"""Headroom, its interval and trust, with the defaults: python -m benchmarks.capacity [PART...]"""

import itertools
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.common import data, replay, run_parts
from tests.support import habits
from tests.support.habits import load_of
from tests.support.models import track

DAY = 1440
HABITS = ({}, {"elasticity": -0.25}, {"elasticity": 0.1}, {"burst": 3}, {"elasticity": -0.15, "burst": 2})


def bounds(job):
    """By window after warm-up: the low end, the estimate and the high end of capacity, over the truth."""
    habit, seed, times_peak = job
    rates = {f"{name}.rate": 1.5 * times_peak * route["rate"] for name, route in habits.ROUTES.items()}
    objectives = {"find.latency": habits.latency_under(rates, **habit, seconds=100_000)}
    schedule = habits.cycle(2 * DAY, wander=0)  # the truth is known for one mix only
    reports = track(habits.GUESSED, habits.windows_of(schedule, seed, **habit), habits.WINDOW, objectives=objectives)
    found = [[load_of(r) * (room or 0) for room in (r.headroom_low, r.headroom, r.headroom_high)] for r in reports[20:]]
    return np.array(found) / sum(rates.values())


def interval(marks):
    jobs = [(habit, seed, times) for seed, (habit, times) in enumerate(itertools.product(HABITS, (1.3, 1.5)))]
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(bounds, jobs)))
    for name, part in (("first", found[:, :DAY]), ("second", found[:, DAY:])):
        low, estimate, high = np.moveaxis(part, 2, 0)
        covered = (low <= 1) & (high >= 1)
        detail = f"{covered.mean():.0%} (worst run {covered.mean(axis=1).min():.0%}); ±{np.median(high - low) / 2:.1%}"
        detail += f" for an error of {np.quantile(np.abs(estimate - 1), 0.95):.1%} at the 95th percentile"
        marks.add(f"simulated: truth in the interval, {name} day", detail, "85%", covered.mean() >= 0.85)


def steadiness(marks):
    for path in sorted(data("recordings/kpp").glob("*.*.csv")):
        reports = replay(path.parent, path.name)
        later = [r for r in reports if r.time > reports[0].time + 7200 and load_of(r)]
        low, found, high = np.array(
            [[load_of(r) * (x or 0) for x in (r.headroom_low, r.headroom, r.headroom_high)] for r in later]
        ).T
        middle = np.median(found)
        near = np.abs(found / middle - 1) <= 0.25
        steady = np.mean(near | ((low <= middle) & (middle <= high)))
        outcome = f"{steady:.0%}; within 25%: {near.mean():.0%}"
        marks.add(f"kpp {path.stem}: capacity within 25% or its interval", outcome, "90%", steady >= 0.9)


def trusted_share(folder):
    return np.mean([report.trusted for report in replay(folder)])


def trust(marks):
    with ProcessPoolExecutor() as pool:
        least = min(pool.map(trusted_share, [*data("production").iterdir(), *data("traces").iterdir()]))
    marks.add("production and traces: the least share of trusted windows", f"{least:.1%}", "98%", least >= 0.98)


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (interval, steadiness, trust)})
