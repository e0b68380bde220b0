import numpy as np
import pytest

from queuesight.sources.prometheus.copies import SCRAPES, one_curve


@pytest.mark.parametrize("rate", [1, 50])
def test_two_scrapes_of_one_counter_are_told_from_two_counters_that_began_together(rate):
    rng, seconds = np.random.default_rng(1), np.arange(15.0 * SCRAPES)

    def counter():
        return np.cumsum(rng.gamma(rng.poisson(rate, len(seconds)), 0.05))

    def scraped(totals):
        return np.array([seconds, totals])[:, rng.integers(15) :: 15]

    copies = [one_curve(scraped(totals := counter()), scraped(totals), needs_proof=True) for _ in range(1000)]
    strangers = [one_curve(scraped(counter()), scraped(counter()), needs_proof=False) for _ in range(3000)]
    assert np.mean(copies) > 0.97
    assert np.mean(strangers) < 0.003
