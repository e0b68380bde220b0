"""The public Python surface."""

import doctest
import subprocess
import sys

import numpy as np
import pandas
import pytest

import queuesight
from tests.support.models import ONE_QUEUE, queue_window
from tests.support.servers import ROOT

CONFIG = {"version": 1, "services": {"shop": {"model": ONE_QUEUE}}}


def test_the_examples_of_the_manual_run():
    result = doctest.testfile(str(ROOT / "docs/python.md"), module_relative=False)
    assert (result.failed, result.attempted > 10) == (0, True)


def test_the_surface_is_what_was_promised_and_needs_no_pandas():
    functions = ["calibrate", "compare", "explain", "load", "replay", "solve"]
    assert dir(queuesight) == ["InputError", "__version__", *functions]
    script = "import sys; from queuesight import *; assert callable(compare) and 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_shape_of_data_gives_the_same_reports():
    rows = [queue_window(i) for i in range(6)]
    del rows[3]["cpu.busy"]
    frame = pandas.DataFrame(rows)
    dated = frame.set_index(pandas.to_datetime(frame.pop("time"), unit="s", utc=True).dt.tz_convert("Asia/Tokyo"))
    frame = pandas.DataFrame(rows)
    shapes = [iter(rows), frame, frame.convert_dtypes(), dated, {name: np.array(frame[name]) for name in frame}]
    config = queuesight.load(CONFIG)
    assert all(queuesight.replay(config, shape) == queuesight.replay(config, rows) for shape in shapes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: queuesight.load(CONFIG | {"windw": 1}), "the configuration: windw: unknown key"),
        (lambda config: queuesight.solve(config, {"api.demnd": 1}), "did you mean 'api.demand'"),
        (lambda config: queuesight.replay(config, [{"api.rate": 1}]), "row 1: there is no `time`"),
        (lambda config: queuesight.replay(config, pandas.DataFrame({"api.rate": [1]})), "an index of times"),
        (lambda config: queuesight.replay(config, {"time": [1, 2], "api.rate": [1]}), "differ in length"),
        (lambda config: queuesight.compare(config, [], []), "`before` has no row"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(queuesight.InputError, match=message):
        call(queuesight.load(CONFIG))
