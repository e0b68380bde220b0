"""Judge a service's measurements against each other and against physics. The model's first guesses have no say."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.events import amount
from queuesight.common.settings import format_duration
from queuesight.common.window import Window
from queuesight.model.network import DELAY, Network
from queuesight.model.readings import read, utilization_of
from queuesight.quality.trust import FAR, IDLE_SHARE
from queuesight.sources.finding import Finding
from queuesight.sources.records import Schema
from queuesight.sources.settings import Signal

ENOUGH, TOO_FEW = 10.0, 3.0  # requests in a window
QUICK = 0.05  # a route this fast shows that the unit is seconds
SLOW, ABSURD = 5.0, 100.0  # as the seconds that most requests take
MOVED = 0.08  # the relative standard deviation of a load whose effects can be seen


class Timing(NamedTuple):
    """What is known of durations whose unit is in doubt."""

    usual: float  # of the route that the median request takes
    quickest: float
    cpu: float = math.nan  # seconds a request
    follows_load: bool | None = None


def usual_latency(rates: Floats, latencies: Floats) -> float:
    order = np.argsort(latencies)
    shares = np.cumsum(rates[order])
    return float(latencies[order][np.searchsorted(shares, shares[-1] / 2)])


def follows(load: Floats, effect: Floats) -> bool | None:
    """None where the load didn't move enough to tell."""
    known = np.isfinite(load) & np.isfinite(effect)
    load, effect = load[known], effect[known]
    if len(load) < 12 or load.std() <= MOVED * load.mean() or not effect.std():
        return None
    elasticity = np.polyfit(load, effect, 1)[0] * load.mean() / effect.mean()
    return bool(np.corrcoef(load, effect)[0, 1] > 0.35 and elasticity > 0.08)


def in_milliseconds(timing: Timing) -> Literal["no", "perhaps", "yes"]:
    """Read as milliseconds, a request must still outlast its CPU time, and if it is mostly CPU, slow down with load."""
    if timing.usual < 1 or timing.quickest < QUICK:
        return "no"
    if timing.usual >= ABSURD:
        return "yes"
    cpu_share = timing.cpu / (timing.usual / 1000)
    if cpu_share > 2 and timing.usual < 2 * SLOW:
        return "no"
    if timing.usual >= SLOW and not (cpu_share > 0.25 and timing.follows_load is False):
        return "yes"
    return "no" if math.isnan(cpu_share) else "perhaps"


def judge(schema: Schema, windows: Sequence[Window]) -> Iterator[Finding]:
    """`windows` are recent ones of one service, or of one member of a fleet."""
    network = schema.network

    def column(*addresses: str) -> Floats:
        return np.array([next((w.values[a] for a in addresses if a in w.values), math.nan) for w in windows])

    rates = np.array([column(f"{entry}.throughput", f"{entry}.rate") for entry in network.entries])
    latencies = np.array([column(f"{entry}.latency") for entry in network.entries])
    yield from _few_requests(schema, rates)
    cores = [_busy(network, window) for window in windows]
    for p, name in enumerate(network.processors):
        hosted, busy = np.flatnonzero(network.hosts == p), np.array([each[p] for each in cores])
        tier = _Tier(name, [network.entries[e] for e in hosted], rates[hosted], latencies[hosted], busy)
        yield from _unit(schema, tier)
        if network.shape.discipline[p] != DELAY:
            yield from _cpu_over_latency(schema, tier, p, _mean(column(f"{name}.replicas")))


class _Tier(NamedTuple):
    name: str
    entries: list[str]
    rates: Floats  # by entry and window
    latencies: Floats
    busy: Floats  # cores, by window

    @property
    def load(self) -> Floats:
        return np.asarray(np.nansum(self.rates, axis=0))

    @property
    def in_flight(self) -> Floats:
        """By Little's law."""
        return np.asarray(np.nansum(self.rates * self.latencies, axis=0))


def _mean(series: Floats) -> float:
    known = series[np.isfinite(series)]
    return float(known.mean()) if len(known) else math.nan


def _busy(network: Network, window: Window) -> Floats:
    values = network.values.copy()
    for address in network.addresses("cores", "quota", "replicas"):
        if window.values.get(address, 0) > 0:
            values[network.slots[address].place] = window.values[address]
    measured = [network.cpu_signal(p, window.values) is not None for p in range(len(network.processors))]
    utilization = utilization_of(network, values, read(network, window.values, values).measured)[: len(measured)]
    return np.where(measured, utilization * network.capacity(values), np.nan)


def _few_requests(schema: Schema, rates: Floats) -> Iterator[Finding]:
    counted = np.isfinite(rates).any(axis=0)
    requests = float(np.nansum(rates[:, counted], axis=0).mean()) * schema.window if counted.any() else math.inf
    if requests >= ENOUGH:
        return
    traffic = schema.network.addresses("rate", "throughput")
    signal = next((address for address in traffic if address in schema.signals), traffic[0])
    needed = 60 * math.ceil(ENOUGH * schema.window / max(requests, 1e-9) / 60)
    remedy = f"set `window: {format_duration(needed)}`" if needed <= 3600 else "nothing is learned until traffic comes"
    message = f"too few requests to judge by: {requests:.2g} a window lately, where {ENOUGH:g} are needed; {remedy}"
    yield Finding(signal, "few_requests", message, fault=requests < TOO_FEW and not schema.each)


def _unit(schema: Schema, tier: _Tier) -> Iterator[Finding]:
    rates, latencies = (np.array([_mean(row) for row in table]) for table in (tier.rates, tier.latencies))
    timed = np.flatnonzero(latencies > 0)
    if not len(timed):
        return
    usual = usual_latency(np.nan_to_num(rates[timed], nan=1.0), latencies[timed])
    address = f"{tier.entries[int(np.flatnonzero(latencies == usual)[0])]}.latency"
    with np.errstate(invalid="ignore", divide="ignore"):
        cpu = np.divide(_mean(tier.busy), tier.load.mean())
        follows_load = follows(tier.busy, tier.in_flight / tier.load)
    verdict = in_milliseconds(Timing(usual, float(latencies[timed].min()), float(cpu), follows_load))
    if verdict != "no" and "scale" not in schema.signals.get(address, Signal()).model_fields_set:
        doubt = "looks like" if verdict == "yes" else "may be"
        message = (
            f"{amount(address, usual)} a request {doubt} milliseconds, and seconds are meant; "
            "add `scale: 0.001` to each latency, or `scale: 1` if they really are seconds"
        )
        yield Finding(address, "milliseconds", message, fault=verdict == "yes")


def _cpu_over_latency(schema: Schema, tier: _Tier, p: int, replicas: float) -> Iterator[Finding]:
    """A request that runs on one core at a time can't use more CPU than its latency."""
    network, known = schema.network, np.isfinite(tier.busy) & (tier.in_flight > 0)
    timed = np.nansum(np.where(np.isfinite(tier.latencies), tier.rates, 0.0))
    if not known.any() or timed < 0.9 * tier.load.sum():
        return
    busy, in_flight, load = tier.busy[known], tier.in_flight[known], tier.load[known]
    spans, values = network.spans, network.values
    idle = values[spans["background"]][p] + IDLE_SHARE * min(network.usable_cores(values)[p], 1.0)
    idle *= replicas if replicas > 0 else values[spans["replicas"]][p]
    if np.median(busy - FAR * in_flight) <= idle:
        return
    cpu, latency = busy.mean() / load.mean(), in_flight.mean() / load.mean()
    # CPU that stays when the load goes is no request's, and the tracker learns it as background.
    if follows(load, busy) is not None and np.polyfit(load, busy, 1)[0] <= FAR * latency:
        return
    message = (
        f"{tier.name} uses {amount('.demand', cpu)} of CPU for each request, more than its latency of "
        f"{amount('.latency', latency)} allows; if the signal holds other CPU, narrow it or set `background`, and "
        "otherwise see that all requests are counted, in the right unit"
    )
    yield Finding(network.cpu_signal(p, schema.signals) or tier.name, "cpu_over_latency", message)
