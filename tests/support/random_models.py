"""Seeded random models, and their errors against the simulator."""

import numpy as np

from queuesight.simulator.simulation import simulate
from queuesight.solver.moments import moments_of
from queuesight.solver.percentiles import percentiles
from queuesight.solver.solution import solve
from tests.support.models import chain, network_of


def _tier(rng, name, entries):
    processor = {"cores": int(rng.choice([1, 1, 2, 4])), "replicas": int(rng.choice([1, 1, 2]))}
    processor["discipline"] = str(rng.choice(["ps", "ps", "fcfs"]))
    return name, processor, rng.choice([None, None, 8, 16, 32]), entries


def _entry(rng, **more):
    return {"demand": rng.uniform(0.002, 0.03), "delay": rng.choice([0, rng.uniform(0.002, 0.03)]), **more}


def _load(rng, closed):
    return {"users": 10, "think": rng.uniform(0.2, 2)} if closed else {"rate": rng.uniform(1, 5)}


def _loaded(rng, tiers):
    """With the load at which its busiest resource is 30% to 85% used."""
    network, wanted = network_of(chain(*tiers)), rng.uniform(0.3, 0.85)
    values = network.values
    for _ in range(8):
        values = network.with_load(values, wanted / solve(network, values).utilization.max())
    values[network.spans["users"]] = np.ceil(values[network.spans["users"]])
    return network, values


def layered(seed):
    """Two to four tiers, each of which calls the next. Odd seeds have users."""
    rng, tiers, below = np.random.default_rng(seed), [], {}
    for level in reversed(range(rng.integers(2, 5))):
        entries = {
            f"e{level}{i}": _entry(rng, calls={target: rng.uniform(0.3, 1.5) for target in below})
            | ({} if level else _load(rng, seed % 2))
            for i in range(rng.integers(1, 3))
        }
        tiers, below = [_tier(rng, f"t{level}", entries), *tiers], entries
    return _loaded(rng, tiers)


def fanned_out(seed):
    """A front end with 2 to 8 unequal branches, some on one tier, and messages to a worker. Every third has users."""
    rng = np.random.default_rng(seed)
    count, tiers = rng.integers(2, 9), {}
    for i in range(count):
        tiers.setdefault(f"t{i if rng.random() < 0.8 else 0}", {})[f"b{i}"] = _entry(rng)
    calls = {f"b{i}": float(rng.choice([1, 1, 1, 1, 2, 0.5])) for i in range(count)}
    front = _entry(rng, calls=calls, parallel=True, sends={"job": float(rng.choice([0.3, 1, 2]))})
    tiers = {"front": {"page": front | _load(rng, seed % 3 == 0)}, **tiers}
    tiers["worker"] = {"job": _entry(rng, calls={"b0": 0.5})}
    return _loaded(rng, [_tier(rng, name, entries) for name, entries in tiers.items()])


def errors(network, values, requests):
    """Of the first entry's mean, p95 and p99, and of the last entry's mean."""
    solution = solve(network, values)
    seconds = requests / solution.measurements[network.spans["throughput"]][0]
    run = simulate(network, np.tile(values, (10, 1)), seconds / 10, 1, log=True)
    times = run.log[run.log[:, 1] == 0, 2]
    tails = percentiles(
        network, solution, moments_of(network, solution), [f"{network.entries[0]}.p{p}" for p in (95, 99)]
    )
    measured = [
        times.mean(),
        *np.quantile(times, [0.95, 0.99]),
        run.measurements[:, network.spans["latency"]][:, -1].mean(),
    ]
    return np.array([solution.latency[0], *tails, solution.latency[-1]]) / measured - 1


def of_any_kind(seed):
    """A model with some of: users, parallel calls, messages, pools, quotas and replicas. It is 30% to 70% used."""
    rng, tiers, below = np.random.default_rng(seed), [], []
    for level in reversed(range(rng.integers(1, 4))):
        entries = {}
        for i in range(rng.integers(1, 3)):
            targets = {target: float(rng.choice([0.5, 1, 2])) for target in below if rng.random() < 0.7}
            manner = rng.choice(["in turn", "parallel", "sent"]) if targets else "in turn"
            calls = (
                {"sends": targets} if manner == "sent" else {"calls": targets, "parallel": bool(manner == "parallel")}
            )
            entries[f"e{level}{i}"] = _entry(rng, **calls) | ({} if level else _load(rng, rng.random() < 0.3))
        name, processor, threads, _ = _tier(rng, f"t{level}", entries)
        quota = {"quota": processor["cores"] / 2} if rng.random() < 0.3 else {}
        tiers, below = [(name, processor | quota, threads, entries), *tiers], [*below, *entries]
    network, wanted = network_of(chain(*tiers)), rng.uniform(0.3, 0.7)
    factor = min(wanted / solve(network, network.values).utilization.max(), 10.0)
    for entry in tiers[0][3].values():
        entry |= (
            {"rate": entry["rate"] * factor} if "rate" in entry else {"users": max(round(entry["users"] * factor), 1)}
        )
    return chain(*tiers)
