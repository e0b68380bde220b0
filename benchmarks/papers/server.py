"""Every method on the real server's recording, whose own Bayesian estimate is 23, 22 and 119 ms."""

import json

import numpy as np

from benchmarks.common import data, read_rows, replay
from queuesight.cli.output import print_table
from tests.support.servers import cli

REFERENCE = (0.023, 0.022, 0.119)
CPU_PER_REQUEST = 0.0579


def run(marks, parallel):
    calibrated(marks)
    tracked(marks)


def calibrated(marks):
    for file in ("windows.csv", "requests.csv"):
        folder = data("real/server")
        result = json.loads(
            cli("calibrate", folder / "config.yaml", folder / file, "--compare", "--format", "json").stdout
        )
        rows = [
            [
                name,
                fit.get("unsuitable")
                or ", ".join(f"{p['value'] * 1e3:.1f}" for p in fit["parameters"].values()) + " ms",
            ]
            for name, fit in ({f"auto: {result['method']}": result} | result["methods"]).items()
        ]
        print_table([file, "a, b, c"], rows, text_columns=2)
        if file == "windows.csv":
            worst = max(
                abs(p["value"] / known - 1) for p, known in zip(result["parameters"].values(), REFERENCE, strict=True)
            )
            marks.add("real server: auto from windows, worst class", f"{worst:.1%}", "20%", worst <= 0.2)


def tracked(marks):
    last = replay("real/server")[-1]
    a, b, c = demands = [last.parameters[f"{name}.demand"].value for name in "abc"]
    marks.add("real server: tracked, c over the others", f"{c / max(a, b):.1f}", "3 or more", c >= 3 * max(a, b))
    rows = read_rows("real/server/windows.csv")
    rates = [sum(float(row[f"{name}.rate"]) for row in rows) for name in "abc"]
    error = np.average(demands, weights=rates) / CPU_PER_REQUEST - 1
    marks.add("real server: tracked, CPU per request", f"{error:+.1%}", "10%", abs(error) <= 0.1)
