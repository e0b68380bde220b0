"""The operational quantities that the linear methods start from."""

import numpy as np

from queuesight.calibration.problem import Problem, Unsuitable
from queuesight.common.arrays import Floats
from queuesight.model.network import CLOSED, PARALLEL, SENT, Network


def awaited_visits(network: Network, values: Floats) -> Floats:
    """The `visits` whose times add up to a latency."""
    if PARALLEL in network.shape.manner:
        raise Unsuitable("it adds up the times of calls, and so needs a model with none in parallel")
    values = values.copy()
    values[network.spans["calls"]] *= network.shape.manner != SENT
    return visits(network, values)


def visits(network: Network, values: Floats) -> Floats:
    """[i, j]: how many requests to entry j one request to entry i comes to, itself included."""
    shape, calls = network.shape, values[network.spans["calls"]]
    counts = np.eye(len(network.entries))
    for e in reversed(range(len(counts))):
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            counts[e] += calls[c] * counts[shape.callee[c]]
    return counts


def throughputs(problem: Problem) -> Floats:
    """By window and entry: measured where it is, and otherwise from the rates. NaN where neither tells."""
    network = problem.network
    measured = problem.measured[:, network.spans["throughput"]]
    outside = np.where(network.shape.load == CLOSED, measured, problem.inputs[:, network.spans["rate"]])
    known = np.asarray(np.isfinite(outside).all(axis=1))
    if not known.any():
        raise Unsuitable("it needs the throughput of every entry that has users")
    flow = np.where(np.isfinite(measured), measured, np.nan_to_num(outside) @ visits(network, problem.values))
    return np.where(known[:, None], flow, np.nan)


def busy_cores(problem: Problem) -> Floats:
    """By window and processor, over all replicas; NaN where unmeasured."""
    spans, measured = problem.network.spans, problem.measured
    from_share = measured[:, spans["utilization"]] * capacities(problem)
    return np.where(np.isfinite(measured[:, spans["busy"]]), measured[:, spans["busy"]], from_share)


def capacities(problem: Problem) -> Floats:
    return problem.network.capacity(problem.inputs)


def tracked_of(problem: Problem, *quantities: str) -> tuple[str, ...]:
    chosen = tuple(address for address in problem.tracked if problem.network.slots[address].quantity in quantities)
    if not chosen:
        raise Unsuitable(f"it estimates only {' and '.join(quantities)}, and none is tracked")
    return chosen


def cpu_terms(problem: Problem, flow: Floats, window: int, p: int) -> Floats:
    """What multiplies each of the model's values to make processor p's busy cores in a window."""
    network, terms = problem.network, np.zeros(len(problem.values))
    terms[network.spans["demand"]] = flow[window] * (network.hosts == p)
    terms[network.spans["background"].start + p] = problem.inputs[window, network.spans["replicas"].start + p]
    return terms


def split_known(problem: Problem, terms: Floats, unknown: tuple[str, ...]) -> tuple[Floats, Floats]:
    """The columns of `terms` for the unknown parameters, and what the others add up to."""
    places = problem.network.places(unknown)
    others = np.nan_to_num(problem.values, posinf=0.0)
    others[places] = 0
    return terms[:, places], terms @ others
