"""The data folder, replays of it, and a scoreboard of marks."""

import csv
import importlib
import os
import subprocess
import sys
from pathlib import Path

from queuesight.cli.output import print_table
from queuesight.config.loading import load_config
from queuesight.monitor.monitor import Monitor
from queuesight.sources.files.lines import FileOptions
from queuesight.sources.files.recording import open_recording

DATA = Path(os.environ.get("QUEUESIGHT_DATA", Path(__file__).parents[2] / "shared" / "data"))
QUEUESIGHT = object()


def data(path):
    if not (DATA / path).exists():
        sys.exit(f"{DATA / path} is missing; set QUEUESIGHT_DATA to the folder of benchmark data")
    return DATA / path


def read_rows(path):
    with data(path).open() as file:
        return list(csv.DictReader(file))


def load_case(folder, file="windows.csv"):
    """A fresh monitor for the case, and its windows."""
    config = load_config(data(folder) / "config.yaml")
    name = config.pick(None)
    with open_recording(data(folder) / file, config.schema_of(name), FileOptions(), print) as recording:
        return Monitor(name, config.services[name], config.window_of(name)), list(recording.windows())


def replay(folder, file="windows.csv"):
    monitor, windows = load_case(folder, file)
    return [monitor.step(window) for window in windows]


class Marks:
    def __init__(self):
        self.rows = []

    def add(self, what, measured, mark, met):
        self.rows.append([what, measured, mark, "met" if met else "MISSED"])

    def finish(self):
        """Print them, and fail if any was missed."""
        print_table(["", "measured", "mark", ""], self.rows, text_columns=4)
        sys.exit(any(row[-1] == "MISSED" for row in self.rows))


def check(script, *arguments):
    """The output of one of the scoring scripts that come with the data. `QUEUESIGHT` stands for the command."""
    arguments = [Path(sys.executable).with_name("queuesight") if a is QUEUESIGHT else a for a in arguments]
    done = subprocess.run([sys.executable, data("../checks") / script, *arguments], capture_output=True, text=True)
    if not done.stdout or done.stderr:
        sys.exit(f"{script} failed: {done.stderr}")
    return done.stdout


def from_checks(module):
    """A simulator that comes with those scripts."""
    sys.dont_write_bytecode = True
    sys.path.append(str(data("../checks")))
    return importlib.import_module(module)


def run_parts(parts):
    """Those named on the command line, or all."""
    marks = Marks()
    for name in sys.argv[1:] or parts:
        parts[name](marks)
    marks.finish()
