"""One window as a tracker sees it: the measurement model to first order, and the sources of its noise."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.common.sparse import Sparse, diagonal, picking
from queuesight.estimation.causes import Causes
from queuesight.estimation.laws import Given
from queuesight.estimation.measurement import given_by, linearize
from queuesight.estimation.nominal import Nominal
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
    jacobian: Sparse  # by signal and cause
    sources: Sparse  # by signal and source of noise: one standard deviation of it, by theory


class Sensor(NamedTuple):
    nominal: Nominal
    given: Given
    full: Flags  # by processor: its CPU or one of its pools is
    seconds: float  # over which it was measured
    unknown: Ints  # the places of rates that the window lacks, and that were carried forward
    done: Floats | None = None  # by signal: the share of it that is left, where failed requests did less work

    def sparing(self, share: float, deviation: Floats) -> "Sensor":
        """Failures may have skipped up to this share of the work, so a signal that low says nothing of costs."""
        linear, done = self.at(deviation), np.ones(len(self.nominal.causes.signals))
        done[linear.signals] = np.clip(linear.ratio, 1 - share, 1.0)
        return self._replace(done=done)

    def at(self, deviation: Floats, signals: Ints | None = None) -> Linearization:
        """The biases of `deviation` are taken to be 0."""
        nominal, causes = self.nominal, self.nominal.causes
        network, (places, *_), count = causes.network, _layout(causes), len(causes.places)
        values = nominal.values_at(deviation)
        values[network.spans["reference_rate"]] = 0  # the demands are those of this load already
        levels, waits = np.maximum(1 + deviation[:count], 0.05), causes.kinds["wait"][:count]
        nudges = nominal.directions.by_row(np.where(waits, 1.0, levels))
        ([predicted], [doubt]), slopes = linearize(network, values[None], self.given, nudges, places)

        amplified = slopes @ (waits * (1 - AMPLIFIED / np.maximum(levels, AMPLIFIED)))
        doubt = np.maximum(doubt[places], np.minimum(amplified, 1.0))
        bias = np.sqrt(nominal.covariance.own[count:] + causes.wander[count:] ** 2)
        jacobian = slopes.by_column(1 / levels).beside(diagonal(1 + FULL_BIAS * doubt / bias))

        variance = sampling_variance(network, values, predicted, np.zeros(len(predicted)), self.seconds)[places]
        sources = jacobian.by_column(_sampling(causes, values, nominal.units, predicted, self.seconds))
        sources = sources.beside(diagonal(np.sqrt(np.minimum(variance, USELESS))))
        if doubt.any() or self.full.any():
            pinned = self.full[causes.processors[count:]] & (places < network.spans["utilization"].stop)
            sources = sources.beside(diagonal(FULL_NOISE * doubt + PINNED * pinned))
        if len(self.unknown):
            rates = picking(self.unknown, values[self.unknown], len(values))
            sources = sources.beside(linearize(network, values[None], self.given, rates, places)[1])
        corrected = _with_discrepancy(nominal, predicted[places]) * (1.0 if self.done is None else self.done)
        ratio = self.given.measured[0, places] / corrected
        if signals is None:
            [signals] = ((variance < USELESS) & (ratio > 0)).nonzero()
        ratio = ratio[signals]
        sources = sources.take(signals).by_row(scale_of(ratio))
        return Linearization(signals, corrected[signals], ratio, jacobian.take(signals), sources)

    def at_baseline(self) -> Linearization:
        return self.at(np.zeros(len(self.nominal.causes.each)))


def _with_discrepancy(nominal: Nominal, predicted: Floats) -> Floats:
    """What the model leaves out of a latency is a time, and doesn't grow with the rest."""
    layout, usual = _layout(nominal.causes), np.exp(nominal.discrepancy)
    latency = usual[layout.latencies]
    factor = 1 + nominal.latencies[layout.timed] * (1 - 1 / latency) / predicted[layout.latencies]
    usual[layout.latencies] = np.minimum(np.maximum(factor, np.minimum(latency, 1)), np.maximum(latency, 1))
    return np.asarray(predicted * usual)


def scale_of(ratio: Floats) -> Floats:
    """Noise is in proportion to a signal's level. That is the predicted one, unless the measured one is far from it."""
    return np.asarray(np.fmax(ratio / FAR, 1.0) * np.sqrt(np.fmin(ratio * FAR, 1.0)))


def sensor_of(nominal: Nominal, measured: Floats, seconds: float, unknown: Ints) -> Sensor:
    network = nominal.causes.network
    given = given_by(network, nominal.values[None], measured[None])
    [full] = given.full[:, : len(network.processors)].copy()
    full[network.shape.processor[given.full[0, len(full) :]]] = True
    return Sensor(nominal, given, full, seconds, unknown)


def _sampling(causes: Causes, values: Floats, units: Floats, predicted: Floats, seconds: float) -> Floats:
    """By cause: how far its mean over one window's requests strays by chance."""
    network, kinds, count = causes.network, causes.kinds, len(units)
    _, owners, jitter, *_ = _layout(causes)
    requests = np.maximum(predicted[network.spans["throughput"]] * seconds, 1.0)
    size = values[causes.places]
    sampled = np.where(kinds["calls"][:count], np.sqrt(np.abs(size)) / 2, size) / units / np.sqrt(requests[owners])
    # A queue remembers, so its mean wait varies far more than its count of requests says.
    spare = np.maximum(1 - predicted[network.spans["utilization"]], 0.1)
    queueing = 3 / spare / np.sqrt(np.bincount(network.hosts, requests, len(spare)) + 1)
    by_tier = queueing[causes.processors[:count]] * kinds["wait"][:count]
    return np.concatenate([np.where(owners < 0, by_tier, sampled), jitter])


class _Layout(NamedTuple):
    places: Ints  # of the signals
    owners: Ints  # the entry of each cause but the biases, or −1 for one of a processor
    jitter: Floats  # by signal
    latencies: Ints  # the signals that are,
    timed: Ints  # and their entries


@lru_cache(256)
def _layout(causes: Causes) -> _Layout:
    slots, by_entry = causes.network.slots, ("demand", "delay", "think", "calls")
    owners = [slots[cause.name].owner if cause.kind in by_entry else -1 for cause in causes.each[: len(causes.places)]]
    signals = [slots[signal] for signal in causes.signals]
    latencies = [(s, slot.owner) for s, slot in enumerate(signals) if slot.quantity == "latency"]
    return _Layout(
        causes.network.places(causes.signals),
        np.array(owners, np.int64),
        np.array([JITTER[slot.quantity] for slot in signals]),
        *np.array(latencies, np.int64).reshape(-1, 2).T.copy(),
    )
