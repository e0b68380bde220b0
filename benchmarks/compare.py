"""`compare` with its defaults, on hours of the production cases: python -m benchmarks.compare [PART...]"""

import itertools
import random
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import data, load_case, read_rows, run_parts
from queuesight.diagnosis.compare.comparison import compare_windows
from tests.support.canaries import Stable, judged_canary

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


def canaries(marks):
    stables = [
        (180, 9, 0.2),
        (100, 3, 0.1),
        (100, 3, 0.3),
        (60, 3, 0),
        (45, 1, 0.1),
        (100, 3, 0.3, -0.15),
        (60, 3, 0, -0.15),
    ]
    for stable, factor in itertools.product(itertools.starmap(Stable, stables), (1.2, 1)):
        verdicts = Counter(judged_canary(stable, factor, seed).verdict for seed in range(20))
        print(f"{stable}; the canary costs {factor}: {dict(verdicts)}")


if __name__ == "__main__":
    run_parts({"regressions": regressions, "healthy": healthy, "canaries": canaries})
