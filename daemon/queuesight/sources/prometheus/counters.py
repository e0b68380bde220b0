"""What a counter's own samples tell: how often they come, and whether they keep falling."""

import asyncio
import itertools
import statistics

from queuesight.common.settings import format_duration
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.labels import POD, LabelSet, first_of, per_target
from queuesight.sources.prometheus.promql import Selector, narrowing
from queuesight.sources.prometheus.replies import Series

MOST_JOBS = 30  # whose samples are read; those with the fewest come first
BUSY = 10  # a count that grows by this much at a time would grow between any two scrapes
RESETS, RESET_SHARE = 3, 0.08  # of the samples: more than even a crashing pod has

Intervals = dict[tuple[str, str], float]  # by job and namespace


async def sample_intervals(client: Client, selector: Selector) -> Intervals:
    """The seconds between new values. From the samples, since not every server lists its targets."""
    samples = f"count_over_time({selector}[15m]) and topk by (job, namespace) (1, {selector})"
    chosen = await client.values(f"bottomk({MOST_JOBS}, {samples})")
    chosen = chosen or await client.values(
        f"topk by (job, namespace) (1, count_over_time({selector}[15m]))"
    )  # native histograms
    replies = await asyncio.gather(
        *(
            client.query(f"{Selector(selector.metric).where(*narrowing(labels))}[15m]")
            for labels, _ in chosen[:MOST_JOBS]
        )
    )
    return {
        (series.labels.get("job", ""), series.labels.get("namespace", "")): _interval(
            series, selector.metric.endswith("_count")
        )
        for reply in replies
        for series in reply
        if series.is_total and len(series.samples) > 1
    }


def _interval(series: Series, is_count: bool) -> float:
    """A collector repeats its last value until the application pushes again, which only a busy count gives away."""
    samples = series.samples[-60:]
    changes = [after for before, after in itertools.pairwise(samples) if after[1] != before[1]]
    steps = [after[1] - before[1] for before, after in itertools.pairwise(changes)]
    if is_count and len(steps) >= 3 and statistics.median(steps) >= BUSY:
        samples = changes
    return round(statistics.median(after[0] - before[0] for before, after in itertools.pairwise(samples)), 1)


async def restless(client: Client, selector: Selector, interval: float) -> list[LabelSet]:
    """The targets whose counters fall again and again."""
    span = format_duration(round(60 * interval, 1))
    falls = f"(resets({selector}[{span}]) >= {RESETS}) / count_over_time({selector}[{span}]) > {RESET_SHARE}"
    return [labels for labels, _ in await client.values(per_target("max", falls))]


def resets_in_words(metric: str, target: LabelSet) -> str:
    where = target.get(first_of((*POD, "instance"), target), "a target")
    return (
        f"{metric} resets all the time on {where}, so its rate is far too high. Usually several workers keep counters "
        "of their own, and each scrape reaches one; merge them (PROMETHEUS_MULTIPROC_DIR in Python, AggregatorRegistry "
        "in Node.js), or scrape each on its own port"
    )
