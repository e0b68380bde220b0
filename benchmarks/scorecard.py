"""Every check of the core, for release 0.2.0 and for the present code: python -m benchmarks.scorecard [PART...]

The release's answers can't change, so they are kept in `.tools`. Costs are always measured in the same run.
"""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks import earlier
from benchmarks.common import data, read_rows, replay
from benchmarks.drift import RECORDINGS
from tests.support.servers import QUEUESIGHT, ROOT

RELEASE = "0.2.0"
FEW = 2  # windows, whose replay is little but the start
COSTS = {"systems/shop-lively": 0.2, "systems/mesh-lively": 0.2, "traces/shop-healthy": 2.0}  # over the release's
TURNS = 2  # the best counts, since a shared machine's speed varies by a quarter
SLOWEST = 0.05  # seconds for a window of any model in `stalls`


def run_check(script, *arguments):
    environment = os.environ | {"PATH": f"{ROOT / '.tools/bin'}{os.pathsep}{os.environ['PATH']}"}
    command = [sys.executable, "-B", data("../checks") / script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if not done.stdout:
        sys.exit(f"{script} failed: {done.stderr}")
    return done


def last_line(script, *arguments):
    done = run_check(script, *arguments)
    return done.stdout.splitlines()[-1], not done.returncode


def folders(pattern):
    return sorted(path for path in data(".").glob(pattern) if path.is_dir())


def alarms(command):
    figure, held = last_line("production.py", "alarms", command, *folders("production/*"))
    false, named = map(int, re.search(r"(\d+) false.*; (\d+) of", figure).groups())
    return figure, held and false <= 6 and named >= 37


def recording(name, command):
    output = run_check("recordings.py", command, data(f"recordings/{name}")).stdout
    pattern = r"^queuesight +\d.* on ([\d.]+)% .*(?:\n +cpu.*: of (\d+), found (\d+))?"
    firing, faults, found = re.search(pattern, output, re.M).groups()
    most, fewest = RECORDINGS[name]
    figure = f"fires {firing}% of the healthy time" + (f"; finds {found} of {faults}" if faults else "")
    return figure, float(firing) <= most and int(found or 0) >= fewest


def replay_of(folder, windows=None):
    return ["replay", folder / "config.yaml", windows or next(folder.glob("windows.csv*")), "--format", "jsonl"]


def coverage(command):
    shares = {}
    for folder in folders("traces/demand-*") + folders("traces/think-*"):
        lines = subprocess.run([command, *replay_of(folder)], capture_output=True, check=True).stdout.splitlines()
        found = (next(iter(json.loads(line)["parameters"].values())) for line in lines)
        truth = (float(list(row.values())[1]) for row in read_rows(folder / "truth.csv"))
        shares[folder.name] = statistics.mean(p["low"] <= x <= p["high"] for p, x in zip(found, truth, strict=True))
    return ", ".join(f"{name} {share:.0%}" for name, share in shares.items()), min(shares.values()) >= 0.9


CHECKS = {
    "incidents": lambda command: last_line("incidents.py", command, *folders("incidents/*")),
    "causes": lambda command: last_line(
        "causes.py", command, data("recordings/nezha-boutique"), data("recordings/petshop")
    ),
    "systems": lambda command: last_line("systems.py", command, *folders("systems/*")),
    "canary": lambda command: last_line("cluster.py", command, data("clusters/canary-waits")),
    "changes": lambda command: last_line("changes.py", command, *folders("changes/*")),
    "alarms": alarms,
    "capacity": lambda command: last_line("production.py", "capacity", command, *folders("production/*")),
    "percentiles": lambda command: last_line("production.py", "percentiles", command, *folders("production/*")),
    "coverage": coverage,
} | {name: partial(recording, name) for name in RECORDINGS}


def of_release(name):
    kept = earlier.home(RELEASE) / f"{name}.txt"
    if not kept.exists():
        kept.write_text(CHECKS[name](earlier.command(RELEASE))[0])
    return kept.read_text()


def cpu_of(*command):
    """Returns its seconds, and its lines of output."""
    with tempfile.TemporaryFile() as output:
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL).pid, 0)
        assert status == 0, command
        output.seek(0)
        return usage.ru_utime + usage.ru_stime, sum(1 for _ in output)


def cost_of_a_window(command, folder):
    """The CPU of a replay, less that of its start."""
    with tempfile.TemporaryDirectory() as scratch:
        text = subprocess.run(["zcat", "-f", replay_of(folder)[2]], capture_output=True, check=True).stdout
        (few := Path(scratch, "few.csv")).write_bytes(b"".join(text.splitlines(True)[: 1 + FEW]))
        start = min(cpu_of(command, *replay_of(folder, few))[0] for _ in range(3))
    seconds, windows = cpu_of(command, *replay_of(folder))
    return (seconds - start) / (windows - FEW)


def costs():
    for case, most in COSTS.items():
        commands = earlier.command(RELEASE), QUEUESIGHT
        turns = [[cost_of_a_window(command, data(case)) for command in commands] for _ in range(TURNS)]
        then, now = map(min, zip(*turns, strict=True))
        figure = f"{now * 1e3:.2f} ms, which is {now / then:.2f} of that; the mark is {most}"
        yield f"cost of {case}", f"{then * 1e3:.2f} ms", figure, now / then <= most


def cost_in_process(folder):
    started, count = time.process_time(), len(replay(folder))
    return (time.process_time() - started) / count


def stalls():
    for folder in folders("stalls/*"):
        replay(folder)  # so that all is compiled; these cases are too short to tell a window from the start
        now = min(cost_in_process(folder) for _ in range(TURNS))
        yield f"cost of stalls/{folder.name}", "fails or stalls", f"{now * 1e3:.1f} ms", now <= SLOWEST


def rows(parts):
    with ThreadPoolExecutor(2) as pool:
        yield from pool.map(lambda n: (n, of_release(n), *CHECKS[n](QUEUESIGHT)), [n for n in parts if n in CHECKS])
    for timed in (costs, stalls):  # alone on the machine
        yield from timed() if timed.__name__ in parts else ()


if __name__ == "__main__":
    missed = False
    for name, then, now, held in rows(sys.argv[1:] or [*CHECKS, "costs", "stalls"]):
        print(f"{name}: {'met' if held else 'MISSED'}\n  {RELEASE}: {then}\n  now:   {now}", flush=True)
        missed |= not held
    sys.exit(missed)
