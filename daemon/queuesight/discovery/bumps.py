"""Whose requests cause whose, by the bumps that their rates share.

All services follow the time of day, so trends say nothing. But the chance by which a few more requests come in one
window than in its neighbours is passed on only by a call.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from queuesight.common.arrays import Floats

STEPS, FEWEST = 200, 20  # windows that are read; and those that it takes
SPAN = 2  # windows over which each rate is taken, so that it matters little when each service is scraped
ORDER = 4  # of the differences, which leave nothing of a smooth swing
SURE = 6.5  # standard deviations by which a correlation must be beyond chance, since every pair of services is tried
STRONG = 0.7  # and what it must reach, so that the caller is behind most of the callee's requests
WILD = 2.0  # a larger residual than this many typical ones is a change, and counts less


class Link(NamedTuple):
    correlation: float
    sure: bool
    calls: Floats  # of each of the causes, up to a common factor


def link_of(causes: Floats, effect: Floats) -> Link | None:
    """`causes` are rates by route and window, and `effect` is by window. None if they share no bumps."""
    bumps, target = _bumps(causes).T, _bumps(effect)
    known = np.isfinite(bumps).all(axis=1) & np.isfinite(target)
    bumps, target = bumps[known], target[known]
    if len(target) < FEWEST or np.median(np.abs(target)) <= 1e-4 * np.nanmean(effect):
        return None
    residuals = target
    for _ in range(5):  # iteratively reweighted
        weights = 1 / np.hypot(WILD * np.median(np.abs(residuals)) + 1e-9, residuals)
        calls = nnls(bumps * weights[:, None], target * weights)[0]
        residuals = target - bumps @ calls
    if not calls.any():
        return None
    correlation = float(np.corrcoef(_ranks(bumps @ calls), _ranks(target))[0, 1])
    # By Fisher's transformation. Neighbours overlap, and each fitted route costs some more.
    score = np.arctanh(min(correlation, 0.999)) * np.sqrt(max(len(target) / SPAN - 3 - 2 * len(calls), 0))
    return Link(correlation, bool(correlation >= STRONG and score >= SURE), calls)


def _ranks(series: Floats) -> Floats:
    """Ties share theirs. scipy.stats takes longer to import than all this takes to run."""
    ordered = np.sort(series)
    return np.asarray((np.searchsorted(ordered, series) + np.searchsorted(ordered, series, "right")) / 2)


def _bumps(rates: Floats) -> Floats:
    for _ in range(ORDER):
        rates = rates[..., SPAN:] - rates[..., :-SPAN]
    return rates
