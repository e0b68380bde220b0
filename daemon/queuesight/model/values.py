"""Named access to a vector of values or of measurements, inside compiled loops."""

from queuesight.common.arrays import Floats
from queuesight.common.compiled import inlined
from queuesight.model.network import Habits, Measurements, Shape, Values


@inlined
def cut(shape: Shape, values: Floats) -> Values:
    p, e = len(shape.discipline), len(shape.task)
    t = 4 * p + len(shape.processor)
    return Values(
        cores=values[:p],
        replicas=values[p : 2 * p],
        background=values[2 * p : 3 * p],
        quota=values[3 * p : 4 * p],
        threads=values[4 * p : t],
        rate=values[t : t + e],
        users=values[t + e : t + 2 * e],
        demand=values[t + 2 * e : t + 3 * e],
        delay=values[t + 3 * e : t + 4 * e],
        think=values[t + 4 * e : t + 5 * e],
        calls=values[t + 5 * e : t + 5 * e + len(shape.callee)],
    )


@inlined
def cut_habits(shape: Shape, values: Floats) -> Habits:
    p = len(shape.discipline)
    start = len(values) - 7 * p
    return Habits(
        reference_rate=values[start : start + p],
        lowest_rate=values[start + p : start + 2 * p],
        highest_rate=values[start + 2 * p : start + 3 * p],
        elasticity=values[start + 3 * p : start + 4 * p],
        contention=values[start + 4 * p : start + 5 * p],
        log_wait_factor=values[start + 5 * p : start + 6 * p],
        companions=values[start + 6 * p :],
    )


@inlined
def cut_measurements(shape: Shape, vector: Floats) -> Measurements:
    p, latency, throughput = len(shape.discipline), len(vector) - 2 * len(shape.task), len(vector) - len(shape.task)
    return Measurements(
        vector[:p], vector[p : 2 * p], vector[2 * p : latency], vector[latency:throughput], vector[throughput:]
    )
