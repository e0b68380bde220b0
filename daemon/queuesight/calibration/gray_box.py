"""Awad and Menascé: from rates and latencies alone, the demands that make the largest gap smallest.

Each tier of N servers is a delay and a single fast queue (Seidmann): T = D (N − 1) / N + (D / N) / (1 − U), with
U = Σ λ D / N. Gaps are relative here, as in MPARD, so that a slow class doesn't decide alone.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from queuesight.calibration.flows import awaited_visits, capacities, throughputs, tracked_of
from queuesight.calibration.problem import Estimate, Problem, Unsuitable, linear_covariance
from queuesight.common.arrays import Floats, Ints, evenly
from queuesight.model.network import DELAY

MAX_WINDOWS = 100
MAX_PARAMETERS = 100
MAX_SERVERS = 16  # when they are inferred
MAX_BOTTLENECKS = 4  # tiers that are tried as the bottleneck
FULL = 0.995
CLEARLY = 1e-3  # a gap that is narrower by less is no better


@dataclass(frozen=True)
class _Tiers:
    """Arrays by window, entry or processor, as their use shows."""

    flow: Floats
    latency: Floats
    visits: Floats
    hosting: Floats  # [entry, processor]
    queues: Floats  # 0 for a delay processor
    demand: Floats
    delay: Floats
    background: Floats
    unknown: Ints  # entries
    full_scale: Floats
    servers: Floats

    def demands(self, x: Floats) -> Floats:
        demand = self.demand.copy()
        demand[self.unknown] = x * self.full_scale
        return demand

    def utilization(self, x: Floats) -> Floats:
        return ((self.flow * self.demands(x)) @ self.hosting + self.background) / self.servers * self.queues

    def gaps(self, x: Floats) -> Floats:
        u = self.utilization(x)
        # The optimiser may try a point past saturation, so the pole is replaced by its tangent there.
        slowdown = np.where(u < FULL, 1 / (1 - np.minimum(u, FULL)), 1 / (1 - FULL) + (u - FULL) / (1 - FULL) ** 2)
        stretch = (np.maximum(self.servers - 1, 0) + slowdown) / self.servers
        predicted = (stretch @ self.hosting.T * self.demands(x) + self.delay) @ self.visits.T
        return np.asarray((predicted / self.latency - 1)[np.isfinite(self.latency)])

    def worst(self, x: Floats) -> float:
        return float(np.abs(self.gaps(x)).max())


def fit(problem: Problem) -> Estimate:
    network, spans = problem.network, problem.network.spans
    flow, latency = throughputs(problem), problem.measured[:, spans["latency"]]
    usable = np.flatnonzero(np.isfinite(flow).all(axis=1) & np.isfinite(latency).any(axis=1))
    if not len(usable):
        raise Unsuitable("it needs windows with rates and a latency")
    some = evenly(usable, MAX_WINDOWS)
    counts = awaited_visits(network, problem.values)
    # No demand can exceed a latency that contains it.
    share = (counts / np.nan_to_num(np.fmin.reduce(latency[some]), nan=np.inf)[:, None]).max(axis=0)
    parameters = tuple(a for a in tracked_of(problem, "demand") if share[network.slots[a].owner] > 0)
    if not 0 < len(parameters) <= MAX_PARAMETERS:
        raise Unsuitable(f"it needs from 1 to {MAX_PARAMETERS} tracked demands that are part of a measured latency")
    unknown = np.array([network.slots[address].owner for address in parameters])
    tiers = _Tiers(
        flow=flow[some],
        latency=latency[some],
        visits=counts,
        hosting=np.eye(len(network.processors))[network.hosts],
        queues=1.0 * (network.shape.discipline != DELAY),
        demand=problem.values[spans["demand"]],
        delay=problem.values[spans["delay"]],
        background=problem.inputs[some][:, spans["background"]] * problem.inputs[some][:, spans["replicas"]],
        unknown=unknown,
        full_scale=1 / share[unknown],
        servers=capacities(problem)[some],
    )
    if problem.infer_servers:
        tiers = _infer_servers(problem, tiers)
    x, worst = _minimax(problem, tiers)

    gaps = tiers.gaps(x)
    jacobian = np.array([(tiers.gaps(x + step) - gaps) / 1e-6 for step in 1e-6 * np.eye(len(x))]).T / tiers.full_scale
    covariance = linear_covariance(jacobian, gaps, tiers.full_scale)
    notes = [f"the largest gap is {worst:.1%}"]
    for first, second in _ties(tiers):
        names = network.processors[first], network.processors[second]
        notes.append(f"{names[0]} and {names[1]} tie: with equal server counts, swapping their demands fits as well")
        tied = np.isin(network.hosts[unknown], (first, second))
        covariance = covariance + np.diag(tied * (tiers.full_scale / 2) ** 2)
    servers = dict(zip(network.processors, map(int, tiers.servers[0]), strict=True)) if problem.infer_servers else {}
    notes += ["servers: " + ", ".join(f"{name} {count}" for name, count in servers.items())] * bool(servers)
    return Estimate("gray-box", parameters, x * tiers.full_scale, covariance, notes=tuple(notes), servers=servers)


def _minimax(problem: Problem, tiers: _Tiers) -> tuple[Floats, float]:
    """Minimise a bound that every gap must stay within."""

    def slack(point: Floats) -> Floats:
        problem.check_time()
        gaps = tiers.gaps(point[:-1])
        return np.concatenate([point[-1] - gaps, point[-1] + gaps, FULL - tiers.utilization(point[:-1]).max(axis=0)])

    def descend(start: Floats) -> Floats:
        result = minimize(
            lambda point: point[-1],
            np.append(start, tiers.worst(start)),
            jac=lambda point: np.eye(len(point))[-1],
            method="SLSQP",
            bounds=[(0, 2)] * len(start) + [(0, None)],
            constraints={"type": "ineq", "fun": slack},
            options={"maxiter": 200, "ftol": 1e-8},
        )
        return min((np.clip(result.x[:-1], 0, None), start), key=tiers.worst)

    first, *others = map(descend, _starts(tiers))
    best = min(others, key=tiers.worst, default=first)
    if tiers.worst(best) > tiers.worst(first) - CLEARLY:
        best = first  # where the data can't decide, the first guesses do
    return best, tiers.worst(best)


def _starts(tiers: _Tiers) -> list[Floats]:
    """The first guesses' proportions, then each tier as the bottleneck, since each such choice has its own minimum."""

    def scaled(x: Floats) -> Floats:
        candidates: list[Floats] = [x / x.max() * scale for scale in np.geomspace(1e-3, 1, 40)]
        return min(candidates, key=tiers.worst)

    guess = np.maximum(tiers.demand[tiers.unknown], 1e-9) / tiers.full_scale
    hosted = [entries for entries in tiers.hosting[tiers.unknown].T if entries.any() and not entries.all()]
    leaning = sorted((scaled(entries + 0.1) for entries in hosted), key=tiers.worst)
    return [scaled(guess), *leaning[:MAX_BOTTLENECKS]]


def _infer_servers(problem: Problem, tiers: _Tiers) -> _Tiers:
    """From one server a tier, add one wherever that narrows the gap most, for as long as any clearly does."""
    tiers = replace(tiers, servers=np.ones_like(tiers.servers))
    worst = _minimax(problem, tiers)[1]
    while tiers.servers.max() < MAX_SERVERS:
        steps = [*np.diag(tiers.queues), tiers.queues]
        trials = [replace(tiers, servers=tiers.servers + step) for step in steps if step.any()]
        gaps = [_minimax(problem, trial)[1] for trial in trials]
        if not gaps or min(gaps) > 0.95 * worst - CLEARLY:
            break
        worst = min(gaps)
        tiers = trials[gaps.index(worst)]
    return tiers


def _ties(tiers: _Tiers) -> list[tuple[int, int]]:
    """Pairs of tiers with equal servers, whose unknown demands show in just the same latencies."""
    timed = np.isfinite(tiers.latency).any(axis=0)
    shown = tiers.visits[timed][:, tiers.unknown] @ tiers.hosting[tiers.unknown] > 0
    return [
        (p, q)
        for p, q in itertools.combinations(np.flatnonzero(shown.any(axis=0)).tolist(), 2)
        if (shown[:, p] == shown[:, q]).all() and (tiers.servers[:, p] == tiers.servers[:, q]).all()
    ]
