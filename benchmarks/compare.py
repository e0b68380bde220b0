"""`compare` with its defaults, on hours of the production cases: python -m benchmarks.compare [PART...]"""

import itertools
import math
import random
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.common import data, load_case, read_rows, run_parts
from queuesight.analysis.contrast.comparison import compare_versions, compare_windows
from queuesight.common.window import Window
from tests.support.models import START, monitor_of, tier

HOUR, HEALTHY, PAIRS = 60, 3 * 1440, 20  # windows, windows, and for each case
MARKED = ("plain", "economies", "bursts")


def of_regressions(case):
    monitor, windows = load_case(f"production/{case}")
    outcomes = []
    for fault in read_rows(f"production/{case}/faults.csv"):
        first = next(i for i, window in enumerate(windows) if window.time > int(fault["from"]))
        found = compare_windows(
            monitor.service.question(monitor.window), windows[first - HOUR : first], windows[first : first + HOUR]
        )
        ratio = found.parameters[fault["parameter"]]
        outcomes.append(
            (found.verdict == "dearer", found.dearer == [fault["parameter"]], ratio.low <= 1.3 <= ratio.high)
        )
    return outcomes


def of_healthy_hours(case):
    monitor, windows = load_case(f"production/{case}")
    rng, question = random.Random(case), monitor.service.question(monitor.window)
    starts = [rng.sample(range(0, HEALTHY, HOUR // 2), 2) for _ in range(PAIRS)]
    return [compare_windows(question, *(windows[i : i + HOUR] for i in pair)).verdict for pair in starts]


def by_case(judge):
    cases = sorted(folder.name for folder in data("production").iterdir())
    with ProcessPoolExecutor() as pool:
        return dict(zip(cases, pool.map(judge, cases), strict=True))


def regressions(marks):
    found = by_case(of_regressions)
    alone = sum(named for case in MARKED for _, named, _ in found[case])
    marks.add(f"{', '.join(MARKED)}: dearer, with that parameter alone", f"{alone} of 9", "8", alone >= 8)
    dearer, named, held = map(sum, zip(*(outcome for outcomes in found.values() for outcome in outcomes), strict=True))
    print(f"Of all {3 * len(found)}: {dearer} dearer, {named} named alone, and {held} intervals hold the true ratio.")


def healthy(marks):
    found = by_case(of_healthy_hours)
    for case, verdicts in found.items():
        print(f"{case:12}", dict(Counter(verdicts)))
    total = Counter(verdict for verdicts in found.values() for verdict in verdicts)
    share = total["dearer"] / total.total()
    marks.add(f"pairs of healthy hours called dearer, of {dict(total)}", f"{share:.1%}", "5%", share <= 0.05)


def of_a_version(rng, rate, pods, factor, minutes, swing, cold):
    """Two routes on pods that idle at 0.01 cores. A cold one starts 80% dearer, and warms up in a few minutes."""
    for age, minute in enumerate(minutes):
        load, cost = rate * (1 + swing * math.sin(minute / 4)), factor * (1 + 0.8 * cold * math.exp(-(age + 0.5) / 1.5))
        routes = {"items": (0.75 * load, 0.01 * cost, 0.01), "buy": (0.25 * load, 0.03 * cost, 0.05)}
        stretch = 1 / (0.99 - sum(share * demand for share, demand, _ in routes.values()) / pods)
        values = {"cpu.replicas": pods, "cpu.busy": 0.01 * pods}
        for name, (share, demand, delay) in routes.items():
            work = rng.gamma(count := rng.poisson(60 * share), demand)
            values |= {
                f"{name}.rate": count / 60,
                f"{name}.latency": (work * stretch + rng.gamma(count, delay)) / count,
            }
            values["cpu.busy"] += work / 60
        yield Window(START + 60 * minute, values)


def canaries(marks):
    model = tier({"items": {"rate": 45, "demand": 0.005}, "buy": {"rate": 15, "demand": 0.005}})
    question = monitor_of(model).service.question(60)
    for (rate, pods, swing), factor in itertools.product(
        [(180, 9, 0.2), (100, 3, 0.1), (60, 3, 0), (45, 1, 0.1)], (1.2, 1)
    ):
        verdicts = Counter()
        for rng in map(np.random.default_rng, range(20)):
            stable = of_a_version(rng, rate, pods, 1, range(60), swing, cold=False)
            canary = of_a_version(rng, rate / 9, 1, factor, range(46, 60), swing, cold=True)
            verdicts[compare_versions(question, list(stable), list(canary)).verdict] += 1
        print(f"{rate}/s on {pods} pods, swinging {swing:.0%}; the canary costs {factor}: {dict(verdicts)}")


if __name__ == "__main__":
    run_parts({"regressions": regressions, "healthy": healthy, "canaries": canaries})
