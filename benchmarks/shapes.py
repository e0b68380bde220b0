"""Percentiles, parallel calls and messages, against the simulator and theory."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.common import Marks
from tests.support.models import fork_join, solved
from tests.support.random_models import errors, fanned_out, layered

# The approximations were chosen on the first 30 seeds, so these are others.
SEEDS, REQUESTS = range(100, 130), 200_000


def errors_of(job):
    make, seed = job
    return np.abs(errors(*make(seed), REQUESTS))


def add(marks, what, found, median, most=np.inf):
    middle, high = np.quantile(found, [0.5, 0.9])
    mark = f"median {median:.0%}" + (f", 90th percentile {most:.0%}" if most < np.inf else "")
    outcome = f"median {middle:.1%}, 90th percentile {high:.1%}, worst {found.max():.0%}"
    marks.add(what, outcome, mark, middle <= median and high <= most)


if __name__ == "__main__":
    marks = Marks()
    with ProcessPoolExecutor() as pool:
        serial, forked = (
            np.array(list(pool.map(errors_of, [(make, s) for s in SEEDS]))) for make in (layered, fanned_out)
        )
    add(marks, "layered models: p95", serial[:, 1], 0.08)
    add(marks, "layered models: p99", serial[:, 2], 0.12)
    add(marks, "models with branches and messages: mean", forked[:, 0], 0.05, 0.15)
    add(marks, "models with branches and messages: p95", forked[:, 1], 0.08)
    worst = max(abs(solved(fork_join(u))["page.latency"] / ((12 - u) / 8 / (1 - u)) - 1) for u in np.arange(1, 10) / 10)
    marks.add("two M/M/1 queues, forked and joined", f"{worst:.1%} at worst", "5%", worst <= 0.05)
    marks.finish()
