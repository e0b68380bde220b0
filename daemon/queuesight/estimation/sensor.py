"""One window as a tracker sees it: the measurement model to first order, and the sources of its noise."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.common.compiled import kernel
from queuesight.common.sparse import Sparse, picking, with_diagonals
from queuesight.estimation.causes import CALLS, WAIT, Causes, Traits
from queuesight.estimation.laws import Given
from queuesight.estimation.measurement import given_by, linearize
from queuesight.estimation.nominal import Nominal
from queuesight.model.network import CPU_MEASUREMENTS
from queuesight.solver.sensitivity import sampling_variance

USELESS = 9.0  # a signal with a larger relative variance than this is left out
# The noise that real signals have at any load, relatively, until it has been learned.
JITTER = {"busy": 0.03, "utilization": 0.03, "busy_threads": 0.03, "latency": 0.01, "throughput": 0.005}
FULL_NOISE = 0.05  # time in a full queue has this much more noise,
FULL_BIAS = 0.2  # and may be this far off for a while
PINNED = 0.08  # the noise of CPU in a full tier. It no longer follows throughput, which mustn't speak for a job
AMPLIFIED = 1.5  # queueing that is more than this times the usual is as little known as a full queue
FAR = 1.5  # noise is in proportion to the prediction, unless the measurement is this many times as large


class Linearization(NamedTuple):
    """All is relative to the predicted signals, of which it has those that this window can speak for."""

    signals: Ints  # their numbers
    predicted: Floats
    ratio: Floats  # measured over predicted
    scale: Floats  # the level that noise is in proportion to
    jacobian: Sparse  # by signal and cause
    sources: Sparse  # by signal and source of noise: one standard deviation of it, by theory


class Sensor(NamedTuple):
    nominal: Nominal
    given: Given
    full: Flags  # by processor: its CPU or one of its pools is
    seconds: float  # over which it was measured
    guessed: Sparse  # by source of noise and value: how far the rates may be off, where they are only a guess
    done: Floats | None = None  # by signal: the share of it that is left, where failed requests did less work

    def sparing(self, share: float, deviation: Floats) -> "Sensor":
        """Failures may have skipped up to this share of the work, so a signal that low says nothing of costs."""
        linear, done = self.at(deviation), np.ones(len(self.nominal.causes.signals))
        done[linear.signals] = np.clip(linear.ratio, 1 - share, 1.0)
        return self._replace(done=done)

    def at(self, deviation: Floats, signals: Ints | None = None) -> Linearization:
        """The biases of `deviation` are taken to be 0."""
        nominal, causes, seconds = self.nominal, self.nominal.causes, float(self.seconds)
        network, spans, layout, count = causes.network, causes.network.spans, _layout(causes), len(causes.places)
        values, measured = nominal.values_at(deviation), self.given.measured[0]
        values[spans["reference_rate"]] = 0  # the demands are those of this load already
        levels, waits = np.maximum(1 + deviation[:count], 0.05), causes.kinds["wait"][:count]
        nudges = nominal.directions.by_row(np.where(waits, 1.0, levels))
        ([predicted], [doubt]), slopes = linearize(network, values[None], self.given, nudges, layout.places)
        bias = nominal.covariance.own[count:] + layout.wander
        jacobian = _with_biases(slopes, levels, waits, doubt := doubt[layout.places], bias)

        corrected = _with_discrepancy(layout, predicted, nominal.discrepancy, nominal.latencies)
        corrected = corrected if self.done is None else corrected * self.done
        scale = _scale_of(ratio := measured[layout.places] / corrected)

        # Chance goes by the requests that were counted. In an outage they are far fewer than the callers ask for.
        flow, counted = predicted[spans["throughput"]], measured[spans["throughput"]]
        np.copyto(flow, counted, where=counted > 0)
        sizes, utilization = values[causes.places], predicted[spans["utilization"]]
        chance = _sampling(causes.traits, network.hosts, sizes, nominal.units, flow, utilization, seconds)
        variance = sampling_variance(network, values, predicted, np.zeros(len(predicted)), seconds)[layout.places]
        sources = _sources(layout, jacobian, chance, variance, doubt, self.full)
        if self.done is not None:  # how much was skipped is only a guess, which mustn't speak against a change
            sources = sources.beside(picking(np.arange(len(ratio)), 1 - self.done, len(ratio)))
        if len(self.guessed.cells):
            sources = sources.beside(linearize(network, values[None], self.given, self.guessed, layout.places)[1])
        if signals is None:
            [signals] = ((variance < USELESS) & (ratio > 0)).nonzero()
        sources = sources.by_row(scale).take(signals)
        return Linearization(
            signals, corrected[signals], ratio[signals], scale[signals], jacobian.take(signals), sources
        )

    def at_baseline(self) -> Linearization:
        return self.at(np.zeros(len(self.nominal.causes.each)))


def sensor_of(nominal: Nominal, measured: Floats, seconds: float, missing: Ints) -> Sensor:
    """`missing` are the places of the rates that the window lacks, and that were carried forward."""
    network = nominal.causes.network
    given = given_by(network, nominal.values[None], measured[None], nominal.latencies)
    [full] = given.full[:, : len(network.processors)].copy()
    full[network.shape.processor[given.full[0, len(full) :]]] = True
    return Sensor(nominal, given, full, seconds, _guessed(nominal, given, missing))


def _guessed(nominal: Nominal, given: Given, missing: Ints) -> Sparse:
    """Each missing rate errs by itself. Those of a full tier err alike, if only its CPU says how many it served."""
    network, values = nominal.causes.network, nominal.values
    [refusing] = ((given.served[0] < 1) & np.isnan(given.measured[0, network.spans["throughput"]])).nonzero()
    sources = np.concatenate([np.arange(len(missing)), len(missing) + network.hosts[refusing]])
    places = np.concatenate([missing, network.spans["rate"].start + refusing])
    return Sparse(sources, places, values[places], len(missing) + len(network.processors), len(values))


class _Layout(NamedTuple):
    """By signal."""

    places: Ints
    timed: Ints  # the entry whose latency it is, or −1
    cpu: Ints  # the processor whose CPU it is, or −1
    jitter: Floats
    wander: Floats  # the variance of its bias


@lru_cache(256)
def _layout(causes: Causes) -> _Layout:
    slots = [causes.network.slots[signal] for signal in causes.signals]
    return _Layout(
        causes.network.places(causes.signals),
        np.array([slot.owner if slot.quantity == "latency" else -1 for slot in slots], np.int64),
        np.array([slot.owner if slot.quantity in CPU_MEASUREMENTS else -1 for slot in slots], np.int64),
        np.array([JITTER[slot.quantity] for slot in slots]),
        causes.wander[len(causes.places) :] ** 2,
    )


@kernel
def _with_biases(slopes: Sparse, levels: Floats, waits: Flags, doubt: Floats, bias: Floats) -> Sparse:
    """The Jacobian by all causes. It also raises the `doubt` of signals that hold queueing far beyond the usual."""
    jacobian, amplified = with_diagonals(slopes, 1), np.zeros(len(doubt))
    for k, c in enumerate(slopes.columns):
        jacobian.cells[k] /= levels[c]
        amplified[slopes.rows[k]] += slopes.cells[k] * waits[c] * max(1 - AMPLIFIED / levels[c], 0.0)
    for s, variance in enumerate(bias):
        doubt[s] = max(doubt[s], min(amplified[s], 1.0))
        jacobian.cells[len(slopes.cells) + s] = 1 + FULL_BIAS * doubt[s] / math.sqrt(variance)
    return jacobian


@kernel
def _with_discrepancy(layout: _Layout, predicted: Floats, discrepancy: Floats, latencies: Floats) -> Floats:
    """What the model leaves out of a latency is a time, and doesn't grow with the rest."""
    corrected = np.empty(len(discrepancy))
    for s, place in enumerate(layout.places):
        factor = usual = math.exp(discrepancy[s])
        if layout.timed[s] >= 0:
            factor = 1 + latencies[layout.timed[s]] * (1 - 1 / usual) / predicted[place]
            factor = min(max(factor, min(usual, 1.0)), max(usual, 1.0))
        corrected[s] = predicted[place] * factor
    return corrected


def _scale_of(ratio: Floats) -> Floats:
    """Noise is in proportion to a signal's level. That is the predicted one, unless the measured one is far from it."""
    return np.asarray(np.fmax(ratio / FAR, 1.0) * np.sqrt(np.fmin(ratio * FAR, 1.0)))


@kernel
def _sampling(
    traits: Traits, hosts: Ints, sizes: Floats, units: Floats, flow: Floats, utilization: Floats, seconds: float
) -> Floats:
    """By cause, less the biases: how far its mean over one window's requests strays by chance."""
    chance, requests = np.zeros(len(sizes)), np.zeros(len(utilization))
    for e, p in enumerate(hosts):
        requests[p] += max(flow[e] * seconds, 1.0)
    for c, size in enumerate(sizes):
        p, e = traits.processor[c], traits.entry[c]
        if traits.kind[c] == WAIT:  # a queue remembers, so its mean wait varies far more than its count says
            chance[c] = 3 / max(1 - utilization[p], 0.1) / math.sqrt(requests[p] + 1)
        elif e >= 0:
            spread = math.sqrt(abs(size)) / 2 if traits.kind[c] == CALLS else size
            chance[c] = spread / units[c] / math.sqrt(max(flow[e] * seconds, 1.0))
    return chance


@kernel
def _sources(layout: _Layout, jacobian: Sparse, chance: Floats, variance: Floats, doubt: Floats, full: Flags) -> Sparse:
    """Chance in each cause; then in each signal's own requests; and then what a full queue adds to each signal."""
    sources = with_diagonals(jacobian, 2)
    for k, c in enumerate(jacobian.columns):
        sources.cells[k] *= chance[c] if c < len(chance) else layout.jitter[c - len(chance)]
    own = sources.cells[len(jacobian.cells) :]
    for s, p in enumerate(layout.cpu):
        own[s] = math.sqrt(min(variance[s], USELESS))
        own[len(doubt) + s] = FULL_NOISE * doubt[s] + PINNED * (p >= 0 and full[p])
    return sources
