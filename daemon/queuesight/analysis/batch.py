"""Make a calibration problem of a whole recording."""

from collections import deque
from collections.abc import Callable, Iterable

from queuesight.analysis.means import choose_bases, implied_means
from queuesight.analysis.screening import LastReadings, screen
from queuesight.calibration.problem import Problem
from queuesight.common.errors import InputError
from queuesight.common.window import Request, Window
from queuesight.model.guesses import first_guesses
from queuesight.model.network import SIZES, Network
from queuesight.model.readings import read

MAX_WINDOWS = 20_000  # the latest
MAX_REQUESTS = 1_000_000


def gather(
    network: Network,
    parameters_for: Callable[[frozenset[str]], tuple[str, ...]],
    windows: Iterable[Window],
    requests: Iterable[Request],
    seconds: float,
) -> tuple[Problem, list[float]]:
    """Also returns the times of windows that had an impossible reading."""
    sizes: dict[str, float] = {}
    kept: deque[Window] = deque(maxlen=MAX_WINDOWS)
    faulty, signals = [], set[str]()
    for window in windows:
        # Rows may be separate experiments, so none is a spike beside the last; only sizes carry over.
        screened = screen(network, window.values, LastReadings(sizes), seconds)
        sizes = {a: v for a, v in screened.last.accepted.items() if a in network.addresses(*SIZES)}
        bases = choose_bases(network, screened.signals, {}, window.values)
        implied = implied_means(
            network, screened.signals, bases, read(network, screened.signals, network.values).values
        )
        faulty += [window.time] * any(cause != "nan" for cause in screened.rejected.values())
        kept.append(Window(window.time, sizes | screened.signals | implied))
        signals |= screened.signals.keys()
    loads = signals.intersection(network.addresses("rate", "users"))
    tracked = parameters_for(frozenset(signals))
    if not tracked:
        raise InputError("nothing can be fitted: no column is a latency, CPU, busy threads or a throughput")
    values = network.values.copy()
    values[network.places(tracked)] = first_guesses(network, tracked)
    complete = [window for window in kept if loads <= window.values.keys()]
    return Problem(network, tracked, values, complete, seconds, list(deque(requests, MAX_REQUESTS))), faulty
