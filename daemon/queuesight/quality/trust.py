"""Whether the model explains the data well enough for headroom and replicas to be believed."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.events import Event, amount
from queuesight.model.network import IN_TURN, Network
from queuesight.model.readings import MISCOUNTED, is_trifle
from queuesight.quality.screening import Screened

# A contradiction scores one for each window that shows it, and loses one for each that doesn't.
LOST, REGAINED, MOST = 20, 10, 30
FAR = 1.5  # a factor between measured and predicted
IDLE_SHARE = 0.1  # of a core, or of a smaller limit: any process may use this much outside requests
PARALLEL = 0.9  # a caller this much faster than the sum of its calls doesn't make them in turn


@dataclass(frozen=True)
class Trust:
    scores: dict[str, int] = field(default_factory=dict)  # by contradiction
    reason: str | None = None  # with its remedy; None while the model is trusted


def judge(trust: Trust, found: Mapping[str, str], time: float) -> tuple[Trust, list[Event]]:
    """`found` is this window's contradictions, the most telling first."""
    scores = {key: score - 1 for key, score in trust.scores.items() if key not in found and score > 1}
    scores |= {key: min(trust.scores.get(key, 0) + 1, MOST) for key in found}
    bar = LOST if trust.reason is None else REGAINED
    if max(scores.values(), default=0) < bar:
        return Trust(scores), [Event(time, "trusted", detail="the model explains the data again")] * bool(trust.reason)
    reason = next((reason for key, reason in found.items() if scores[key] >= bar), trust.reason)
    lost = Event(time, "unreliable", detail=f"headroom is withheld, and replicas go by CPU alone: {reason}")
    return Trust(scores, reason), [lost] * (trust.reason is None)


def contradictions(
    network: Network,
    screened: Screened,
    utilization: Floats,
    values: Floats,
    tracked: Mapping[str, float],
    predicted: Mapping[str, float],
    flow: Floats,
    noise: Mapping[str, float],
    idle_cores: Floats,
    misfits: Mapping[str, float],
) -> dict[str, str]:
    """`utilization` is measured, `values` are the tracked model's, and the last two the baseline's.

    The `tracked` signals include means that percentiles imply, which are too rough to be held against physics.
    """
    latency, utilization = latencies_in(network, screened.signals), utilization[: len(network.processors)]
    found = dict(_too_few_cores(network, screened, values, utilization))
    found |= _more_cpu_than_time(network, latency, values, flow, utilization, idle_cores)
    found |= faster_than_calls(network, latency, values)
    for signal, deviation in noise.items():
        ratio = tracked[signal] / (predicted[signal] + 1e-12)
        is_far = not 1 / FAR < ratio < FAR and abs(math.log(ratio)) > math.log(FAR) + min(deviation, 0.2)
        if is_far and not is_trifle(network, signal, tracked[signal] - predicted[signal], values, flow):
            found[f"{signal} {'above' if ratio > 1 else 'below'}"] = _missed(signal, ratio, "keeps being")
    for signal, ratio in misfits.items():
        found[f"{signal} at the top"] = _missed(signal, ratio, "at the highest loads seen is")
    return found


def _too_few_cores(
    network: Network, screened: Screened, values: Floats, utilization: Floats
) -> Iterator[tuple[str, str]]:
    impossible = [address for address, cause in screened.rejected.items() if cause == "impossible"]
    for p, (name, used) in enumerate(zip(network.processors, utilization.tolist(), strict=True)):
        if used >= MISCOUNTED or (impossible and network.cpu_signal(p, impossible)):
            yield (
                f"{name} cores",
                f"{name} is measured busier than the {network.capacity(values)[p]:g} cores that the model gives it; "
                "correct `cores`, `quota` or `replicas`, or take other processes' CPU out of the signal",
            )


def _more_cpu_than_time(
    network: Network,
    latency: Floats,
    values: Floats,
    flow: Floats,
    utilization: Floats,
    idle_cores: Floats,
) -> Iterator[tuple[str, str]]:
    """A request that runs on one core at a time can't use more CPU than its latency."""
    spans, busy = network.spans, utilization * network.capacity(values)
    in_requests = np.bincount(network.hosts, np.where(flow > 1e-6, flow * latency, 0.0), len(busy))
    if not np.count_nonzero(busy > FAR * in_requests):
        return
    requests = np.bincount(network.hosts, flow, len(busy))
    idle = np.maximum(network.values[spans["background"]], idle_cores)
    idle += IDLE_SHARE * np.minimum(network.usable_cores(values), 1.0)
    for p in np.flatnonzero((busy > FAR * in_requests + idle * values[spans["replicas"]]) & (requests > 1e-3)):
        name, cpu, time = network.processors[p], busy[p] / requests[p], in_requests[p] / requests[p]
        yield (
            f"{name} cpu",
            f"{name} uses {amount('.demand', cpu)} of CPU for each request, but a request takes only "
            f"{amount('.latency', time)}; if that CPU belongs to something else, narrow the signal or set "
            "`background`, and otherwise requests work in parallel or after they answer, which the model can't express",
        )


def latencies_in(network: Network, signals: Mapping[str, float]) -> Floats:
    """By entry, with NaN for one that isn't measured."""
    return np.array([signals.get(address, math.nan) for address in network.addresses("latency")])


def faster_than_calls(network: Network, latency: Floats, values: Floats) -> Iterator[tuple[str, str]]:
    shape, latency = network.shape, np.fmax(latency, 0.0)
    times = values[network.spans["calls"]] * latency[shape.callee] * (shape.manner == IN_TURN)
    in_turn = np.bincount(network.callers, times, len(latency))
    for e in ((latency > 0) & (latency < PARALLEL * in_turn)).nonzero()[0]:
        yield (
            f"{network.entries[e]} calls",
            f"{network.entries[e]} takes {amount('.latency', latency[e])}, but its calls add up to "
            f"{amount('.latency', in_turn[e])}; if it makes them at once, set `parallel: true`, if it doesn't wait for "
            "them, move them to `sends`, and otherwise correct `calls`",
        )


def _missed(signal: str, ratio: float, when: str) -> str:
    if signal.endswith((".busy", ".utilization")):
        remedy = "the signal may hold CPU that belongs to something else, or miss some, or requests work in parallel"
    elif ratio > 1:
        remedy = "check that `cores` isn't more than a replica can use, or add the `threads` or `delay` that it lacks"
    else:
        remedy = "check that `cores`, `replicas` and `threads` aren't too few, and whether work is done in parallel"
    return f"{signal} {when} {ratio:.2g} times what the model says; {remedy}"
