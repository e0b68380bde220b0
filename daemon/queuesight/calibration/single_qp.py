"""Liu and others: with utilisations measured, latencies are linear in the demands, so the fit is a quadratic program.

Their program has only bounds for constraints once its residuals are substituted, which makes it non-negative least
squares. They add squared seconds to squared utilisations; here each residual is relative to its signal's median.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from queuesight.calibration.flows import (
    awaited_visits,
    busy_cores,
    capacities,
    cpu_terms,
    split_known,
    throughputs,
    tracked_of,
)
from queuesight.calibration.problem import Estimate, Problem, Unsuitable, linear_covariance
from queuesight.common.arrays import Floats, Ints
from queuesight.model.network import DELAY

MAX_CELLS = 2e7  # of the equations
PULL = 1e-5  # toward a small solution: too weak to bias, but it picks the middle of a set of equally good ones


class System(NamedTuple):
    """design · x ≈ target, where each parameter is x times its full scale."""

    parameters: tuple[str, ...]
    design: Floats
    target: Floats
    window: Ints  # of each equation
    full_scale: Floats


def _stretch(cores: float, utilization: float) -> float:
    """Time over demand under processor sharing: 1 / (1 − ρ) on one core, and by Erlang's formula on more."""
    servers, blocked = max(round(cores), 1), 1.0
    for n in range(1, servers + 1):
        blocked = servers * utilization * blocked / (n + servers * utilization * blocked)
    waits = blocked / (1 - utilization * (1 - blocked))
    return (1 + waits / (servers * (1 - utilization))) / min(cores, 1.0)


def equations(problem: Problem) -> System:
    network, spans = problem.network, problem.network.spans
    parameters = tracked_of(problem, "demand", "delay", "background")
    flow, busy, latency = throughputs(problem), busy_cores(problem), problem.measured[:, spans["latency"]]
    utilization, counts = busy / capacities(problem), awaited_visits(network, problem.values)
    queues = (network.shape.discipline != DELAY) & np.isin(np.arange(len(network.processors)), network.hosts)
    usable = np.flatnonzero(np.isfinite(flow).all(axis=1) & (utilization[:, queues] < 1).all(axis=1))
    if not len(usable):
        lacking = [name for p, name in enumerate(network.processors) if queues[p] and not (utilization[:, p] < 1).any()]
        raise Unsuitable(
            f"it needs each processor's CPU, below saturation, in one window; {', '.join(lacking) or 'one'} has none"
        )
    if not np.isfinite(latency[usable]).any():
        raise Unsuitable("it needs a latency beside the CPU figures")
    per_window = np.isfinite(latency).any(axis=0).sum() + len(network.processors)
    usable = usable[-max(int(MAX_CELLS / per_window / len(problem.values)), 3) :]

    terms, measured, signal, weight, window = [], [], [], [], []
    for w in usable.tolist():
        cores = problem.inputs[w, spans["cores"]]
        stretch = np.array([_stretch(cores[p], utilization[w, p]) if queues[p] else 1.0 for p in range(len(cores))])
        timed = np.flatnonzero(np.isfinite(latency[w]))
        for e in timed:
            row = np.zeros(len(problem.values))
            row[spans["demand"]], row[spans["delay"]] = counts[e] * stretch[network.hosts], counts[e]
            terms.append(row)
            weight.append(flow[w, e] / max(flow[w, timed].mean(), 1e-12))  # by traffic, as in the paper
        watched = np.flatnonzero(np.isfinite(busy[w]))
        terms += [cpu_terms(problem, flow, w, p) for p in watched.tolist()]
        weight += [1.0] * len(watched)
        measured += [*latency[w, timed], *busy[w, watched]]
        signal += [*timed, *(watched + len(network.entries))]
        window += [w] * (len(timed) + len(watched))

    values, signals = np.array(measured), np.array(signal)
    medians = {s: np.median(values[signals == s]) for s in set(signal)}
    scale = np.sqrt(weight) / np.array([medians[s] for s in signal])
    design, known = split_known(problem, np.array(terms), parameters)
    shown = np.asarray(design.any(axis=0))
    if not shown.any():
        raise Unsuitable("no tracked parameter shows in these signals")
    full_scale = 1 / (design[:, shown] / values[:, None]).max(axis=0)
    kept = tuple(address for address, keep in zip(parameters, shown, strict=True) if keep)
    return System(
        kept, design[:, shown] * scale[:, None] * full_scale, (values - known) * scale, np.array(window), full_scale
    )


def minimize(design: Floats, target: Floats) -> Floats:
    size = design.shape[1]
    return np.asarray(
        nnls(np.vstack([design, PULL * np.eye(size)]), np.append(target, np.zeros(size)), maxiter=30 * size)[0]
    )


def fit(problem: Problem) -> Estimate:
    system = equations(problem)
    x = minimize(system.design, system.target)
    covariance = linear_covariance(
        system.design / system.full_scale, system.design @ x - system.target, system.full_scale
    )
    return Estimate("single-qp", system.parameters, x * system.full_scale, covariance)
