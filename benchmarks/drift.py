"""The drift alert with its defaults, beside a simple rule: python -m benchmarks.drift [PART...]"""

import itertools
import re
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.common import QUEUESIGHT, check, data, load_case, read_rows, replay, run_parts
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.service import Service
from tests.support import habits
from tests.support.models import events, track

IN_TIME = 15  # windows, to name a regression of the shop
FAULT_FREE = 889  # rows at the front of each boutique file
DAY = 1440
# The most of the time that it may fire, and the fewest CPU faults that it must find.
RECORDINGS = {
    "nezha-boutique-cpu": (1, 11),
    "kpp-injected": (1, 8),
    "kpp": (1, 0),
    "kpp-single": (1, 0),
    "nezha-trainticket": (5, 0),
}


def simple_rule(windows):
    """By window: has CPU per request been three standard deviations above its first 20 windows, for three in a row?"""
    totals = (
        np.array([sum(v for a, v in window.values.items() if a.endswith(ends)) or np.nan for window in windows])
        for ends in ((".busy", ".utilization"), ".rate")
    )
    cost = np.log(np.divide(*totals))
    first = cost[np.isfinite(cost)][:20]
    high = cost > np.median(first) + 3 * max(1.4826 * np.median(np.abs(first - np.median(first))), 0.02)
    return np.convolve(high, np.ones(3))[: len(high)] == 3


def onsets(firing, windows):
    return [window.time for window, now, before in zip(windows, firing, [False, *firing], strict=False) if now > before]


def production(_):
    """The rule alone. The scorecard has our figures."""
    rule_false, rule_found, rule_firing = 0, 0, []
    for folder in sorted(data("production").iterdir()):
        windows, faults = load_case(folder)[1], read_rows(folder / "faults.csv")
        times = onsets(firing := simple_rule(windows), windows)
        rule_false += sum(not any(int(f["from"]) < t <= int(f["to"]) + 900 for f in faults) for t in times)
        rule_found += sum(any(0 < t - int(f["from"]) <= 1200 for t in times) for f in faults)
        rule_firing.append(firing[: 3 * DAY].mean())
    print(f"The rule fires {np.mean(rule_firing):.0%} of the time, {rule_false} times falsely; it finds {rule_found}.")


def recordings(marks):
    for name, (most, fewest) in RECORDINGS.items():
        output = check("recordings.py", QUEUESIGHT, data(f"recordings/{name}"))
        (firing, found, faults), (rule_firing, rule_found, _) = (
            re.search(
                rf"^{method} +\d.* on ([\d.]+)% .*(?:\n +cpu.*: of (?=\d+, found (\d+))(\d+))?", output, re.M
            ).groups()
            for method in ("queuesight", "naive 3 sd")
        )
        marks.add(f"{name}: firing (rule: {rule_firing}%)", f"{firing}%", f"{most}%", float(firing) <= most)
        if faults:
            marks.add(f"{name}: found (rule: {rule_found})", f"{found} of {faults}", str(fewest), int(found) >= fewest)


def boutique_service(name):
    """Without the configuration's `track`. For us and for the rule: when it fires, and when it begins to."""
    configured, windows = load_case("real/boutique", f"{name}.csv")
    monitor = Monitor(name, Service(model=configured.service.model), configured.window)
    reports = [monitor.step(window) for window in windows]
    ours = np.array([any(report.drift_ratios[subject] > 1 for subject in report.drift) for report in reports])
    return [(firing[:FAULT_FREE].mean(), onsets(firing, windows)) for firing in (ours, simple_rule(windows))]


def boutique(marks):
    faults = [row for row in read_rows("real/boutique/faults.csv") if row["kind"].startswith("cpu")]
    names = sorted(path.stem for path in data("real/boutique").glob("*.csv") if path.stem != "faults")
    with ProcessPoolExecutor() as pool:
        results = dict(zip(names, pool.map(boutique_service, names), strict=True))
    firing, rule_firing = (np.mean([result[i][0] for result in results.values()]) for i in (0, 1))
    found, rule_found = (
        sum(any(0 <= t - int(f["time"]) <= 420 for t in results[f["service"]][i][1]) for f in faults) for i in (0, 1)
    )
    marks.add(f"boutique: firing (rule: {rule_firing:.1%})", f"{firing:.1%}", "1%", firing <= 0.01)
    marks.add(f"boutique: found in 7 minutes (rule: {rule_found})", f"{found} of {len(faults)}", "10", found >= 10)


def regressions_in(case):
    """Each as its parameter, its first window, and the first after it."""
    rows = read_rows(f"traces/{case}/truth.csv")
    for address in rows[0].keys() - {"time"}:
        changes = [i + 1 for i, (a, b) in enumerate(itertools.pairwise(rows)) if a[address] != b[address]]
        yield from ((address, *pair) for pair in zip(changes[::2], changes[1::2], strict=True))


def shop(marks):
    for case in ("shop-regressions", "shop-healthy"):
        reports, regressions = replay(f"traces/{case}"), sorted(regressions_in(case), key=lambda found: found[1])
        for address, start, end in regressions:
            named = next((i + 1 for i, report in enumerate(reports[start:end]) if address in report.drift), None)
            cleared = next((i + 1 for i, report in enumerate(reports[end:]) if address not in report.drift), None)
            met = named and named <= IN_TIME and cleared
            marks.add(
                f"{case}: {address}", f"named in window {named}, cleared in {cleared}", f"named by {IN_TIME}", met
            )
        false = [
            e for i, e in events(reports, "drift") if not any(e.subject == a and s <= i < t for a, s, t in regressions)
        ]
        marks.add(f"{case}: false alarms", str(len(false)), "0", not false)
    daily = len(events(reports, "recalibration")) / ((reports[-1].time - reports[0].time) / 86_400)
    marks.add("shop-healthy: recalibrations a day", f"{daily:.1f}", "5", daily <= 5)


def weekly_cycle():
    """Weekends have half the load and three times the share of `pay`, and the memory begins on a Monday."""
    schedule = habits.cycle(9 * DAY)
    weekend = np.arange(len(schedule)) // DAY % 7 >= 5
    schedule[weekend, habits.NETWORK.spans["rate"]] *= [0.4, 0.4, 1.5]
    return schedule, range(0), None


def slow_leak():
    """From the fourth day, garbage collection takes 0.1 cores more each day."""
    schedule = habits.cycle(7 * DAY)
    habits.column(schedule, "cpu.background")[3 * DAY :] = 0.1 * np.arange(4 * DAY) / DAY
    return schedule, range(3 * DAY, 7 * DAY), "cpu.background"


def creep():
    """`find` costs 3% more each day, from the first."""
    schedule = habits.cycle(14 * DAY)
    habits.column(schedule, "find.demand")[:] *= 1.03 ** (np.arange(14 * DAY) / DAY)
    return schedule, range(14 * DAY), "find.demand"


def slower_dependency():
    """From the fourth day, `find` waits 6 ms longer each day, and uses no more CPU."""
    schedule = habits.cycle(9 * DAY)
    habits.column(schedule, "find.delay")[3 * DAY :] += 0.006 * np.arange(6 * DAY) / DAY
    return schedule, range(3 * DAY, 9 * DAY), "find.delay"


def rollback():
    """On the second day, a release makes `list` 40% dearer. After six hours it is rolled back."""
    schedule = habits.cycle(3 * DAY)
    habits.column(schedule, "list.demand")[DAY : DAY + 360] *= 1.4
    return schedule, range(DAY, DAY + 380), "list.demand"


def try_habit(habit):
    schedule, changed, cause = habit()
    reports = track(habits.GUESSED, habits.windows_of(schedule, elasticity=-0.15, burst=2), habits.WINDOW)
    raised = [(i, event.subject) for i, event in events(reports, "drift")]
    false = sum(bool(report.drift) for i, report in enumerate(reports) if i not in changed)
    told = ", ".join(f"{subject} after {(i - changed.start) / 60:.1f} h" for i, subject in raised[:4]) or "no alert"
    met = {subject for _, subject in raised} == ({cause} if cause else set()) and not false
    return habit.__name__, f"{told}; {false} windows firing otherwise", met


def other_habits(marks):
    with ProcessPoolExecutor() as pool:
        for name, outcome, met in pool.map(try_habit, (creep, weekly_cycle, slow_leak, slower_dependency, rollback)):
            marks.add(name.replace("_", " "), outcome, "alerts on the cause, and on nothing else", met)


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (production, recordings, boutique, shop, other_habits)})
