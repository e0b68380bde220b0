"""The search among hypotheses, against the textbook's marginal likelihood and a search of all sets."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy.stats import multivariate_normal

from queuesight.estimation.hypotheses import Information, search, weigh
from queuesight.estimation.onsets import hypotheses_of

COUNT, SIGNALS = 6, 12


def problem(seed):
    """With half of the evidence from earlier windows. Also returns the log posterior of any set."""
    rng = np.random.default_rng(seed)
    signatures = 5 * rng.normal(size=(COUNT, SIGNALS))
    innovations = 0.5 * signatures[1] - 0.6 * signatures[4] + rng.normal(size=SIGNALS)
    hypotheses = hypotheses_of(np.arange(COUNT), np.inf, 0.0, rng.uniform(-6, -2, COUNT), COUNT)
    earlier, latest = np.hsplit(signatures, 2)

    def posterior(chosen):
        g = signatures[list(chosen)]
        covariance = np.eye(SIGNALS) + g.T @ np.diag(hypotheses.variance[list(chosen)]) @ g
        ratio = multivariate_normal(cov=covariance).logpdf(innovations) - multivariate_normal(np.zeros(SIGNALS)).logpdf(
            innovations
        )
        return ratio + hypotheses.odds[list(chosen)].sum()

    return (
        hypotheses._replace(score=signatures @ innovations),
        Information(earlier @ earlier.T, latest.copy()),
        posterior,
    )


def test_the_odds_of_each_move_are_those_of_the_marginal_likelihood():
    hypotheses, information, posterior = problem(0)
    verdict, here = weigh(hypotheses, information, np.array([1, 3])), posterior([1, 3])
    assert verdict.posterior == approx(here)
    assert verdict.adding[4] == approx(posterior([1, 3, 4]) - here)
    assert verdict.dropping == approx([posterior([3]) - here, posterior([1]) - here])
    assert verdict.swapping[1, 4] == approx(posterior([1, 4]) - here)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_likeliest_set(seed):
    hypotheses, information, posterior = problem(seed)
    every = (chosen for size in range(COUNT + 1) for chosen in itertools.combinations(range(COUNT), size))
    assert sorted(search(hypotheses, information, np.array([0, 2])).adopted) == list(max(every, key=posterior))
