"""Every method on the real server's recording, whose own Bayesian estimate is 23, 22 and 119 ms."""

import json

from benchmarks.common import data
from queuesight.cli.output import print_table
from tests.support.servers import cli

REFERENCE = (0.023, 0.022, 0.119)


def run(marks, parallel):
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
