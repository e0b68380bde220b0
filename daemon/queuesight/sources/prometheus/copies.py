"""Find series that count the same thing: a target scraped twice, an exporter's replicas, two servers in one store.

No list of label names would do, so the values decide. Two scrapes of one counter lie on one curve, with the same
bumps. Two counters that only grow equally fast drift apart as a random walk does.
"""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.settings import format_duration
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.labels import (
    DOTTED,
    NAMESPACE,
    OF_A_REQUEST,
    PARTS,
    POD,
    RELAYED_POD,
    SITE,
    LabelSet,
    differing,
    first_of,
    per_target,
)
from queuesight.sources.prometheus.promql import Selector, narrowing

SCRAPES = 20  # whose samples are compared
NEIGHBOURS = 5  # in the order of their totals, with which a series is compared
WITNESSES = 3  # pairs that decide for all of their kind
MOST_PAIRS = 200  # of different targets, each of which needs its own proof
_DISTINCT = {*SITE, *NAMESPACE, *POD, "exported_job"}


class Copy(NamedTuple):
    original: LabelSet
    copy: LabelSet

    @property
    def labels(self) -> frozenset[str]:
        """Those that tell the two apart."""
        return differing(self.original, self.copy)


class _Total(NamedTuple):
    value: float
    rate: float
    labels: LabelSet


async def find_copies(
    client: Client,
    selector: Selector,
    interval: float,
    *,
    counter: bool = True,
    subjects: Collection[str] = (),
    remote: bool = False,
) -> list[Copy]:
    """`interval` is the scrape interval. `subjects` are the labels by which a proxy names what it reports on.

    A `remote` exporter counts for others, so that two pods of it may have one count between them.
    """
    span = format_duration(round(SCRAPES * interval, 1))
    values = await client.values(per_target("sum", selector))
    rates = await client.values(per_target("sum", f"rate({selector}[{span}])")) if counter else []

    def candidates() -> tuple[list[list[Copy]], list[Copy]]:
        rate_of = {_key(labels): rate for labels, rate in rates}
        totals = [_Total(value, rate_of.get(_key(labels), 0.0), labels) for labels, value in values]
        totals = [total for total in totals if (total.rate if counter else total.value) > 0]
        return _sorted_out(_suspects(totals, 2 * interval, subjects), remote)

    async def agree(pair: Copy, needs_proof: bool) -> bool:
        if not counter:
            return not needs_proof
        one, other = await asyncio.gather(*(_curve(client, selector, labels, span) for labels in pair))
        return one_curve(one, other, needs_proof)

    async def all_or_none(pairs: list[Copy]) -> list[Copy]:
        needs_proof = bool(pairs[0].labels & _DISTINCT)
        verdicts = await asyncio.gather(*(agree(pair, needs_proof) for pair in pairs[:WITNESSES]))
        return pairs if 2 * sum(verdicts) > len(verdicts) else []

    kinds, apart = await asyncio.to_thread(candidates)  # in a large fleet, this would hold up the event loop
    by_kind = await asyncio.gather(*map(all_or_none, kinds))
    proofs = await asyncio.gather(*(agree(pair, needs_proof=True) for pair in apart[:MOST_PAIRS]))
    proven = [pair for pair, proof in zip(apart, proofs, strict=False) if proof]
    found = [pair for pairs in by_kind for pair in pairs] + proven
    return await asyncio.to_thread(lambda: sorted(found, key=lambda pair: _key(pair.original)))


def _key(labels: LabelSet, less: Collection[str] = ()) -> tuple[tuple[str, str], ...]:
    return tuple(sorted(item for item in labels.items() if item[0] not in less))


def _of_one_target(pair: Copy) -> bool:
    relayed = first_of(RELAYED_POD, pair.original)
    if relayed:
        return relayed not in pair.labels
    pod = first_of(POD, pair.original)
    return "instance" not in pair.labels or bool(pod and pod not in pair.labels)


def _suspects(totals: list[_Total], skew: float, subjects: Collection[str]) -> Iterator[Copy]:
    """Pairs of one pod, instance or job, whose totals are no further apart than `skew` seconds of growth."""
    groups = defaultdict(list)
    for total in sorted(totals, key=lambda total: (total.value, _key(total.labels))):
        about = tuple(total.labels.get(name) for name in subjects)
        for name in (first_of(POD, total.labels), "instance", "job"):
            groups[about, total.labels.get(name)].append(total)
    seen = set()
    for group in groups.values():
        for i, low in enumerate(group):
            for high in group[i + 1 : i + 1 + NEIGHBOURS]:
                if high.value - low.value <= skew * high.rate and (id(low), id(high)) not in seen:
                    seen.add((id(low), id(high)))
                    yield Copy(*sorted((low.labels, high.labels), key=_key))


def _sorted_out(suspects: Iterator[Copy], remote: bool) -> tuple[list[list[Copy]], list[Copy]]:
    """The pairs of one target, by kind; and those of two."""
    alike, apart = [], []
    for pair in suspects:
        if any(PARTS.fullmatch(name) and all(name in labels for labels in pair) for name in pair.labels):
            continue
        if _of_one_target(pair):
            alike.append(pair)
        elif remote or not {"instance", first_of(POD, pair.original)} <= pair.labels:  # two pods are two
            apart.append(pair)
    return _kinds(alike), apart


def _kinds(pairs: list[Copy]) -> list[list[Copy]]:
    """Pairs that are judged together: those that differ in the same labels, and if jobs are few, are of one job."""
    few = len({pair.original.get("job") for pair in pairs}) <= MOST_PAIRS / WITNESSES
    kinds = defaultdict(list)
    for pair in pairs:
        kinds[pair.labels, few and pair.original.get("job")].append(pair)
    return list(kinds.values())


async def _curve(client: Client, selector: Selector, labels: LabelSet, span: str) -> Floats:
    """The times and the totals of one target's samples, as two rows."""
    totals: dict[float, float] = defaultdict(float)
    for series in await client.query(f"{selector.where(*narrowing(labels))}[{span}]"):
        if series.is_total and _key(series.labels, less=(*OF_A_REQUEST, *DOTTED, "__name__")) == _key(labels):
            for time, value in series.samples:
                totals[time] += value
    return np.array(sorted(totals.items())).reshape(-1, 2).T


def one_curve(one: Floats, other: Floats, needs_proof: bool) -> bool:
    """Proof takes bumps, and fractions: a load balancer can give two replicas the same count, but not the same sum."""
    (times, values), (other_times, other_values) = sorted((one, other), key=lambda curve: curve.shape[1])
    if len(times) < 4:
        return False
    steps = np.diff(values)
    if np.count_nonzero(steps) < 3:
        return bool(values[-1] == other_values[-1] and values[-1] % 1)
    typical, bumps = np.abs(steps).mean(), np.abs(np.diff(steps)).mean()
    overlap = (other_times[0] <= times) & (times <= other_times[-1])
    gaps = np.abs(values - np.interp(times, other_times, other_values))[overlap]
    if not len(gaps) or np.quantile(gaps, 0.85) > 0.9 * bumps + 1e-3 * typical:
        return False
    noisy = np.median(np.abs(np.diff(steps, 2))) > max(0.7 * bumps, 2e-3 * typical)
    return not needs_proof or bool(noisy and (values % 1).any())
