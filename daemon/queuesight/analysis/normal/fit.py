"""Fit the model to the long memory: its parameters, and each processor's habits.

This is a robust least-squares fit through the solver. Priors hold the habits at zero, which is the textbook's model,
wherever the memory doesn't speak against that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from queuesight.analysis.normal.descent import minimize
from queuesight.analysis.normal.table import Table
from queuesight.calibration.problem import evenly
from queuesight.common import robust
from queuesight.common.arrays import Floats, Ints, Stored
from queuesight.model.guesses import bounds_of
from queuesight.model.network import DELAY, Habits, Network
from queuesight.solver.differences import differences, without_slack_pools
from queuesight.solver.sensitivity import STEP, expect
from queuesight.solver.solution import rates_per_replica, solve
from queuesight.tracking.kalman import Gaussian

EFFORT = 6_000  # rows times unknowns times entries, in one fit
FEWEST_ROWS = 24
ENOUGH_RANGE = 1.5  # the highest load over the lowest, before habits are learned
BEYOND = 1.5  # a demand follows its curve this far outside the loads seen
ROW_ERROR = 0.01  # that no averaging removes
MAX_INFLATION = 20.0


class Habit(NamedTuple):
    spread: float  # of its prior
    low: float
    high: float


# `contention` is in units of the highest rate.
HABITS = {
    "elasticity": Habit(0.15, -0.7, 0.7),
    "contention": Habit(0.15, -0.2, 1.0),
    "log_wait_factor": Habit(0.4, -2.5, 2.5),
    "companions": Habit(0.5, 0.0, 50.0),
}


@dataclass(frozen=True)
class Fit:
    parameters: tuple[str, ...]
    guess: Stored  # the prior's mean,
    spread: Stored  # and its standard deviation
    estimate: Gaussian  # given the habits, and with the demands at the reference rates
    habits: Stored = field(default_factory=lambda: np.zeros(0))  # the end of a vector of values, if any was learned
    learned: tuple[int, ...] = ()  # which of those were fitted
    joint: Stored = field(default_factory=lambda: np.zeros((0, 0)))  # the covariance of the parameters and those
    accepted: dict[str, float] = field(default_factory=dict)  # untracked parameters that have had to be changed

    def with_habits(self, network: Network, values: Floats) -> Floats:
        values = network.with_values(self.accepted, values) if self.accepted else values.copy()
        values[len(values) - len(self.habits) :] = self.habits
        return values

    def apply(self, network: Network, values: Floats) -> Floats:
        """`values` with the normal parameters and habits."""
        values = self.with_habits(network, values)
        values[network.places(self.parameters)] = self.estimate.mean
        return values

    def uncertainty(self, network: Network) -> tuple[Ints, Floats]:
        """The places of all that was fitted, and their covariance."""
        places = network.places(self.parameters)
        if not len(self.habits):
            return places, self.estimate.covariance
        return np.append(places, network.spans["reference_rate"].start + np.array(self.learned)), self.joint


class _Unknowns(NamedTuple):
    places: Ints
    guess: Floats
    spread: Floats
    low: Floats
    high: Floats


def refit(
    network: Network,
    table: Table,
    signals: Sequence[str],
    fit: Fit,
    base: Floats,
    seconds: float,
    *,
    curves: bool = True,
) -> Fit:
    """Start from `fit`. `base` has the values that it and the table lack. `curves` lets demands follow load."""
    if not len(table) or not fit.parameters:
        return fit
    values, free = _frame_habits(network, table, signals, fit, base, curves=curves)
    unknowns = _unknowns(network, fit, values, free)
    by_load = np.argsort(network.total_load(table.conditions(network, values)), kind="stable")
    most = max(EFFORT // (len(unknowns.places) * len(network.entries)), FEWEST_ROWS)
    table = table.take(np.sort(evenly(by_load, most)))
    rows, measured, places = table.conditions(network, values), table.logs(signals), network.places(signals)

    found = np.clip(values[unknowns.places], unknowns.low, unknowns.high)
    for _ in range(1 if len(table) == most else 2):  # a better fit shows the noise better, while there is little
        rows[:, unknowns.places] = found
        expected = expect(network, rows, places, seconds * table.windows)
        noise = row_noise(measured - expected.logs, expected.deviation)
        # What a slack pool adds is next to nothing, and is taken to stay as it is.
        easy = without_slack_pools(network, expected.solution, rows)
        added = expected.logs - np.log(solve(network, easy).measurements[:, places] + 1e-30)
        found, information = _solve(network, easy, places, measured - added, noise, unknowns)

    count = len(fit.parameters)
    values[unknowns.places] = found
    first_habit = network.spans[Habits._fields[0]].start
    learned = tuple((unknowns.places[count:] - first_habit).tolist())
    estimate = Gaussian(found[:count], _inverse(information[:count, :count], unknowns.spread[:count]))
    if not learned:
        return Fit(fit.parameters, fit.guess, fit.spread, estimate, accepted=fit.accepted)
    return replace(
        fit,
        estimate=estimate,
        habits=values[first_habit:],
        learned=learned,
        joint=_inverse(information, unknowns.spread),
    )


def row_noise(residuals: Floats, sampling: Floats) -> Floats:
    """The standard deviation to weigh each cell by: sampling theory, scaled to the residuals.

    Neighbouring rows that err alike count as fewer: with a correlation r between them, as (1 − r) / (1 + r) each.
    """
    noise = np.hypot(sampling, ROW_ERROR)
    standard = residuals / noise
    standard = standard - robust.median(standard)
    counts = np.isfinite(standard).sum(axis=0)
    scale = np.sqrt((counts * robust.deviation(standard) ** 2 + 1) / (counts + 1))
    clipped = np.nan_to_num(np.clip(standard / scale, -2, 2))
    correlation = np.clip((clipped[1:] * clipped[:-1]).sum(axis=0) / ((clipped**2).sum(axis=0) + 1), 0, 0.99)
    return np.asarray(noise * scale * np.sqrt(np.minimum((1 + correlation) / (1 - correlation), MAX_INFLATION)))


def _frame_habits(
    network: Network, table: Table, signals: Sequence[str], fit: Fit, base: Floats, *, curves: bool
) -> tuple[Floats, dict[str, list[int]]]:
    """The values to start from, with the range of each demand curve; and by habit, the processors that can show it."""
    values, spans = fit.apply(network, base), network.spans
    rows = table.conditions(network, values)
    if not network.closed_classes:  # then pools have no say in throughput
        rows[:, spans["threads"]] = np.inf
    rates = rates_per_replica(network, rows, solve(network, rows))
    low, high = np.quantile(rates, [0.05, 0.95], axis=0)
    owners = {
        quantity: [network.slots[a].owner for a in addresses if network.slots[a].quantity == quantity]
        for quantity, addresses in (("demand", fit.parameters), ("latency", signals))
    }
    varied = (high > ENOUGH_RANGE * low) & (low > 0) & (len(table) >= FEWEST_ROWS)
    varied &= np.isin(np.arange(len(varied)), network.hosts[owners["demand"]])
    # Without CPU, a demand that rises can't be told from a queue that grows.
    curved = curves & varied & np.array([network.cpu_signal(p, signals) is not None for p in range(len(varied))])
    queued = varied & (network.shape.discipline != DELAY) & bool(owners["latency"]) & (not network.closed_classes)

    values[spans["reference_rate"]] = np.sqrt(low * high) * curved
    values[spans["lowest_rate"]] = low / BEYOND * curved
    values[spans["highest_rate"]] = rates.max(axis=0) * BEYOND * curved
    free = {}
    for habit, shown in zip(HABITS, (curved, curved, queued, queued), strict=True):
        values[spans[habit]] *= shown
        free[habit] = np.flatnonzero(shown).tolist()
    return values, free


def _unknowns(network: Network, fit: Fit, values: Floats, free: dict[str, list[int]]) -> _Unknowns:
    columns = [network.places(fit.parameters), fit.guess, fit.spread, *bounds_of(network, fit.parameters)]
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    for name, habit in HABITS.items():
        for p in free[name]:
            unit = BEYOND / values[network.spans["highest_rate"]][p] if name == "contention" else 1.0
            rows.append((network.spans[name].start + p, 0.0, habit.spread * unit, habit.low * unit, habit.high * unit))
    return _Unknowns(*(np.array(column) for column in zip(*rows, strict=True)))


def _solve(
    network: Network, rows: Floats, places: Ints, measured: Floats, noise: Floats, unknowns: _Unknowns
) -> tuple[Floats, Floats]:
    """The estimate, and its information in terms of x: the priors' standard deviations from their means."""
    usable = np.isfinite(measured) & np.isfinite(noise)
    count = len(unknowns.places)

    def rows_at(x: Floats) -> Floats:
        moved = rows.copy()
        moved[:, unknowns.places] = np.maximum(unknowns.guess + x * unknowns.spread, unknowns.low)
        return moved

    def residuals(x: Floats) -> Floats:
        logs = np.log(solve(network, rows_at(x)).measurements[:, places] + 1e-30)
        return np.asarray((logs[usable] - measured[usable]) / noise[usable])

    def jacobian(x: Floats) -> Floats:
        changes = differences(network, rows_at(x), unknowns.places, STEP / 10 * unknowns.spread, wanted=places)[1]
        return np.asarray((changes.reshape(count, -1).compress(usable.ravel(), axis=1) / (STEP / 10 * noise[usable])).T)

    low, high = ((bound - unknowns.guess) / unknowns.spread for bound in (unknowns.low, unknowns.high))
    start = np.clip((rows[0, unknowns.places] - unknowns.guess) / unknowns.spread, low + 1e-4, high - 1e-4)
    x, data = minimize(residuals, jacobian, start, low, high)
    return np.clip(unknowns.guess + x * unknowns.spread, unknowns.low, unknowns.high), data + np.eye(count)


def _inverse(information: Floats, spread: Floats) -> Floats:
    covariance = np.linalg.inv(information)
    return np.asarray((covariance + covariance.T) / 2 * np.outer(spread, spread))
