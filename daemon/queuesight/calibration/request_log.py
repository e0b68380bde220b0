"""A request log as one first-come-first-served server saw it, with the queue at each arrival rebuilt from the times."""

from dataclasses import dataclass

import numpy as np

from queuesight.calibration.problem import Estimate, Problem, Unsuitable
from queuesight.common.arrays import Floats, Ints

ENOUGH = 5  # requests


@dataclass(frozen=True)
class Log:
    """By request, in order of arrival. Classes are the entries that appear."""

    entries: tuple[str, ...]
    scv: Floats  # by class
    speed: float  # of the server, in cores
    kind: Ints
    arrival: Floats
    departure: Floats
    ahead: Floats  # by request and class: those present on arrival, the one in service included
    serving: Ints  # the class of that one, or -1
    period: Ints  # the busy period; requests in different ones are independent

    @property
    def latency(self) -> Floats:
        return self.departure - self.arrival

    def clustered(self, information: Floats, scores: Floats) -> Floats:
        """The covariance of an estimate, given each request's pull on it. Requests of a busy period pull together."""
        pulls = np.array([np.bincount(self.period, column) for column in scores.T])
        inverse = np.linalg.pinv(information)
        return np.asarray(inverse @ (pulls @ pulls.T if pulls.shape[1] >= 30 else 4 * scores.T @ scores) @ inverse)

    def estimate(self, method: str, problem: Problem, times: Floats, covariance: Floats) -> Estimate:
        """From mean service times by class."""
        kept = [k for k, entry in enumerate(self.entries) if f"{entry}.demand" in problem.tracked]
        parameters = tuple(f"{self.entries[k]}.demand" for k in kept)
        return Estimate(method, parameters, times[kept] * self.speed, covariance[np.ix_(kept, kept)] * self.speed**2)


def read_log(problem: Problem) -> Log:
    if len(problem.requests) < ENOUGH:
        raise Unsuitable("it needs a log of single requests, with a time, an entry and a latency each")
    network = problem.network
    departure, names, latency, *_ = zip(*problem.requests, strict=True)
    entries = tuple(sorted(set(names), key=network.entries.index))
    speed = _check_one_server(problem, entries, float(np.mean(latency)))

    ended = np.array(departure) - min(departure)
    order = np.lexsort((ended, (ended - latency).round(7)))
    departures, arrivals = ended[order].round(7), (ended - latency)[order].round(7)
    kind = np.array([entries.index(name) for name in names])[order]
    ahead = np.zeros((len(kind), len(entries)))
    for k in range(len(entries)):
        came = np.cumsum(kind == k) - (kind == k)
        ahead[:, k] = np.maximum(came - np.searchsorted(np.sort(departures[kind == k]), arrivals, side="right"), 0)
    present = ahead.sum(axis=1).astype(np.int64)
    serving = np.where(present > 0, kind[np.maximum(np.arange(len(kind)) - present, 0)], -1)
    # Those that came before the first completion may have queued behind requests that the log lacks.
    whole = arrivals >= 0
    if len(set(kind[whole])) < len(entries) or whole.sum() < ENOUGH:
        whole[:] = True
    scv = network.shape.scv[[network.entries.index(entry) for entry in entries]]
    period = np.cumsum(present[whole] == 0)
    return Log(
        entries, scv, speed, kind[whole], arrivals[whole], departures[whole], ahead[whole], serving[whole], period
    )


def _check_one_server(problem: Problem, entries: tuple[str, ...], latency: float) -> float:
    """Returns its speed."""
    network, spans = problem.network, problem.network.spans
    values = problem.inputs[-1] if len(problem.windows) else problem.values
    logged = np.array([network.entries.index(entry) for entry in entries])
    hosts, tasks = set(network.hosts[logged].tolist()), set(network.shape.task[logged].tolist())
    if not any(f"{entry}.demand" in problem.tracked for entry in entries):
        raise Unsuitable("it estimates only the demands of the logged entries, and none is tracked")
    if len(hosts) > 1 or np.diff(network.shape.first_call)[logged].any():
        raise Unsuitable("it needs a single tier: all logged entries on one processor, and none that makes calls")
    p = hosts.pop()
    one_thread = len(tasks) == 1 and values[spans["threads"]][tasks.pop()] == 1
    if values[spans["replicas"]][p] > 1 or not (values[spans["cores"]][p] <= 1 or one_thread):
        raise Unsuitable("it needs a single server: one replica, with one core or one thread")
    if values[spans["quota"]][p] < min(values[spans["cores"]][p], 1):
        raise Unsuitable("it needs a server of constant speed, and so no quota below one core")
    if values[spans["delay"]][logged].max() > 0.05 * latency:
        raise Unsuitable("it takes all of a service time for demand, and so needs entries with no delay")
    return float(min(values[spans["cores"]][p], 1.0))
