"""The part `record` takes nine minutes and two idle cores, and leaves its windows in `runs/ramps` for `score`."""

import json
import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import run_parts
from benchmarks.ramps.ramp import FLOOD, SECONDS, ramp
from benchmarks.ramps.servers import CORE, SERVERS
from queuesight.common.window import Window
from tests.support.models import ONE_QUEUE, track
from tests.support.servers import ROOT

FOLDER = ROOT / "runs/ramps"
TIMES_UNLOADED = 8  # the objective on p95


def record(_):
    FOLDER.mkdir(parents=True, exist_ok=True)
    os.sched_setaffinity(0, os.sched_getaffinity(0) - {CORE})
    for start in SERVERS:
        with tempfile.TemporaryDirectory() as folder, start(Path(folder)) as server:
            for weight, request in server.requests.items():
                lines = (json.dumps(window) + "\n" for window in ramp(server, request))
                (FOLDER / f"{start.__name__}-{weight}.jsonl").write_text("".join(lines))


def limit_under(objective, rates, tails):
    """The load that best parts the windows that met the objective from those that didn't."""
    wrong = [np.sum((tails > objective) != (rates >= rate)) for rate in rates]
    return float(np.median(rates[wrong == np.min(wrong)]))


def straight_line(rates, busy):
    """By window: the load at which a line through the CPU so far reaches one core."""
    lines = [np.polyfit(rates[: max(i + 1, 3)], busy[: max(i + 1, 3)], 1) for i in range(len(rates))]
    return np.array([(1 - at_rest) / slope for slope, at_rest in lines])


def cases():
    """Each is a name, the objectives, the true limit, and the windows up to that.

    With no objective, the limit is what it serves while its CPU is full.
    """
    for path in sorted(FOLDER.glob("*.jsonl")):
        rows = [json.loads(line) for line in path.read_text().splitlines()]
        rates, tails, busy = (np.array([row[a] for row in rows]) for a in ("api.rate", "api.p95", "cpu.busy"))
        full = (busy >= 0.98) | (np.arange(len(rows)) >= len(rows) - FLOOD)
        objective = TIMES_UNLOADED * float(np.median(tails[:10]))
        for name, objectives, limit in (
            (path.stem, {}, float(np.median(rates[full]))),
            (f"{path.stem}, p95", {"api.p95": objective}, limit_under(objective, rates, tails)),
        ):
            yield name, objectives, limit, rows[: int(np.argmax(full | (rates >= 0.97 * limit)))]


def score(marks):
    held, given = [], []
    for name, objectives, limit, rows in cases():
        windows = [Window(row["time"], {a: v for a, v in row.items() if a != "time"}) for row in rows]
        reports = track(ONE_QUEUE, windows, SECONDS, objectives=objectives)
        rates, busy = (np.array([row[address] for row in rows]) for address in ("api.rate", "cpu.busy"))
        rooms = np.array([(r.headroom_low, r.headroom, r.headroom_high) for r in reports], float)
        low, found, high = (rooms * rates[:, None] / limit).T
        shown, late = np.isfinite(low), rates > limit / 3
        held.append(((low <= 1) & (high >= 1))[shown])
        given.append(shown[late])
        ours, line = (np.nanmedian(np.abs(x[late] - 1)) for x in (found, straight_line(rates, busy) / limit))
        print(
            f"{name:24} {limit:6,.0f}/s: held in {held[-1].sum()} of {shown.sum()}, given in {given[-1].mean():.0%}; "
            f"from {np.nanmedian(low[late]):.2f} to {np.nanmedian(high[late]):.2f} of it; "
            f"error {ours:.0%}, and the line's {line:.0%}"
        )
    held, given = np.concatenate(held).mean(), np.concatenate(given).mean()
    marks.add("the interval holds the true limit", f"{held:.0%}", "90%", held >= 0.9)
    marks.add("it is given, past a third of that limit", f"{given:.0%}", "most", given > 0.5)


if __name__ == "__main__":
    run_parts({"record": record, "score": score})
