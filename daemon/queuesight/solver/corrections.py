"""What flow-equivalent servers miss: service times that aren't exponential, and classes of very few users."""

import numpy as np

from queuesight.common.compiled import inner
from queuesight.model.network import CLOSED, DELAY, FCFS, Shape, Values
from queuesight.solver.groups import Tables, Variability
from queuesight.solver.layout import EPSILON, NONE, Times, cpu_visits, propagate, user_group

NEGLIGIBLE_WAIT = 1e-6  # as a share of the service time


@inner
def find_variability(shape: Shape, values: Values, tables: Tables, times: Times) -> Variability:
    """Scale each first-come-first-served wait by E[S²] / 2E[S]² of its service time S, as Pollaczek-Khinchine does.

    A thread is held for H: an exponential delay d, then CPU time c in n slices, with calls that take C in all. So
    E[H²] = E[H]² + d² + Σ calls · E[R²] + C² + 2 c C + c² (scv + n − 1) / n,
    where a callee's E[R²] is its E[H²] + 2 W R.
    """
    processors, entries, stations = len(shape.discipline), len(shape.task), len(tables.layout.host)
    slices, flow = tables.layout.slices, tables.traffic.flow
    (visits, time_sum, square_sum, waited, returns), square = np.zeros((5, stations)), np.zeros(entries)
    for e in range(entries - 1, -1, -1):
        p, s = shape.processor[shape.task[e]], processors + shape.task[e]
        latency, wait, cpu = times.latency[e], times.thread_wait[e], times.cpu[e]
        calling, calling_square = 0.0, 0.0
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            callee = shape.callee[c]
            calling += values.calls[c] * times.latency[callee]
            calling_square += values.calls[c] * square[callee]
            for other in range(shape.first_call[e], shape.first_call[e + 1]):
                if shape.task[shape.callee[other]] == shape.task[callee]:
                    returns[processors + shape.task[callee]] += flow[e] * values.calls[c] * values.calls[other]
        # A thread is held for a delay, a slice of CPU, and a geometric number of rounds of a call and a slice.
        holding = EPSILON + values.delay[e] + cpu + calling
        rounds = calling_square + calling**2 + cpu * (2 * calling + (shape.scv[e] + slices[e] - 1) * cpu / slices[e])
        holding_square = holding**2 + values.delay[e] ** 2 + rounds
        square[e] = holding_square + 2 * wait * latency
        visits[s] += flow[e]
        time_sum[s] += flow[e] * holding
        square_sum[s] += flow[e] * holding_square
        waited[s] += flow[e] * wait
        if shape.discipline[p] == FCFS:
            running = values.demand[e] / min(values.cores[p], 1) + EPSILON
            visits[p] += flow[e] * cpu_visits(values, tables.layout, e)
            time_sum[p] += flow[e] * running
            square_sum[p] += flow[e] * running**2 / slices[e] * (1 + shape.scv[e])
            waited[p] += flow[e] * max(cpu - running, 0.0)
            returns[p] += flow[e] * cpu_visits(values, tables.layout, e) * (slices[e] - 1)

    variability = Variability(np.zeros(tables.wait.shape), np.zeros(stations))
    for s in range(stations):
        if waited[s] == 0:
            continue
        # A request that comes straight back is served in rounds, like sharing, which hides unevenness: with r
        # further visits for each, 1 / (1 + r) of it is left.
        unevenness = (square_sum[s] * visits[s] / (2 * time_sum[s] ** 2) - 1) / (1 + returns[s] / visits[s])
        if abs(unevenness) * waited[s] > NEGLIGIBLE_WAIT * time_sum[s]:
            variability.queued_share[s] = waited[s] / (waited[s] + time_sum[s])
            for group in range(len(tables.wait)):
                variability.extra_wait[group, s] = unevenness * tables.random_wait[group, s]
    return variability


@inner
def exclude_self(shape: Shape, values: Values, tables: Tables, times: Times) -> None:
    """A user never queues behind itself, so a class of few users that dominates a station finds it emptier.

    With N users in class k, it finds the load ρ − ρₖ / N. This is Schweitzer's estimate (1979), relative to the one
    pooled class that the pass assumed. It changes `times`.
    """
    processors, entries, stations = len(shape.discipline), len(shape.task), len(tables.layout.host)
    classes = [e for e in range(entries) if shape.load[e] == CLOSED]
    if len(classes) < 2:
        return
    load, queued = np.zeros((len(classes), stations)), np.zeros((len(classes), stations))
    all_users = user_group(shape)
    users, nowhere = 0.0, np.zeros(len(shape.processor), np.bool_)
    for k, front in enumerate(classes):
        users += values.users[front]
        flow = np.zeros(entries)
        flow[front] = tables.traffic.group_flow[all_users, front]
        propagate(shape, values, nowhere, NONE, flow)
        for e in range(front, entries):
            p, s = shape.processor[shape.task[e]], processors + shape.task[e]
            load[k, s] += flow[e] * tables.layout.unloaded[e] / values.replicas[p]
            queued[k, s] += flow[e] * times.thread_wait[e]
            if shape.discipline[p] != DELAY:
                load[k, p] += flow[e] * values.demand[e] / values.replicas[p]
                queued[k, p] += flow[e] * max(times.cpu[e] - values.demand[e] / min(values.cores[p], 1), 0.0)

    factor = np.zeros(len(classes))
    for s in range(stations):
        total, m = tables.traffic.load[s] * tables.traffic.size[s], tables.layout.servers[s]
        pooled, before, after = total, 0.0, 0.0
        for k in range(len(classes)):
            pooled -= load[k, s] / max(users, 1.0)
            before += queued[k, s]
        if before <= 0 or pooled <= 1e-6 * total:
            continue
        for k, front in enumerate(classes):
            factor[k] = max(total - load[k, s] / (values.users[front] + EPSILON), 0.0) / pooled
            after += queued[k, s] * factor[k]
        # At saturation the population fixes the total queue, and classes can only trade places.
        keep = (before / max(after, 1e-6 * before)) ** min(tables.traffic.load[s] * tables.curve[s, m] / (m + 1), 1.0)
        for k, front in enumerate(classes):
            change = queued[k, s] / tables.traffic.flow[front] * (factor[k] * keep - 1)
            times.latency[front] = max(times.latency[front] + change, tables.layout.unloaded[front])
            if s == processors + shape.task[front]:
                times.thread_wait[front] *= factor[k] * keep
