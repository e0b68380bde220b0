"""What flow-equivalent servers miss: service times that aren't exponential, and classes of very few users."""

import numpy as np

from queuesight.arrays import Floats, inner
from queuesight.model.groups import Hints, Pass
from queuesight.model.layout import NOBODY, TRICKLE, spread, turns
from queuesight.model.network import CLOSED, DELAY, FCFS, Shape, Values

NEGLIGIBLE_WAIT = 1e-6  # as a share of the service time


@inner
def study_queues(shape: Shape, v: Values, z: Pass, times: Floats) -> Hints:
    """Scale each first-come-first-served wait by E[S²] / 2E[S]² of its service time S, as Pollaczek-Khinchine does."""
    processors, entries, stations = len(shape.discipline), len(shape.task), len(z.layout.host)
    slices, flow = z.layout.slices, z.traffic.flow
    visits, first, second = np.zeros(stations), np.zeros(stations), np.zeros(stations)
    waited, returns, square = np.zeros(stations), np.zeros(stations), np.zeros(entries)
    for e in range(entries - 1, -1, -1):
        p, s = shape.processor[shape.task[e]], processors + shape.task[e]
        latency, wait, cpu = times[0, e], times[1, e], times[2, e]
        calling, calling_square = 0.0, 0.0
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            callee = shape.callee[c]
            calling += v.calls[c] * times[0, callee]
            calling_square += v.calls[c] * square[callee]
            for other in range(shape.first_call[e], shape.first_call[e + 1]):
                if shape.task[shape.callee[other]] == shape.task[callee]:
                    returns[processors + shape.task[callee]] += flow[e] * v.calls[c] * v.calls[other]
        # A thread is held for a delay, a slice of CPU, and a geometric number of rounds of a call and a slice.
        held = TRICKLE + v.delay[e] + cpu + calling
        rounds = calling_square + calling**2 + cpu * (2 * calling + (shape.scv[e] + slices[e] - 1) * cpu / slices[e])
        held_square = held**2 + v.delay[e] ** 2 + rounds
        square[e] = held_square + 2 * wait * latency
        visits[s] += flow[e]
        first[s] += flow[e] * held
        second[s] += flow[e] * held_square
        waited[s] += flow[e] * wait
        if shape.discipline[p] == FCFS:
            running = v.demand[e] / min(v.cores[p], 1) + TRICKLE
            visits[p] += flow[e] * turns(v, z.layout, e)
            first[p] += flow[e] * running
            second[p] += flow[e] * running**2 / slices[e] * (1 + shape.scv[e])
            waited[p] += flow[e] * max(cpu - running, 0.0)
            returns[p] += flow[e] * turns(v, z.layout, e) * (slices[e] - 1)

    hints = Hints(np.zeros(z.wait.shape), np.zeros(stations))
    for s in range(stations):
        if waited[s] == 0:
            continue
        # A request that comes straight back is served in rounds, like sharing, which hides unevenness.
        unevenness = (second[s] * visits[s] / (2 * first[s] ** 2) - 1) / (1 + returns[s] / visits[s])
        if abs(unevenness) * waited[s] > NEGLIGIBLE_WAIT * first[s]:
            hints.waiting[s] = waited[s] / (waited[s] + first[s])
            for group in range(len(z.wait)):
                hints.extra[group, s] = unevenness * z.swing[group, s]
    return hints


@inner
def exclude_self(shape: Shape, v: Values, z: Pass, times: Floats) -> None:
    """A user never queues behind itself, so a class of few users that dominates a station finds it emptier.

    This is Schweitzer's estimate, relative to the one pooled class that the pass assumed. It changes `times`.
    """
    processors, entries, stations = len(shape.discipline), len(shape.task), len(z.layout.host)
    classes = [e for e in range(entries) if shape.load[e] == CLOSED]
    if len(classes) < 2:
        return
    load, queued = np.zeros((len(classes), stations)), np.zeros((len(classes), stations))
    users, nowhere = 0.0, np.zeros(len(shape.processor), np.bool_)
    for k, front in enumerate(classes):
        users += v.users[front]
        flow = np.zeros(entries)
        flow[front] = z.traffic.reach[-1, front]
        spread(shape, v, nowhere, NOBODY, flow)
        for e in range(front, entries):
            p, s = shape.processor[shape.task[e]], processors + shape.task[e]
            load[k, s] += flow[e] * z.layout.bare[e] / v.replicas[p]
            queued[k, s] += flow[e] * times[1, e]
            if shape.discipline[p] != DELAY:
                load[k, p] += flow[e] * v.demand[e] / v.replicas[p]
                queued[k, p] += flow[e] * max(times[2, e] - v.demand[e] / min(v.cores[p], 1), 0.0)

    factor = np.zeros(len(classes))
    for s in range(stations):
        total, m = z.traffic.load[s] * z.traffic.size[s], z.layout.servers[s]
        pooled, before, after = total, 0.0, 0.0
        for k in range(len(classes)):
            pooled -= load[k, s] / max(users, 1.0)
            before += queued[k, s]
        if before <= 0 or pooled <= 1e-6 * total:
            continue
        for k, front in enumerate(classes):
            factor[k] = max(total - load[k, s] / (v.users[front] + TRICKLE), 0.0) / pooled
            after += queued[k, s] * factor[k]
        # At saturation the population fixes the total queue, and classes can only trade places.
        keep = (before / max(after, 1e-6 * before)) ** min(z.traffic.load[s] * z.curve[s, m] / (m + 1), 1.0)
        for k, front in enumerate(classes):
            change = queued[k, s] / z.traffic.flow[front] * (factor[k] * keep - 1)
            times[0, front] = max(times[0, front] + change, z.layout.bare[front])
            if s == processors + shape.task[front]:
                times[1, front] *= factor[k] * keep
