"""Robust least squares within bounds, for unknowns with a standard normal prior: Gauss-Newton, reweighted at each step.

The prior keeps the normal equations well conditioned. scipy's `least_squares` can't know that, and its singular value
decompositions took most of a large model's time.
"""

from collections.abc import Callable

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.sparse import Sparse

SOFT = 1.5  # standard deviations, past which a residual counts by its size and no longer by its square
SETTLED = 1e-3  # a step that lowers the cost by less than this share is the last
NEAR = 0.15  # the Jacobian serves within this distance
MAX_STEPS, MAX_HALVINGS, MAX_SWAPS = 8, 6, 8


def minimize(
    residuals: Callable[[Floats], Floats], jacobian: Callable[[Floats], Sparse], x: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Minimise Σ √(1 + (r / SOFT)²) over the residuals and x itself. Also returns the information in the residuals."""

    def softness(values: Floats) -> Floats:
        return np.asarray(np.sqrt(1 + (values / SOFT) ** 2))

    def cost(x: Floats, missed: Floats) -> float:
        return float((softness(missed) - 1).sum() + (softness(x) - 1).sum())

    missed, slopes, taken_at = residuals(x), jacobian(x), x
    for _ in range(MAX_STEPS):
        if np.abs(x - taken_at).max() > NEAR:
            slopes, taken_at = jacobian(x), x
        before = cost(x, missed)
        curvature = slopes.gram(1 / softness(missed)) + np.diag(1 / softness(x))
        gradient = slopes.T @ (missed / softness(missed)) + x / softness(x)
        step = _bounded_step(curvature, gradient, low - x, high - x)
        for _ in range(MAX_HALVINGS):
            if cost(x + step, trial := residuals(x + step)) < before:
                x, missed = x + step, trial
                break
            step = step / 2
        if before - cost(x, missed) <= SETTLED * before:
            break
    return x, slopes.gram(softness(missed) ** -3)


def _bounded_step(curvature: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Newton's step by an active set: hold those that would leave their bounds, and free those that would come back."""
    step, held = np.zeros(len(gradient)), np.zeros(len(gradient), np.bool_)
    for _ in range(MAX_SWAPS):
        free = ~held
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], -(gradient + curvature @ (step * held))[free])
        outside, pull = (step < low) | (step > high), -(gradient + curvature @ step)
        step = np.clip(step, low, high)
        returning = held & np.where(step == low, pull > 0, pull < 0) & ~outside.any()
        if not (outside | returning).any():
            break
        held = (held | outside) & ~returning
    return step
