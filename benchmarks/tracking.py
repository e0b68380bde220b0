"""The default tracker, drift alerts and forecasts on the recorded cases."""

import itertools

import numpy as np

from benchmarks.common import Marks, data, read_rows, replay
from queuesight.analysis import forecast
from tests.support.models import events

IN_TIME = 15  # windows, to name a regression
FAULT_FREE = 889  # rows at the front of each boutique file


def single_parameter(marks):
    for case, mark in {"think-steps": 0.03, "think-random": 0.025, "demand-steps": 0.05, "demand-random": 0.05}.items():
        found = [next(iter(report.parameters.values())) for report in replay(f"traces/{case}")]
        truth = [float(list(row.values())[1]) for row in read_rows(f"traces/{case}/truth.csv")]
        error = np.mean([abs(p.value / true - 1) for p, true in zip(found, truth, strict=True)])
        covered = np.mean([p.low <= true <= p.high for p, true in zip(found, truth, strict=True)])
        marks.add(f"{case}: mean error", f"{error:.2%}", f"{mark:.1%}", error <= mark)
        marks.add(f"{case}: truth in the interval", f"{covered:.1%}", "88% to 99%", 0.88 <= covered <= 0.99)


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


def boutique(marks):
    faults, caught, false = (
        [row for row in read_rows("real/boutique/faults.csv") if row["kind"].startswith("cpu")],
        0,
        0,
    )
    for path in sorted(data("real/boutique").glob("*.csv")):
        if path.stem != "faults":
            alarms = events(replay("real/boutique", path.name), "drift")
            false += sum(i < FAULT_FREE for i, _ in alarms)
            times = [int(fault["time"]) for fault in faults if fault["service"] == path.stem]
            # Only a new alert of a rise counts, and not one that is still on from before.
            caught += sum(any(0 <= e.time - time <= 420 and e.after > e.before for _, e in alarms) for time in times)
    marks.add("boutique: CPU faults within 7 minutes", f"{caught} of {len(faults)}", "9", caught >= 9)
    marks.add("boutique: false alarms in 133 service-hours", str(false), "3", false <= 3)


def nasa(marks):
    minutes = np.array([float(row["requests"]) for row in read_rows("nasa-load.csv")])
    loads = minutes[: len(minutes) // 5 * 5].reshape(-1, 5).sum(axis=1)
    state, predicted = forecast.start(("rate",), loads[:1], 300), [loads[0]]
    for i in range(1, len(loads)):
        state = forecast.observe(state, loads[i : i + 1], 300 * (i + 1), 300)
        predicted.append(forecast.predict(state, 900, 300)[0])
    ours, last = (
        np.abs(np.array(guess[285:-3]) - loads[288:]).sum() / loads[288:].sum() for guess in (predicted, loads)
    )
    marks.add(f"NASA load, 15 minutes ahead (last value: {last:.1%})", f"{ours:.1%}", "19%; aim 17%", ours <= 0.19)


if __name__ == "__main__":
    marks = Marks()
    for part in (single_parameter, shop, boutique, nasa):
        part(marks)
    marks.finish()
