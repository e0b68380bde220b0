"""The Python interface. Each function does what the command of its name does."""

import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from queuesight.calibration import fitting
from queuesight.calibration.batch import gather
from queuesight.calibration.fitting import Calibration
from queuesight.capacity.what_if import Answer, answer, scenario
from queuesight.common.errors import InputError
from queuesight.config.loading import config_from, load_config
from queuesight.config.schema import Config
from queuesight.diagnosis.compare.comparison import Comparison, compare_windows, sides_in_turn
from queuesight.diagnosis.compare.verdict import TOLERANCE
from queuesight.diagnosis.explain.explanation import Explanation
from queuesight.diagnosis.explain.sides import explain_sides
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.report import Report
from queuesight.runtime.client import present_explanation
from queuesight.sources.files.frames import Frame, records_of
from queuesight.sources.files.lines import FileOptions
from queuesight.sources.files.recording import Recording, open_recording, recording_of

# A file; mappings that are like its rows; a mapping of columns; or a pandas frame.
Data = str | os.PathLike[str] | Iterable[Mapping[str, Any]] | Mapping[str, Iterable[Any]] | Frame


def load(source: str | os.PathLike[str] | Mapping[str, Any]) -> Config:
    """A configuration, from a file or from what such a file holds. It is only for passing to the other functions."""
    return config_from(source) if isinstance(source, Mapping) else load_config(Path(source))


def solve(
    config: Config, changes: Mapping[str, float | str] | None = None, *, load: float = 1.0, service: str | None = None
) -> Answer:
    """What the model says, with these values by address, and all load multiplied by `load`."""
    settings = config.services[config.pick(service)]
    assignments = [f"{address}={value}" for address, value in (changes or {}).items()]
    return answer(
        settings.network, scenario(settings.network, settings.network.values, assignments, load), settings.limits
    )


def replay(config: Config, data: Data, *, service: str | None = None) -> list[Report]:
    """What the daemon would have said of each window."""
    name = config.pick(service)
    monitor = Monitor(name, config.services[name], config.window_of(name))
    with _opened(config, name, data, "the data") as recording:
        return [report for window in recording.windows() if (report := monitor.step(window))]


def calibrate(config: Config, data: Data, *, method: str = "auto", service: str | None = None) -> Calibration:
    """One estimate of the parameters from all the data. Unless its `misfit` is None, don't believe it."""
    fitting.check_method(method)
    name = config.pick(service)
    settings, schema = config.services[name], config.schema_of(name)
    with _opened(config, name, data, "the data") as recording:
        problem, faulty = gather(
            schema.network, settings.parameters_for, recording.windows(), recording.requests(), schema.window
        )
    return fitting.fit(problem, method, schema, faulty)


def compare(
    config: Config, before: Data, after: Data, *, tolerance: float = TOLERANCE, service: str | None = None
) -> Comparison:
    """Whether requests cost more in `after` than in `before`, by over `tolerance`, allowing for load and mix."""
    name = config.pick(service)
    question = config.services[name].question(config.window_of(name), tolerance)
    with _opened(config, name, before, "`before`") as old, _opened(config, name, after, "`after`") as new:
        return compare_windows(question, old.windows(), new.windows())


def explain(
    config: Config,
    before: Data | None = None,
    after: Data | None = None,
    *,
    tolerance: float = TOLERANCE,
    service: str | None = None,
    url: str | None = None,
) -> Explanation:
    """Why latency differs between two sides. With none, the running daemon sets its present against its baseline."""
    if before is None and after is None:
        return present_explanation(config, service, url)
    if before is None or after is None or url:
        raise InputError(
            "give both `before` and `after`; or neither, to ask the running daemon, and then `url` applies"
        )
    name = config.pick(service)
    question = config.services[name].question(config.window_of(name), tolerance)
    with _opened(config, name, before, "`before`") as old, _opened(config, name, after, "`after`") as new:
        return explain_sides(question, sides_in_turn(question, old.windows(), new.windows()))


def _opened(config: Config, service: str, data: Data, name: str) -> AbstractContextManager[Recording]:
    def warn(message: str) -> None:
        warnings.warn(message, stacklevel=2)

    schema = config.schema_of(service)
    if isinstance(data, str | os.PathLike):
        return open_recording(Path(data), schema, FileOptions(), warn)
    return recording_of(records_of(data), name, schema, warn)
