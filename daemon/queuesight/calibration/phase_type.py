"""The density of a sum of Erlang and hyper-exponential times.

Kraft and others exponentiate a matrix with a row for each phase in the queue. The same density is the inverse
Laplace transform of a product of a few factors, and that integral is taken here, along a parabola through its saddle
point. The cost doesn't grow with the queue, equal rates are nothing special, and far tails keep their accuracy.
"""

import cmath
import math

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.compiled import inner, kernel

MAX_PHASES = 20
STEP = 0.3  # between nodes, in widths of the saddle


def shapes(scv: Floats) -> Floats:
    """[kind, part] = (weight, phases, mean of a phase), for times of mean 1.

    Kind k is a whole service of class k, and kind K + k what is left of one that an arrival finds in progress.
    """
    table = np.zeros((2 * len(scv), MAX_PHASES, 3))
    for k, variability in enumerate(scv):
        if variability > 1:  # two exponentials with balanced means
            p = (1 + math.sqrt((variability - 1) / (variability + 1))) / 2
            table[k, :2] = [(p, 1, 0.5 / p), (1 - p, 1, 0.5 / (1 - p))]
            table[len(scv) + k, :2] = [(0.5, 1, 0.5 / p), (0.5, 1, 0.5 / (1 - p))]
        else:
            phases = round(1 / max(variability, 1 / MAX_PHASES))
            table[k, 0] = 1, phases, 1 / phases
            table[len(scv) + k, :phases] = [(1 / phases, left, 1 / phases) for left in range(1, phases + 1)]
    return table


@inner
def _cumulants(table: Floats, means: Floats, counts: Floats, s: float) -> tuple[float, float, float, float]:
    """The log transform of the sum at s, and the first three cumulants of the sum tilted by e^(−s t)."""
    log, first, second, third = 0.0, 0.0, 0.0, 0.0
    for kind in range(len(counts)):
        if counts[kind] == 0:
            continue
        total, m1, m2, m3 = 0.0, 0.0, 0.0, 0.0
        for part in range(table.shape[1]):
            weight, phases, scale = table[kind, part, 0], table[kind, part, 1], table[kind, part, 2] * means[kind]
            if weight == 0:
                break
            weight /= (1 + s * scale) ** int(phases)
            scale /= 1 + s * scale
            total += weight
            m1 += weight * phases * scale
            m2 += weight * phases * (phases + 1) * scale**2
            m3 += weight * phases * (phases + 1) * (phases + 2) * scale**3
        m1, m2, m3 = m1 / total, m2 / total, m3 / total
        log += counts[kind] * math.log(total)
        first += counts[kind] * m1
        second += counts[kind] * (m2 - m1**2)
        third += counts[kind] * (m3 - 3 * m1 * m2 + 2 * m1**3)
    return log, first, second, third


@kernel
def log_densities(table: Floats, means: Floats, counts: Floats, times: Floats) -> tuple[Floats, Floats]:
    """For each i, the log density at times[i] of the sum of counts[i, kind] times of each kind, with these `means`;
    and its derivatives by the logarithm of each mean."""
    kinds = len(means)
    logs, slopes, pull = np.zeros(len(times)), np.zeros((len(times), kinds)), np.zeros(kinds, np.complex128)
    for i, t in enumerate(times):
        slowest = 0.0
        for kind in range(kinds):
            if counts[i, kind]:
                slowest = max(slowest, means[kind] * max(table[kind, 0, 2], table[kind, 1, 2]))
        pole = -1 / slowest

        # The saddle is where the tilted mean is t. Its reciprocal is nearly linear in s, which suits Newton's method.
        saddle = pole + 1 / t
        for _ in range(60):
            peak, mean, variance, skew = _cumulants(table, means, counts[i], saddle)
            if abs(mean - t) < 1e-3 * math.sqrt(variance):
                break
            saddle = max(saddle + mean * (mean - t) / (t * variance), pole + (saddle - pole) / 4)
        step, bend = STEP * min(1 / math.sqrt(variance), saddle - pole), skew / (6 * variance)

        total = 0.0
        for node in range(400):
            y = node * step
            s = complex(saddle - bend * y * y, y)
            exponent = (s - saddle) * t - peak
            for kind in range(kinds):
                if counts[i, kind]:
                    transform, slope = 0j, 0j
                    for part in range(table.shape[1]):
                        if table[kind, part, 0] == 0:
                            break
                        phases, each = table[kind, part, 1], 1 / (1 + s * table[kind, part, 2] * means[kind])
                        term = table[kind, part, 0] * (each if phases == 1 else each ** int(phases))
                        transform += term
                        slope += term * phases * (each - 1)
                    exponent += counts[i, kind] * cmath.log(transform)
                    pull[kind] = counts[i, kind] * slope / transform
            value = cmath.exp(exponent) * complex(1, 2 * bend * y) * (1.0 if node else 0.5)
            total += value.real
            for kind in range(kinds):
                if counts[i, kind]:
                    slopes[i, kind] += (value * pull[kind]).real
            if abs(value) < 1e-9:
                break
        logs[i] = peak + saddle * t + math.log(total * step / math.pi)
        for kind in range(kinds):
            slopes[i, kind] /= total
    return logs, slopes
