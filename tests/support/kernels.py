"""Compile the kernels, or load them from the cache."""

from queuesight.config.schema import Config
from queuesight.runtime.warm_up import warm_up
from tests.support.models import ONE_QUEUE, TWO_TIERS, fork_join, simulated, solved, tier


def load_the_daemons():
    warm_up(Config.model_validate({"version": 1, "services": {"shop": {"model": TWO_TIERS}}}))


def load_the_simulators():
    simulated(ONE_QUEUE, 1)


def load_the_rarer_solvers():
    solved(tier({name: {"users": 2, "think": 1, "demand": 0.01} for name in "ab"}))
    solved(fork_join(0.5))
