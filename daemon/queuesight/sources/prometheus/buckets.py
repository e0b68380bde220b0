"""A percentile from a histogram's buckets.

The share of requests under each bound is exact. Between two bounds it is taken as straight on Weibull's scale,
log(−log(1 − share)) against log time, as latencies nearly are. `histogram_quantile` takes it as straight in time.
"""

import math
from collections.abc import Mapping

from queuesight.common.events import amount
from queuesight.model.network import PERCENTILES
from queuesight.sources.prometheus.replies import Series
from queuesight.sources.records import Schema

SLOPE = 1.5  # on that scale, where only one bound has requests on both sides


def from_buckets(schema: Schema, address: str, reply: list[Series]) -> tuple[list[Series], str | None]:
    """One series of percentiles for each histogram in a reply, and what is wrong with its buckets, if anything."""
    histograms: dict[frozenset[tuple[str, str]], dict[float, dict[float, float]]] = {}
    for series in reply:
        by_time = histograms.setdefault(frozenset(pair for pair in series.labels.items() if pair[0] != "le"), {})
        try:
            bound = float(series.labels.get("le", ""))
        except ValueError:
            return [], "a series has no number in its `le` label"
        for time, count in series.samples:
            by_time.setdefault(time, {})[bound] = count
    share, found, beyond = PERCENTILES[schema.network.slots[address].quantity], [], False
    for labels, by_time in histograms.items():
        samples = [(time, percentile_of(counts, share)) for time, counts in sorted(by_time.items())]
        beyond |= bool(samples) and samples[-1][1] == math.inf
        found.append(Series(dict(labels), [sample for sample in samples if sample[1] not in (0, math.inf)]))

    bounds = {float(series.labels["le"]) for series in reply}
    highest = max(bounds - {math.inf}, default=0.0) * schema.signals[address].scale
    # A native histogram grows buckets as it needs them.
    fixed, objective = not any(series.native for series in reply), schema.objectives.get(address, 0.0)
    if math.inf not in bounds:
        return [], 'the buckets lack le="+Inf", which counts all requests'
    if beyond or (fixed and objective > highest):
        what = "the percentile" if beyond else f"the objective of {amount(address, objective)}"
        return (
            found,
            f"{what} is beyond the histogram's highest finite bucket, {amount(address, highest)}; add a higher one",
        )
    lowest = min((bound for bound in bounds if bound > 0), default=0.0) * schema.signals[address].scale
    if fixed and 0 < objective < lowest:
        within = f"is within the histogram's first bucket, of up to {amount(address, lowest)}"
        return found, f"the objective of {amount(address, objective)} {within}; add a lower one"
    return found, None


def percentile_of(counts: Mapping[float, float], share: float) -> float:
    """`counts` are cumulative, by upper bound. NaN with no requests.

    The first bucket and the last only bound a percentile, which is then 0 or infinite.
    """
    total = counts.get(math.inf, math.nan)
    if not total > 0:
        return math.nan
    points = [(bound, count / total) for bound, count in sorted(counts.items()) if 0 < bound < math.inf]
    high = next((bound for bound, under in points if under >= share), math.inf)
    if high == math.inf:
        return high
    low = max((bound for bound, _ in points if bound < high), default=0.0)
    if not low:
        return 0.0
    telling = [(math.log(bound), _weibull(under)) for bound, under in points if 1e-9 < under < 1 - 1e-9]
    below, above = [p for p in telling if p[0] < math.log(high)], [p for p in telling if p[0] >= math.log(high)]
    pair = [below[-1], above[0]] if below and above else below[-2:] or above[:2]
    if not pair:
        return low + share * (high - low)
    (x, y), (next_x, next_y) = pair[0], pair[-1]
    slope = (next_y - y) / (next_x - x) if next_y > y + 1e-9 else SLOPE
    return max(math.exp(min(next_x + (_weibull(share) - next_y) / slope, math.log(high))), low)


def _weibull(share: float) -> float:
    return math.log(-math.log1p(-share))
