"""A seeded discrete-event simulation of a layered model. It shares no formula with the solver."""

from bisect import bisect
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.errors import InputError
from queuesight.common.window import Request, Window
from queuesight.model.network import PERCENTILES, SIZES, Network
from queuesight.simulator.event_loop import MAX_JOBS, run_events


@dataclass(frozen=True)
class Simulation:
    network: Network
    window: float
    schedule: Floats  # the values in force, one row a window
    measurements: Floats  # one row a window; the latency of an entry with no completion is NaN
    arrivals: Floats  # open arrivals a second, by window and entry
    log: Floats  # (completion, entry, latency) of each request from outside

    def windows(self, start: float = 0, signals: Collection[str] | None = None) -> list[Window]:
        """What an exporter would report: measured rates, the other inputs that vary, and the measurements."""
        network = self.network
        inputs = self.schedule.copy()
        inputs[:, network.spans["rate"]] = self.arrivals
        shown = list(network.addresses("rate")) + [
            address
            for address in network.addresses("users", *SIZES)
            if np.any(inputs[:, network.slots[address].place] != network.values[network.slots[address].place])
        ]
        windows = []
        for i, (row, measurements) in enumerate(zip(inputs[:, network.places(shown)], self.measurements, strict=True)):
            values = dict(zip(shown, row.tolist(), strict=True)) | network.named(measurements)
            values |= self._percentiles(i, network.percentiles_among(signals or ()))
            kept = {a: v for a, v in values.items() if np.isfinite(v) and (signals is None or a in signals)}
            windows.append(Window(round(start + (i + 1) * self.window, 6), kept))
        return windows

    def _percentiles(self, window: int, addresses: list[str]) -> dict[str, float]:
        """Of the requests from outside, if they were logged."""
        if not addresses:
            return {}
        first, last = (bisect(self.log[:, 0], end * self.window) for end in (window, window + 1))
        _, entries, latencies = self.log[first:last].T
        slots = {address: self.network.slots[address] for address in addresses}
        return {
            address: float(np.quantile(latencies[entries == slot.owner], PERCENTILES[slot.quantity]))
            for address, slot in slots.items()
            if slot.owner in entries
        }

    def requests(self, start: float = 0) -> list[Request]:
        return [Request(start + time, self.network.entries[int(e)], latency) for time, e, latency in self.log.tolist()]


def with_elastic_demands(network: Network, schedule: Floats, elasticity: float) -> Floats:
    """`schedule` with demands that go as the load for each replica, over the model's own, to this power."""
    replicas, own = network.spans["replicas"], network.values
    load = np.maximum(network.total_load(schedule), 1e-9) / max(float(network.total_load(own)), 1e-9)
    per_replica = load[:, None] * own[replicas] / schedule[:, replicas]
    elastic = schedule.copy()
    elastic[:, network.spans["demand"]] *= per_replica[:, network.hosts] ** elasticity
    return elastic


def simulate(
    network: Network,
    schedule: Floats,
    window: float,
    seed: int,
    *,
    burst: float = 1.0,
    log: bool = False,
    warm_up: int = 1,
) -> Simulation:
    """Run one window for each row of values in `schedule`, after `warm_up` unreported ones like the first.

    Open requests arrive in batches of `burst` on average.
    """
    rows = np.vstack([schedule[:1]] * warm_up + [schedule])
    done, busy, threads, waited, completed, arrived, requests = run_events(
        network.shape, rows, float(window), float(burst), np.random.default_rng(seed), log
    )
    if done < len(rows):
        raise InputError(
            f"more than {MAX_JOBS:,} requests were waiting after {max(done + 1 - warm_up, 0) * window:g} s: "
            "the model is overloaded; lower its load or add capacity"
        )
    capacity = network.capacity(rows)
    latency = np.divide(waited, completed, out=np.full_like(waited, np.nan), where=completed > 0)
    measurements = np.hstack([busy / window, busy / window / capacity, threads / window, latency, completed / window])
    requests[:, 0] -= warm_up * window
    return Simulation(
        network, window, schedule, measurements[warm_up:], arrived[warm_up:] / window, requests[requests[:, 0] > 0]
    )
