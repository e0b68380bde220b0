"""Screen a whole recording, and make a calibration problem of it."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace

from queuesight.calibration.problem import Problem
from queuesight.common.errors import InputError
from queuesight.common.window import Request, Window
from queuesight.estimation.means import choose_bases, implied_means
from queuesight.model.network import LOADS, SIZES, Network
from queuesight.model.readings import read
from queuesight.quality.screening import LastReadings, screen

MAX_WINDOWS = 20_000  # the latest
MAX_REQUESTS = 1_000_000


def screened(network: Network, windows: Iterable[Window], seconds: float) -> tuple[list[Window], list[float]]:
    """The windows that have all of the load, less their bad readings; and the times of those that had any."""
    sizes: dict[str, float] = {}
    kept: deque[Window] = deque(maxlen=MAX_WINDOWS)
    faulty = []
    for window in windows:
        # Rows may be separate experiments, so none is a spike beside the last; only sizes carry over.
        found = screen(network, window.values, LastReadings(sizes), seconds)
        sizes = {a: v for a, v in found.last.accepted.items() if a in network.addresses(*SIZES)}
        bases = choose_bases(network, found.signals, {}, window.values)
        implied = implied_means(network, found.signals, bases, read(network, found.signals, network.values).values.copy)
        faulty += [window.time] * any(cause != "nan" for cause in found.rejected.values())
        kept.append(Window(window.time, sizes | found.signals | implied))
    loads = {address for window in kept for address in window.values}.intersection(network.addresses(*LOADS))
    return [window for window in kept if loads <= window.values.keys()], faulty


def _as_served(window: Window) -> Window:
    """Where a log tells how much work its failures did, they are worth that many good requests."""
    values = dict(window.values)
    for entry, unserved in window.unserved.items():
        for address in values.keys() & {f"{entry}.rate", f"{entry}.throughput"}:
            values[address] = max(values[address] - unserved, 0.0)
        values[f"{entry}.errors"] = 0.0
    return Window(window.time, values)


def gather(
    network: Network,
    parameters_for: Callable[[frozenset[str]], tuple[str, ...]],
    windows: Iterable[Window],
    requests: Iterable[Request],
    seconds: float,
) -> tuple[Problem, list[float]]:
    """Also returns the times of windows that had an impossible reading."""
    complete, faulty = screened(network, map(_as_served, windows), seconds)
    tracked = parameters_for(frozenset(address for window in complete for address in window.values))
    if not tracked:
        raise InputError("nothing can be fitted: no column is a latency, CPU, busy threads or a throughput")
    problem = Problem.from_guesses(network, tracked, complete, seconds)
    return replace(problem, requests=list(deque(requests, MAX_REQUESTS))), faulty
