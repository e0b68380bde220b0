"""The solver's error beside that of LQNS, and its speed beside that of line-solver."""

import time
import timeit
from collections import defaultdict

import numpy as np

from benchmarks import peer
from benchmarks.common import Marks, data, load_case, read_rows
from queuesight.cli.output import print_table
from queuesight.config.loading import load_config
from queuesight.solver.solution import solve
from tests.support.models import chain, network_of, tier, web_system


def accuracy(marks):
    truth, ours = defaultdict(dict), {}
    for row in read_rows("models/expected.csv"):
        truth[row["model"]][row["quantity"]] = float(row["simulated"])
    for name in truth:
        network = load_config(data(f"models/{name}.yaml")).services[name].network
        ours[name] = network.named(solve(network, network.values).measurements)

    listed, rows, errors = read_rows("models/lqns.csv"), [], {}
    for kind in ("closed", "open", ""):
        chosen = [row for row in listed if row["model"].startswith(kind)]
        pairs = [(ours[r["model"]][r["quantity"]], float(r["lqns"]), truth[r["model"]][r["quantity"]]) for r in chosen]
        errors = np.abs([[our / true - 1, their / true - 1] for our, their, true in pairs])
        rows.append(
            [
                f"{kind or 'all'} ({len(chosen)})",
                *(f"{x:.1%}" for x in np.percentile(errors, [50, 90, 100], axis=0).ravel()),
            ]
        )
    print_table(["front latencies", "median: ours", "LQNS", "90%: ours", "LQNS", "worst: ours", "LQNS"], rows)
    median, tail = np.percentile(errors[:, 0], [50, 90])
    marks.add("latency error, median", f"{median:.2%}", "3%; aim 1%", median <= 0.03)
    marks.add("latency error, 90th percentile", f"{tail:.2%}", "12%; aim 5%", tail <= 0.12)
    for quantity in ("throughput", "busy"):
        gaps = [
            abs(ours[m][a] / true - 1)
            for m in truth
            for a, true in truth[m].items()
            if a.endswith(f".{quantity}") and true
        ]
        marks.add(f"{quantity} error, median", f"{np.median(gaps):.2%}", "2%", np.median(gaps) <= 0.02)


def seconds(network, number):
    """Of one call, at the median of several rounds."""
    solve(network, network.values)
    return np.median(timeit.repeat(lambda: solve(network, network.values), number=number, repeat=9)) / number


def speed(marks):
    web = network_of(web_system())
    ours = seconds(web, 1000)
    marks.add("one solve of the web system", f"{ours * 1e6:.0f} µs", "100 µs", ours <= 100e-6)
    shop = seconds(load_case("traces/shop-healthy")[0].network, 1000)
    marks.add("one solve of the shop", f"{shop * 1e6:.0f} µs", "300 µs", shop <= 300e-6)

    peer.solve(peer.web_system())
    model, started = peer.web_system(), time.perf_counter()
    latency = peer.solve(model)[0]
    theirs = time.perf_counter() - started
    latencies = 1e3 * solve(web, web.values).latency[0], 1e3 * latency
    print("Web system latency: ours {:.1f} ms, SolverLN's {:.1f} ms\n".format(*latencies))
    marks.add(
        f"speed over SolverLN ({theirs:.2f} s)", f"{theirs / ours:,.0f} times", "10,000 times", theirs / ours >= 10_000
    )

    crowded, wide = web_system(think=50), web_system(think=5)
    crowded["tasks"]["web"]["entries"]["page"]["users"] = 10_000
    wide["tasks"]["web"] |= {"threads": 1000}
    wide["tasks"]["web"]["entries"]["page"] |= {"users": 2000, "delay": 4}
    entries = [
        {f"e{t}_{i}": {"demand": 1e-3, "calls": {f"e{t + 1}_{i}": 1} if t < 19 else {}} for i in range(10)}
        for t in range(20)
    ]
    for entry in entries[0].values():
        entry |= {"users": 30, "think": 1}
    large = {
        "10,000 users": crowded,
        "1,000 threads": wide,
        "200 entries on 20 tiers": chain(*((f"t{t}", {"cores": 2}, 64 - t, entries[t]) for t in range(20))),
        "200 classes of users": tier(
            {f"e{i}": {"users": 50, "think": 10, "demand": (i + 1) * 1e-4} for i in range(200)}, 200, cores=11
        ),
    }
    for name, model in large.items():
        taken = seconds(network_of(model), 1)
        marks.add(name, f"{taken * 1e3:.1f} ms", "1 s", taken < 1)


if __name__ == "__main__":
    marks = Marks()
    accuracy(marks)
    speed(marks)
    marks.finish()
