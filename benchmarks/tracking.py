"""The default tracker and the forecasts on the recorded cases."""

import numpy as np

from benchmarks.common import Marks, read_rows, replay
from queuesight.capacity import forecast


def single_parameter(marks):
    for case, mark in {"think-steps": 0.03, "think-random": 0.025, "demand-steps": 0.05, "demand-random": 0.05}.items():
        found = [next(iter(report.parameters.values())) for report in replay(f"traces/{case}")]
        truth = [float(list(row.values())[1]) for row in read_rows(f"traces/{case}/truth.csv")]
        error = np.mean([abs(p.value / true - 1) for p, true in zip(found, truth, strict=True)])
        covered = np.mean([p.low <= true <= p.high for p, true in zip(found, truth, strict=True)])
        marks.add(f"{case}: mean error", f"{error:.2%}", f"{mark:.1%}", error <= mark)
        marks.add(f"{case}: truth in the interval", f"{covered:.1%}", "88% to 99%", 0.88 <= covered <= 0.99)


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
    for part in (single_parameter, nasa):
        part(marks)
    marks.finish()
