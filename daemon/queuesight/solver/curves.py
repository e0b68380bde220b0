"""The algebra of flow-equivalent servers.

A station is a *curve*: `curve[j]` is the time a unit of work takes there when j other jobs are present. A curve with
m + 1 points describes m servers; from j = m on the station completes work at a constant rate, so the time grows in
proportion to j + 1. Working with times and normalised distributions, never with normalising constants, keeps every
number in range for any population, and no step subtracts.

A *view* is the arrival-instant distribution: that of the number of other jobs which an arriving job finds. `view` is
always that of a whole group. At one station, `seen` counts the group's own jobs, and `found` all jobs.
"""

import math

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.compiled import inner, leaf

KNEE = 0.995  # the utilisation up to which open queues are exact


@leaf
def below_one(utilization: float) -> float:
    """Bend a utilisation past the knee so that 1 / (1 − ρ) goes on along its tangent: finite, and still rising."""
    if utilization <= KNEE:
        return utilization
    gap = 1 - KNEE
    return 1 - max(gap * gap / (gap + utilization - KNEE), 1e-12)


@inner
def with_background(curve: Floats, background: float, points: int, seen: Floats, found: Floats) -> Floats:
    """The curve for one stream of jobs at a station that also serves `background` units of open work a second.

    With n jobs present the station is a birth-death chain, p(n + 1) = p(n) · λ · curve[n] / (n + 1). Each job of the
    stream's own shifts it by one, as in mixed load-dependent mean value analysis (Bruell, Balbo and Afshari, 1984).

    Only the first `points` are computed. Given that stream's view of its own jobs, `seen` (or an empty one), this also
    adds its view of all jobs to `found`, whose last element stands for m or more.

    With one more own job, p(n + 1) ← p(n) · curve[n] / out, where out, the new point of the curve, makes them sum to
    one. From m on the terms are geometric, so their sum goes as
    T ← (p(m − 1) · curve[m − 1] + jobs · t · T) / (1 − ρ), for the time t between completions when all are busy.
    """
    m = len(curve) - 1
    tail_time = curve[m] / (m + 1)
    utilization = below_one(background * tail_time)
    if utilization < 1e-10:
        for n in range(min(len(seen), m)):
            found[n] += seen[n]
        return curve
    load = utilization / tail_time

    # With none of our jobs present the station is a birth-death chain; `present[m]` is the mass from m on.
    present = np.zeros(m + 1)
    present[0] = 1.0
    for n in range(m):
        present[n + 1] = present[n] * load * curve[n] / (n + 1)
        if present[n + 1] > 1e100:
            for i in range(n + 2):
                present[i] *= 1e-100
    present[m] /= 1 - utilization
    total = present.sum()

    out = np.full(m + 1, (m + 1) * tail_time / (1 - utilization))
    for own in range(min(points, m)):
        scale = 1 / total
        if len(seen):
            for n in range(own, m + 1):
                found[n] += seen[own] * present[n] * scale
        present[m] = (present[m - 1] * curve[m - 1] + (own + 1) * tail_time * present[m]) * scale / (1 - utilization)
        total = present[m]
        for n in range(m - 1, own, -1):
            present[n] = present[n - 1] * curve[n - 1] * scale
            total += present[n]
        out[own] = total
    return out


@inner
def join(rest: Floats, curve: Floats, work: float, out: Floats, view: Floats, seen: Floats) -> float:
    """Add a station, visited for `work`, to a closed network whose cycle times are `rest`; the result goes to `out`.

    This is exact mean value analysis of the two as load-dependent stations (Reiser and Lavenberg, 1980). With j of k
    jobs at the station, out[k] · p(j | k + 1) = work · curve[j − 1] · p(j − 1 | k) + rest[k − j] · p(j | k), and
    out[k] is whatever makes these sum to one.

    Given a `view` of the joined network (or an empty one), it also splits that view: the station's part goes to
    `seen`, whose last element stands for m or more, and the part of the rest replaces `view`. Returns the mean time
    of a unit of work at the station.
    """
    n, m = len(rest), len(curve) - 1
    tail_time = curve[m] / (m + 1)
    splitting = len(view) > 0
    excess_seen = 0.0
    if rest[0] == 0:
        for k in range(n):
            out[k] = work * (curve[k] if k < m else (k + 1) * tail_time)
            if splitting:
                seen[min(k, m)] += view[k]
                excess_seen += view[k] * max(k - m, 0)
    else:
        room = np.zeros((4, max(n, m) + 1))  # one array is made far more quickly than four
        present, entering, carried, behind = room[0], room[1], room[2], room[3]
        present[0] = 1.0  # how k jobs split: P(j are at the station), with present[m] for j ≥ m
        excess = 0.0  # E[(j − m)⁺]
        for k in range(n):
            top = min(k + 1, m - 1)
            if splitting:
                for j in range(min(k, m - 1) + 1):
                    seen[j] += view[k] * present[j]
                    behind[k - j] += view[k] * present[j]
                seen[m] += view[k] * present[m]
                excess_seen += view[k] * excess
            enter = (k + 1) * work * curve[m - 1] / m * present[m - 1]
            carry = (k + 1) * work * tail_time
            excess = carry * (excess + present[m])
            present[m] = enter + carry * present[m]
            cycle = present[m]
            for j in range(top, 0, -1):
                present[j] = work * curve[j - 1] * present[j - 1] + (rest[k - j] * present[j] if j <= k else 0.0)
                cycle += present[j]
            present[0] *= rest[k]
            cycle += present[0]
            out[k] = cycle
            scale = 1 / cycle
            for j in range(top + 1):
                present[j] *= scale
            present[m] *= scale
            excess *= scale
            entering[k + 1], carried[k + 1] = enter * scale, carry * scale
        if splitting:
            # A state j ≥ m was entered at some k with k − m jobs in the rest, and carried along since. Summing
            # backwards, later(k) = view[k] + carried[k + 1] · later(k + 1) is the weight of all that it leads to.
            later = 0.0
            for k in range(n - 1, m - 1, -1):
                later = view[k] + carried[k + 1] * later
                behind[k - m] += entering[k] * later
            for k in range(n):
                view[k] = behind[k]
    time: float = excess_seen * tail_time
    for j in range(len(seen)):
        time += seen[j] * curve[j]
    return time


@inner
def population_view(cycle: Floats, users: float, think: float) -> Floats:
    """How many of `users` are in a system with these cycle times, and not thinking. Fractions interpolate.

    This is the machine-repairman chain: p(n + 1) = p(n) · (users − n) · cycle[n] / (think · (n + 1)).
    It is cut off where the cycle times end.
    """
    view, logs = np.zeros(len(cycle)), np.zeros(len(cycle))
    fewer = int(users)
    for population, share in ((fewer, 1 - (users - fewer)), (fewer + 1, users - fewer)):
        if share == 0:
            continue
        peak, most = 0.0, min(population, len(cycle) - 1)
        for n in range(most):
            logs[n + 1] = logs[n] + math.log((population - n) * cycle[n] / (think * (n + 1)))
            peak = max(peak, logs[n + 1])
        total = 0.0
        for n in range(most + 1):
            logs[n] = math.exp(logs[n] - peak)
            total += logs[n]
        for n in range(most + 1):
            view[n] += share * logs[n] / total
        logs[0] = 0.0
    return view
