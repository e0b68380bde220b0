"""Named access to a vector of values, inside compiled loops."""

from queuesight.common.arrays import Floats, inner
from queuesight.model.network import Shape, Values


@inner
def cut(shape: Shape, values: Floats) -> Values:
    p, e = len(shape.discipline), len(shape.task)
    t = 3 * p + len(shape.processor)
    return Values(
        cores=values[:p],
        replicas=values[p : 2 * p],
        background=values[2 * p : 3 * p],
        threads=values[3 * p : t],
        rate=values[t : t + e],
        users=values[t + e : t + 2 * e],
        demand=values[t + 2 * e : t + 3 * e],
        delay=values[t + 3 * e : t + 4 * e],
        think=values[t + 4 * e : t + 5 * e],
        calls=values[t + 5 * e :],
    )
