import numpy as np

import queuesight
from queuesight.simulator.simulation import simulate
from tests.support.models import START, network_of, tier


def test_windows_of_a_few_requests_are_no_evidence_of_a_misfit():
    """Kraft's setting: ten minutes of five classes at half load."""
    for seed in range(10):
        demands = np.random.default_rng(seed).uniform(0, 1, 5)
        classes = {f"c{k}": {"rate": 0.5 / demands.sum(), "demand": demand} for k, demand in enumerate(demands)}
        network = network_of(tier(classes, discipline="fcfs"))
        log = simulate(network, np.tile(network.values, (60, 1)), 10, seed, log=True, warm_up=0).requests(START)
        service = {"model": tier({name: {"rate": 1} for name in classes}, discipline="fcfs")}
        config = queuesight.load({"version": 1, "window": 10, "services": {"shop": service}})
        rows = [{"time": request.time, "entry": request.entry, "latency": request.latency} for request in log]
        assert queuesight.calibrate(config, rows, method="max-likelihood").misfit is None
