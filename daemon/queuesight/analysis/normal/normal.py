"""What is normal for a service: the model that fits its long memory, and how it scatters about that."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from queuesight.analysis.normal.creep import without_creep
from queuesight.analysis.normal.fit import Fit, refit
from queuesight.analysis.normal.history import History, relearn
from queuesight.analysis.normal.scatter import Scatter, learn_white, measure_scatter, noise_unit
from queuesight.analysis.tails import Correction, learn_corrections
from queuesight.common import robust
from queuesight.common.arrays import Floats
from queuesight.model.guesses import bounds_of, first_guesses
from queuesight.model.network import MEASUREMENTS, PARAMETERS, PERCENTILES, Network
from queuesight.solver.means import Solution
from queuesight.solver.sensitivity import Expected, expect
from queuesight.solver.solution import rates_per_replica, solve
from queuesight.tracking.kalman import Gaussian
from queuesight.tracking.noise import Noise

# Priors, as shares of full scale. Steady traffic can't tell background from demand, and most CPU is for requests.
SPREAD, BACKGROUND_SPREAD = 0.5, 0.08
GROWTH, MOST_UNFITTED = 0.2, 300  # it is fitted again when the memory has grown by about this share, or so many windows
IF_BORNE_OUT = 2  # times as many, while the latest windows agree with it
NEW_LOAD = 1.15  # or holds a load this far above any before
NEW_PERCENTILE = 48  # or so many windows with a percentile that it lacks
TOP = 10  # the busiest tenth of the memory says whether the model will hold under more load
MISFIT = math.log(1.5)


@dataclass(frozen=True)
class Normal:
    fit: Fit
    scatter: Scatter
    windows: int  # that the memory had been given
    highest_load: float  # that it held
    peak_cores: tuple[float, ...]  # by processor: the most that one replica has been busy, by the fit
    idle_cores: tuple[float, ...]  # what one replica has been shown to use with no requests
    misfits: dict[str, float] = field(default_factory=dict)  # measured over fitted at the top, where far from 1
    corrections: dict[str, Correction] = field(default_factory=dict)  # of the percentiles that are measured


def first_fit(
    network: Network, wanted: Mapping[str, float], estimate: Mapping[str, float], earlier: Fit | None = None
) -> Fit:
    """For the `wanted` parameters, each with its full scale: as in the `earlier` fit, or else from the tracker's."""
    parameters, known = tuple(wanted), earlier.parameters if earlier else ()
    background = np.array([network.slots[address].quantity == "background" for address in parameters], np.bool_)
    mean = np.array([estimate[address] for address in parameters])
    guess = np.where(background, first_guesses(network, parameters), mean)
    spread = np.array(list(wanted.values())) * np.where(background, BACKGROUND_SPREAD, SPREAD)
    covariance = np.diag(spread**2)
    if earlier is None:
        return Fit(parameters, guess, spread, Gaussian(mean, covariance))
    new = [i for i, address in enumerate(parameters) if address in known]
    old = [known.index(parameters[i]) for i in new]
    mean[new], guess[new], spread[new] = earlier.estimate.mean[old], earlier.guess[old], earlier.spread[old]
    covariance[np.ix_(new, new)] = earlier.estimate.covariance[np.ix_(old, old)]
    accepted = {a: value for a, value in earlier.accepted.items() if a in network.slots and a not in parameters}
    return Fit(parameters, guess, spread, Gaussian(mean, covariance), accepted=accepted)


def is_due(normal: Normal, network: Network, history: History, borne_out: bool) -> bool:
    unfitted = history.windows - normal.windows
    if unfitted <= 0:
        return False
    uncorrected = set(network.percentiles_among(history.table.columns)) - normal.corrections.keys()
    if uncorrected and unfitted >= NEW_PERCENTILE:
        return True
    newest = network.total_load(history.table.take(slice(-1, None)).conditions(network, network.values))[0]
    # The members of a fleet begin together. Digits that mean nothing keep their fits apart.
    jitter = 0.75 + normal.highest_load * 1e3 % 1 / 2
    most = jitter * min(GROWTH * normal.windows, MOST_UNFITTED) * (IF_BORNE_OUT if borne_out else 1)
    return unfitted >= most or bool(newest > NEW_LOAD * normal.highest_load)


def learn(
    network: Network, history: History, fit: Fit, white: Noise, base: Floats, seconds: float, *, curves: bool = True
) -> tuple[Normal, Noise]:
    """For the signals of `white`, which is learned too if nothing is known of it yet."""
    normal, learned, left = _learn(network, history, fit, white, base, seconds, curves=curves)
    if level := without_creep(history.table, white.signals, left):
        return _learn(network, replace(history, table=level), fit, white, base, seconds, curves=curves)[:2]
    return normal, learned


def _learn(
    network: Network, history: History, fit: Fit, white: Noise, base: Floats, seconds: float, *, curves: bool
) -> tuple[Normal, Noise, Floats]:
    """Also returns what it leaves unexplained, by row and signal."""
    table, signals = history.table, white.signals
    fit = refit(network, table, signals, fit, base, seconds, curves=curves)
    values = fit.apply(network, base)
    rows = table.conditions(network, values)
    expected = expect(network, rows, network.places(signals), seconds * table.windows)
    residuals = np.where(np.isfinite(expected.deviation), table.logs(signals) - expected.logs, np.nan)
    if not white.windows:
        units = noise_unit(network, signals, expected.deviation, table.windows[:, None])
        white = learn_white(white, residuals, units)
    loads, solved = network.total_load(rows), expected.solution if len(rows) else solve(network, values[None])
    busy = solved.measurements[:, network.spans["busy"]] / solved.values[:, network.spans["replicas"]]
    normal = Normal(
        fit,
        measure_scatter(network, table, rows, residuals, expected.deviation, white),
        history.windows,
        float(loads.max(initial=0.0)),
        tuple(busy.max(axis=0).tolist()),
        _idle_cores(network, history, expected.solution),
        _misfits(network, signals, residuals, expected, loads),
        learn_corrections(network, table, expected.solution, seconds),
    )
    return normal, white, residuals - normal.scatter.discrepancy(network, rows)[0]


def accept_change(fit: Fit, history: History, network: Network, before: Floats, after: Floats) -> tuple[Fit, History]:
    """Make the values `after` normal. The memory keeps its shapes, and is replaced as new windows come."""
    places = network.places(fit.parameters)
    mean = np.maximum(after[places], bounds_of(network, fit.parameters)[0])
    added = mean - fit.estimate.mean
    changed = [
        a for a in network.addresses(*PARAMETERS) if before[network.slots[a].place] != after[network.slots[a].place]
    ]
    accepted = {a: float(after[network.slots[a].place]) for a in changed if a not in fit.parameters}
    fit = replace(
        fit,
        guess=np.where(added != 0, mean, fit.guess),
        spread=fit.spread + SPREAD * np.maximum(added, 0),
        estimate=Gaussian(mean, fit.estimate.covariance),
        accepted=fit.accepted | accepted,
    )
    return fit, relearn(_shifted(history, network, before, after))


def _shifted(history: History, network: Network, before: Floats, after: Floats) -> History:
    """The memory as it would be, had the model's values been `after` all along."""
    table = history.table
    was, now = (solve(network, table.conditions(network, values)) for values in (before, after))
    cells = table.cells.copy()
    for i, column in enumerate(table.columns):
        if network.slots[column].quantity in (*MEASUREMENTS, *PERCENTILES):
            place = network.slots[column].place
            cells[:, i] *= (now.measurements[:, place] + 1e-30) / (was.measurements[:, place] + 1e-30)
    # What would have been an overload says nothing.
    return replace(history, table=replace(table, cells=cells).take(now.offered.max(axis=1) < 0.95))


def _misfits(
    network: Network, signals: tuple[str, ...], residuals: Floats, expected: Expected, loads: Floats
) -> dict[str, float]:
    top = np.argsort(loads, kind="stable")[-max(len(loads) // TOP, TOP) :]
    miss, slope = robust.median(residuals[top]), robust.median(np.abs(expected.slope[top]))
    scatter = robust.deviation(residuals[top] - miss)
    steep = np.array([network.slots[signal].quantity in ("latency", "busy_threads") for signal in signals], np.bool_)
    # Near saturation a small error in load is a large one in latency.
    far = np.abs(miss) > MISFIT + 0.1 * slope * steep + scatter
    enough = np.isfinite(residuals[top]).sum(axis=0) >= TOP / 2
    return {signals[i]: math.exp(miss[i]) for i in np.flatnonzero(far & enough)}


def _idle_cores(network: Network, history: History, solution: Solution) -> tuple[float, ...]:
    """Where the line through the quietest and the busiest thirds of the memory meets zero load. It needs no model."""
    rows = solution.values
    idle, third, rates = [0.0] * len(network.processors), len(rows) // 3, rates_per_replica(network, rows, solution)
    for p in range(len(idle)):
        signal = network.cpu_signal(p, history.table.columns)
        if signal and third:
            busy = history.table.select([signal]).cells[:, 0] / rows[:, network.spans["replicas"]][:, p]
            busy *= network.capacity(rows)[:, p] if signal.endswith(".utilization") else 1.0
            ordered = np.column_stack([rates[:, p], busy])[np.argsort(rates[:, p], kind="stable")]
            (low_rate, low_busy), (high_rate, high_busy) = (
                robust.median(ordered[:third]),
                robust.median(ordered[-third:]),
            )
            if high_rate > 1.3 * low_rate:
                slope = max(high_busy - low_busy, 0.0) / (high_rate - low_rate)
                idle[p] = max(float(low_busy - slope * low_rate), 0.0)
    return tuple(idle)
