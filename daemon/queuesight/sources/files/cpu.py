"""Signals from a second file, such as the CPU that a request log lacks. Its rows may have any spacing."""

import itertools
import math
import statistics
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from queuesight.common.window import Window

COVERED = 0.8  # of a window, for a signal to count


def joined(windows: Iterable[Window], rows: Iterable[Window], seconds: float) -> Iterator[Window]:
    """Each window, with the mean of the rows that overlap it. A row is of the time since the one before."""
    rows, sample = itertools.tee(rows)
    times = [row.time for row in itertools.islice(sample, 1000)]
    del sample
    spacing = statistics.median(b - a for a, b in itertools.pairwise(times)) if len(times) > 1 else seconds
    near: deque[Window] = deque()
    for window in windows:
        while (not near or near[-1].time < window.time) and (row := next(rows, None)):
            near.extend([row] if row.time > window.time - seconds else [])
        while near and near[0].time <= window.time - seconds:
            near.popleft()
        sums, weights = defaultdict[str, float](float), defaultdict[str, float](float)
        for row in near:
            overlap = min(row.time, window.time) - max(row.time - spacing, window.time - seconds)
            for address, value in row.values.items() if overlap > 0 else ():
                if math.isfinite(value):
                    sums[address] += overlap * value
                    weights[address] += overlap
        means = {address: sums[address] / weight for address, weight in weights.items() if weight >= COVERED * seconds}
        # The log of a load test begins and ends within a window, whose CPU is partly that of an idle service.
        yield window if window.partial else replace(window, values=means | dict(window.values))
