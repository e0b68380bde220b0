"""`replicas_needed` and `advise` in a closed loop, beside a CPU autoscaler: python -m benchmarks.arena [PART...]"""

import os
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

from benchmarks.common import QUEUESIGHT, check, from_checks, run_parts

arena = from_checks("arena")
SEED = int(os.environ.get("SEED", 11))
UNTUNED = 0.8, 0.5


def following(marks):
    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(partial(check, "arena.py", QUEUESIGHT, str(SEED)), arena.SCENES))
    product = 1.0
    for line, verdict in (output.splitlines() for output in outputs):
        kept, cost = re.search(r"kept in (\d) .* with ([\d.]+) times", verdict).groups()
        name, figures = line.split(maxsplit=1)
        marks.add(name, f"{figures}: {cost} times", "kept, at 1.15 times", kept == "1" and float(cost) <= 1.15)
        product *= float(cost)
    mean = product ** (1 / len(outputs))
    marks.add("all", f"{mean:.2f} times the tuned peer's replicas", "1", mean <= 1)


def advice(marks):
    print(output := check("advice.py", QUEUESIGHT, str(SEED)))
    kept, of, cost = re.search(r"kept in (\d) of (\d) .* at most ([\d.]+) times", output).groups()
    marks.add("advice", f"kept in {kept} of {of}, at {cost} times", "all, at 1.15", kept == of and float(cost) <= 1.15)


def _untuned(name):
    scene = arena.Scene(name, SEED)
    return [scene.play(lambda window, target=target: window["web.busy"] / target) for target in UNTUNED]


def untuned(_):
    with ProcessPoolExecutor(2) as pool:
        for name, runs in zip(arena.SCENES, pool.map(_untuned, arena.SCENES), strict=True):
            each = zip(UNTUNED, runs, strict=True)
            print(f"{name:9}", "; ".join(f"at {t:.0%}, {bad:.1%} with {size:.1f}" for t, (bad, size) in each))


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (following, advice, untuned)})
