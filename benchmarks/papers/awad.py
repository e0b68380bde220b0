"""Awad and Menascé: calibrations at an MPARD of 25%, as load on tiers of 1, 2 and 2 servers rises to 95%."""

from dataclasses import replace

import numpy as np

from queuesight.calibration.batch import gather
from queuesight.calibration.methods import calibrate
from queuesight.cli.output import print_table
from queuesight.simulator.simulation import simulate
from tests.support.models import chain, network_of

SEEDS, SECONDS, THRESHOLD = 5, 600, 0.25
SERVERS = {"web": 1, "app": 2, "db": 2}
DEMANDS = np.array([[0.005, 0.03, 0.02], [0.008, 0.05, 0.03]])  # by class and tier; the paper states none
MIX = np.array([0.6, 0.4])
TRACKED = tuple(f"{tier}{k}.demand" for k in range(2) for tier in SERVERS)
LATENCIES = ["web0.latency", "web1.latency"]


def system(demands):
    tiers = []
    for i, (name, callee) in enumerate(zip(SERVERS, ["app", "db", None], strict=True)):
        entries = {
            f"{name}{k}": {"demand": demands[k, i], "calls": {f"{callee}{k}": 1} if callee else {}} for k in range(2)
        }
        tiers.append(
            (
                name,
                {"replicas": SERVERS[name]},
                None,
                {e: entry | ({} if i else {"rate": 1}) for e, entry in entries.items()},
            )
        )
    return network_of(chain(*tiers))


def seidmann(demands, servers, rates):
    utilization = rates @ demands / servers
    return demands @ ((servers - 1 + 1 / (1 - utilization)) / servers) if utilization.max() < 1 else np.full(2, np.inf)


def loop(windows, infer, remember):
    """The number of calibrations, and the last server counts."""
    unknown, count, demands, servers = system(np.full((2, 3), 0.01)), 0, None, None
    for i, window in enumerate(windows):
        rates, measured = (
            np.array([window.values[a] for a in names]) for names in (["web0.rate", "web1.rate"], LATENCIES)
        )
        if demands is None or np.abs(seidmann(demands, servers, rates) / measured - 1).max() > THRESHOLD:
            problem = gather(unknown, lambda _: TRACKED, windows[0 if remember else i : i + 1], (), SECONDS)[0]
            estimate = calibrate(replace(problem, infer_servers=infer), "gray-box")
            count = count + 1
            demands = estimate.values.reshape(2, 3)
            servers = np.array(list((estimate.servers or SERVERS).values()))
    return count, "-".join(map(str, servers))


def trial(seed):
    network, most = system(DEMANDS), 1 / (MIX @ DEMANDS / list(SERVERS.values())).max()
    loads = [
        dict(zip(["web0.rate", "web1.rate"], share * most * MIX, strict=True)) for share in np.linspace(0.05, 0.95, 19)
    ]
    schedule = np.array([network.with_values(load) for load in loads])
    windows = simulate(network, schedule, SECONDS, seed).windows(0, [*loads[0], *LATENCIES])
    return [loop(windows, infer, remember) for infer in (False, True) for remember in (False, True)]


def run(marks, parallel):
    names = [(counts, data) for counts in ("fixed", "inferred") for data in ("the latest measurement", "all so far")]
    results = zip(*parallel(trial, range(SEEDS)), strict=True)
    rows = [
        [*name, f"{np.mean([n for n, _ in runs]):.1f}", "6", " ".join(servers for _, servers in runs)]
        for name, runs in zip(names, results, strict=True)
    ]
    print_table(
        ["server counts", "fitted to", f"calibrations, mean of {SEEDS}", "the paper", "last counts"],
        rows,
        text_columns=2,
    )
