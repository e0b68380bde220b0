"""Fit the model to the history: its parameters, and how each processor departs from the textbook.

This is a robust least-squares fit through the measurement model. Priors hold the departures at zero wherever the
history doesn't speak against that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints, Stored, evenly
from queuesight.common.sparse import Sparse, picking
from queuesight.estimation.descent import minimize
from queuesight.estimation.kalman import Gaussian
from queuesight.estimation.laws import Given
from queuesight.estimation.measurement import expect, given_by, linearize
from queuesight.estimation.row_noise import RowNoise, row_noise
from queuesight.estimation.table import Table
from queuesight.model.guesses import bounds_of
from queuesight.model.network import DELAY, Habits, Network
from queuesight.solver.sensitivity import sampling_variance
from queuesight.solver.solution import rates_per_replica, solve

EFFORT, SOLVER_EFFORT = 400_000, 6_000  # rows times unknowns times entries in one fit, by the laws and by the solver
FEWEST_ROWS = 20  # that a history is thinned to, and that habits are learned from; the default warm-up gives as many
ENOUGH_RANGE = 1.5  # the highest load over the lowest, before dependence on load is learned
BEYOND = 1.5  # a demand follows its curve this far outside the loads seen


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
    parameters: tuple[str, ...] = ()
    guess: Stored = field(default_factory=lambda: np.zeros(0))  # the prior's mean,
    spread: Stored = field(default_factory=lambda: np.zeros(0))  # and its standard deviation
    estimate: Gaussian = field(default_factory=lambda: Gaussian(np.zeros(0), np.zeros((0, 0))))  # given the habits
    habits: Stored = field(default_factory=lambda: np.zeros(0))  # the end of a vector of values, if any was learned
    learned: tuple[int, ...] = ()  # which of those were fitted
    joint: Stored = field(default_factory=lambda: np.zeros((0, 0)))  # the covariance of the parameters and those
    accepted: dict[str, float] = field(default_factory=dict)  # not fitted: think times, and changes to the untracked

    def lacks(self, addresses: Sequence[str]) -> list[str]:
        known = {*self.parameters, *self.accepted}
        return [address for address in addresses if address not in known]

    def apply(self, network: Network, values: Floats) -> Floats:
        """`values` with the fitted ones. Its demands are those at the reference rates."""
        values = values.copy()
        values[len(values) - len(self.habits) :] = self.habits
        values[network.places(self.accepted)] = list(self.accepted.values())
        values[network.places(self.parameters)] = self.estimate.mean
        return values

    def select(self, network: Network, tracked: Sequence[str]) -> "Fit":
        """For another configuration. The habits go, since they are by position."""
        kept = [i for i, address in enumerate(self.parameters) if address in tracked]
        estimate = Gaussian(self.estimate.mean[kept], self.estimate.covariance[np.ix_(kept, kept)])
        accepted = {a: value for a, value in self.accepted.items() if a in network.slots}
        parameters = tuple(self.parameters[i] for i in kept)
        return Fit(parameters, self.guess[kept], self.spread[kept], estimate, accepted=accepted)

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
    effort = SOLVER_EFFORT if network.closed_classes else EFFORT
    most = max(effort // (len(unknowns.places) * len(network.entries)), FEWEST_ROWS)
    table = table.take(np.sort(evenly(by_load, most)))

    values[unknowns.places] = np.clip(values[unknowns.places], unknowns.low, unknowns.high)
    for turn in range(1 if len(table) == most else 2):  # a better fit shows the noise better, while there is little
        rows, given, residuals, sampling = residuals_of(network, table, values, signals, seconds)
        noise = row_noise(residuals, sampling)
        if not turn and (fit.estimate.mean == fit.guess).any():  # a first guess errs alike in all rows, noise or not
            noise = noise.as_independent()
        found, information = _solve(network, rows, given, network.places(signals), noise, unknowns)
        values[unknowns.places] = found

    count = len(fit.parameters)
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


class Residuals(NamedTuple):
    rows: Floats  # of values, under each one's load
    given: Given
    logs: Floats  # by row and signal: measured over predicted, or NaN
    sampling: Floats  # the standard deviation of those, by theory


def residuals_of(network: Network, table: Table, values: Floats, signals: Sequence[str], seconds: float) -> Residuals:
    rows, places = table.conditions(network, values), network.places(signals)
    given = given_by(network, rows, table.measurements(network))
    predicted, slope = expect(network, rows, given).predicted, np.zeros(given.measured.shape[1])
    each = zip(rows, predicted, seconds * table.windows, strict=True)
    variance = np.array([sampling_variance(network, row, means, slope, length) for row, means, length in each])
    sampling = np.sqrt(variance.reshape(predicted.shape)[:, places])
    logs = np.where(np.isfinite(sampling), np.log(given.measured / predicted)[:, places], np.nan)
    return Residuals(rows, given, logs, sampling)


def _frame_habits(
    network: Network, table: Table, signals: Sequence[str], fit: Fit, base: Floats, *, curves: bool
) -> tuple[Floats, dict[str, list[int]]]:
    """The values to start from, with the range of each demand curve; and by habit, the processors that can show it."""
    values, spans = fit.apply(network, base), network.spans
    if network.closed_classes or len(table) < FEWEST_ROWS:  # the load of users is no cause, but an effect
        values[spans[Habits._fields[0]].start :] = 0
        return values, {habit: [] for habit in HABITS}
    rows = table.conditions(network, values)
    rows[:, spans["threads"]] = np.inf  # pools have no say in throughput
    rates = rates_per_replica(network, rows, solve(network, rows))
    low, high = np.quantile(rates, [0.05, 0.95], axis=0)
    owners = {
        quantity: [network.slots[a].owner for a in addresses if network.slots[a].quantity == quantity]
        for quantity, addresses in (("demand", fit.parameters), ("latency", signals))
    }
    varied = (high > ENOUGH_RANGE * low) & (low > 0)
    varied &= np.isin(np.arange(len(varied)), network.hosts[owners["demand"]])
    # Without CPU, a demand that rises can't be told from a queue that grows.
    curved = curves & varied & np.array([network.cpu_signal(p, signals) is not None for p in range(len(varied))])
    queued = varied & (network.shape.discipline != DELAY) & bool(owners["latency"])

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
    network: Network, rows: Floats, given: Given, places: Ints, noise: RowNoise, unknowns: _Unknowns
) -> tuple[Floats, Floats]:
    """The estimate, and its information in terms of x: the priors' standard deviations from their means."""
    measured, count = np.log(given.measured[:, places]), len(unknowns.places)
    usable = np.isfinite(measured) & np.isfinite(noise.deviations)
    # A row whose requests were dearer is both busier and slower. That mustn't pass for queueing, so waits go by load.
    unmeasured = np.arange(given.measured.shape[1]) < network.spans["latency"].start
    given = given._replace(
        measured=np.where(unmeasured & ~given.full.any(axis=1, keepdims=True), np.nan, given.measured)
    )
    # Routes rise and fall together over a day, so only the changes from row to row tell their demands from slow noise.
    whitening, nudges = noise.whitening(usable), picking(unknowns.places, unknowns.spread / 10, rows.shape[1])

    def rows_at(x: Floats) -> Floats:
        moved = rows.copy()
        moved[:, unknowns.places] = np.maximum(unknowns.guess + x * unknowns.spread, unknowns.low)
        return moved

    def residuals(x: Floats) -> Floats:
        logs = np.log(expect(network, rows_at(x), given).predicted[:, places])
        return whitening.of_errors(np.where(usable, logs - measured, 0.0).ravel())

    def jacobian(x: Floats) -> Sparse:
        _, slopes = linearize(network, rows_at(x), given, nudges, places)
        return whitening.of_slopes(slopes.having(10 * slopes.cells))

    low, high = ((bound - unknowns.guess) / unknowns.spread for bound in (unknowns.low, unknowns.high))
    start = np.clip((rows[0, unknowns.places] - unknowns.guess) / unknowns.spread, low + 1e-4, high - 1e-4)
    x, data = minimize(residuals, jacobian, start, low, high)
    return np.clip(unknowns.guess + x * unknowns.spread, unknowns.low, unknowns.high), data + np.eye(count)


def _inverse(information: Floats, spread: Floats) -> Floats:
    covariance = np.linalg.inv(information)
    return np.asarray((covariance + covariance.T) / 2 * np.outer(spread, spread))
