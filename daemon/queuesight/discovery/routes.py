"""Group a service's routes into a few entries, by what they cost and how long they last.

The gray-box paper takes each kind of request as a class, and leaves grouping to future work. Here routes are points,
the logarithms of their CPU time and latency, and Ward's method merges the two groups that lose least by it.
"""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from queuesight.common.arrays import Floats
from queuesight.quality.plausibility import ENOUGH, usual_latency
from queuesight.sources.prometheus.promql import escaped

MOST_ROUTES = 200  # the rest, which are the rarest, are counted in `other`
MINOR = 0.05  # of the CPU: a rare route with more keeps an entry of its own
LASTING, FAR_LONGER = 5.0, 20.0  # a stream takes this many seconds, and this many times what a usual request does
_PROBE = re.compile(
    r"(.*[/_. :-])?(metrics|prometheus|(health|read(y|iness)|live(ness)?|alive|startup)(z|[_-]?check)?|healthy|ping)"
    r"(/(live|ready|liveness|readiness|check|\*\*))?/?|/actuator(/.*)?|/q/health.*|/up|kube-probe",
    re.IGNORECASE,
)
_STREAM = re.compile(r"stream|events|watch|poll|socket|subscribe|\b(sse|ws)\b", re.IGNORECASE)
_ID = r"[0-9]+|[0-9a-fA-F-]{16,}"


class Route(NamedTuple):
    name: str
    pattern: str  # matches its values of the route label
    rate: float
    latency: float
    demand: float = 0.0


class Group(NamedTuple):
    routes: tuple[Route, ...]  # busiest first
    stream: bool = False  # its latency says how long clients stay, and nothing of the service

    @property
    def rate(self) -> float:
        return sum(route.rate for route in self.routes)

    @property
    def latency(self) -> float:
        return sum(route.rate * route.latency for route in self.routes) / (self.rate or 1.0)

    @property
    def demand(self) -> float:
        return sum(route.rate * route.demand for route in self.routes) / (self.rate or 1.0)


def template(value: str) -> tuple[str, str]:
    """The name and the pattern of a route. Where the label holds raw paths, /items/7 and /items/8 are one."""
    parts = [None if re.fullmatch(_ID, part) and value.startswith("/") else part for part in value.split("/")]
    pattern = "/".join(f"({_ID})" if part is None else escaped(part) for part in parts)
    return "/".join("id" if part is None else part for part in parts), pattern


def routes_of(rates: Mapping[str, float], time_spent: Mapping[str, float]) -> list[Route]:
    """Busiest first, from totals by value of the route label."""
    totals: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(2))
    for value, rate in rates.items():
        totals[template(value)] += (rate, time_spent.get(value, 0.0))
    routes = [Route(*key, float(rate), float(spent / (rate or 1.0))) for key, (rate, spent) in totals.items()]
    return sorted(routes, key=lambda route: (-route.rate, route.name))


def probes_among(routes: Sequence[Route], replicas: int) -> list[Route]:
    """A route with such a name is real traffic if nothing else is, or if no prober would ask for so much of it."""
    spent = sum(route.rate * route.latency for route in routes)
    named = [route for route in routes if _PROBE.fullmatch(route.name)]
    probes = [route for route in named if route.rate < 3 * replicas or route.rate * route.latency < 0.3 * spent]
    return probes if len(probes) < len(routes) else []


def streams_among(routes: Sequence[Route]) -> list[Route]:
    """Event streams, long polls and WebSockets. They may well be most of the requests."""
    busy = sorted((route for route in routes if route.rate > 0), key=lambda route: route.latency)
    short = [route for route in busy if route.latency < LASTING and not _STREAM.search(route.name)]
    if not short:
        return []
    usual = usual_latency(np.array([route.rate for route in short]), np.array([route.latency for route in short]))
    lasting = (route for route in busy if route.latency >= (1.0 if _STREAM.search(route.name) else LASTING))
    return [route for route in lasting if route.latency >= FAR_LONGER * usual]


def with_demands(routes: Sequence[Route], busy: float | None, rates: Floats, history: Floats) -> list[Route]:
    """CPU shared out in proportion to latency, and then corrected by as much as the past's changes of mix allow.

    `history` is busy cores by time, and `rates` are by time and route.
    """
    streams = streams_among(routes)
    quickest = min((route.latency for route in routes if route.latency > 0), default=0.01)
    spans = np.array([quickest if route in streams else route.latency or quickest for route in routes])
    in_flight = float(np.array([route.rate for route in routes]) @ spans)
    guesses = spans * (min(busy / in_flight, 1.0) if busy and in_flight else 0.5)
    if len(history) >= 12 and history.mean() > 0 and len(routes) > 1:
        guesses = _regressed(guesses, np.array([route.latency or quickest for route in routes]), rates, history)
    return [route._replace(demand=float(guess)) for route, guess in zip(routes, guesses, strict=True)]


def _regressed(guesses: Floats, latencies: Floats, rates: Floats, busy: Floats) -> Floats:
    """Least squares of busy = rates · demands + background, with each demand within about its own size of its guess."""
    design = np.column_stack([rates * guesses, np.full(len(busy), 0.2 * busy.mean())])
    prior = np.append(np.ones(len(guesses)), 0.0)
    bounds = np.append(np.full(len(guesses), 0.01), 0.0), np.append(1.01 * latencies / guesses, np.inf)
    noise = 0.05 * busy.mean()
    for _ in range(2):
        factors = lsq_linear(np.vstack([design / noise, np.eye(len(prior))]), np.append(busy / noise, prior), bounds).x
        noise = max(float(np.std(design @ factors - busy)), 0.005 * busy.mean())
    return np.asarray(factors[:-1] * guesses)


def grouped(routes: Sequence[Route], most: int, window: float) -> list[Group]:
    """At most `most` groups and one of streams, busiest first. A route that has no traffic is in none."""
    streams = streams_among(routes)
    groups = [Group((route,)) for route in routes[:MOST_ROUTES] if route.rate > 0 and route not in streams]
    rate, cpu = sum(group.rate for group in groups), sum(group.rate * group.demand for group in groups)
    while len(groups) > 1:
        shares = np.array([[group.rate / rate, group.rate * group.demand / cpu] for group in groups])
        thin = (shares[:, 0] * rate * window < ENOUGH) & (shares[:, 1] < MINOR)
        if len(groups) <= most and not thin.any():
            break
        points = np.log([[group.demand, max(group.latency, group.demand)] for group in groups])
        weights = shares.sum(axis=1)
        loss = ((points[:, None] - points) ** 2).sum(axis=2) + 1e-3
        loss *= np.outer(weights, weights) / np.add.outer(weights, weights)
        np.fill_diagonal(loss, math.inf)
        loss[~thin if thin.any() else []] = math.inf
        pair = np.unravel_index(loss.argmin(), loss.shape)
        merged = sorted(itertools.chain(*(groups[i].routes for i in pair)), key=lambda route: -route.rate)
        groups = [group for i, group in enumerate(groups) if i not in pair] + [Group(tuple(merged))]
    groups.sort(key=lambda group: -group.rate)
    return groups + ([Group(tuple(sorted(streams, key=lambda route: -route.rate)), stream=True)] if streams else [])
