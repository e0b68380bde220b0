"""Ask Prometheus which services there are, what they cost, and who calls whom."""

import asyncio
import itertools
import math
import statistics
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from queuesight.common.errors import InputError
from queuesight.common.settings import format_duration
from queuesight.discovery import bumps, unseen
from queuesight.discovery.calls import Call, find_calls
from queuesight.discovery.families import Family, find_families, metric_names, with_unit
from queuesight.discovery.fleets import arranged
from queuesight.discovery.inventory import CONTAINER_CPU, GROUP_CPU, LATELY, NODE_CPU, Inventory, take_inventory
from queuesight.discovery.past import Past
from queuesight.discovery.placement import Placement
from queuesight.discovery.releases import find_info_metrics, find_releases
from queuesight.discovery.remarks import Remarks
from queuesight.discovery.scope import Scope
from queuesight.discovery.sharing import share_out
from queuesight.discovery.tier import Service, Tier, look, settle_container
from queuesight.discovery.units import Target, Unit, units_of
from queuesight.quality.plausibility import ENOUGH
from queuesight.sources.prometheus.audit import SCRAPES
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.copies import find_copies
from queuesight.sources.prometheus.counters import Intervals, resets_in_words, restless, sample_intervals
from queuesight.sources.prometheus.labels import LabelSet, per_target
from queuesight.sources.prometheus.promql import Selector, among
from queuesight.sources.prometheus.replies import BadQuery

WINDOWS = (5, 10, 20, 30, 60, 120, 240, 300, 600)
LONGEST_FOR_TRAFFIC = 300  # seconds; a quiet service's window grows no further
USUAL_INTERVAL = 15.0


class Wishes(NamedTuple):
    """What the user says in place of what would be found."""

    metrics: Sequence[str] = ()
    by: Sequence[str] = ()


class Survey(NamedTuple):
    tiers: list[Tier]
    calls: list[Call]


class _Read(NamedTuple):
    """Of one family."""

    targets: list[Target]
    intervals: Intervals
    restless: list[LabelSet]


async def survey(client: Client, wishes: Wishes, remarks: Remarks, progress: Callable[[str], None]) -> Survey:
    names = await metric_names(client)
    progress(f"looking for request durations among {len(names):,} metrics")
    families = [await with_unit(client, f) for f in await find_families(client, names, wishes.metrics, remarks)]
    numbers = itertools.count()
    read = dict(
        zip(families, await asyncio.gather(*(_read(client, f, numbers, remarks) for f in families)), strict=True)
    )
    targets = [target for found in read.values() for target in found.targets]
    for label in wishes.by:
        if targets and not any(label in target.labels for target in targets):
            labels = sorted({name for target in targets for name in target.labels})
            raise InputError(f"--by: no series of request durations has `{label}`; they have {', '.join(labels)}")
    units = units_of(targets, wishes.by, remarks)
    await _note_jobs_without(client, targets, names, remarks)

    progress(f"finding the CPU of {len(units):,} service{'s' * (len(units) != 1)}")
    inventory, infos = await take_inventory(client, names), await find_info_metrics(client, names)
    services, skipped = await _services(client, units, read, inventory, remarks)
    groups, done = list(arranged(services, skipped)), itertools.count(1)
    progress("reading routes and their costs")
    grid = Past(
        client, statistics.median_high([s.window for s in services] or [60]), time.time(), bumps.STEPS, bumps.SPAN
    )

    async def close_look(name: str, scope: Scope, members: list[Service]) -> Tier | None:
        try:
            tier = await look(name, scope, members, inventory, grid, remarks)
            return replace(tier, releases=await find_releases(client, scope, [m.unit for m in members], infos))
        except BadQuery as error:
            remarks.skip(name, f"the server refused a query: {error}")
            return None
        finally:
            if (count := next(done)) % 50 == 0:
                progress(f"{count:,} of {len(groups):,} done")

    looks = (close_look(name, *group) for name, group in zip(_names(groups), groups, strict=True))
    tiers = sorted(filter(None, await asyncio.gather(*looks)), key=lambda tier: tier.name)
    calls = await find_calls(client, tiers, names, remarks)
    unseen.note_software(names, remarks)
    for i, tier in enumerate(tiers):
        calls_sql = any(call.caller == i and tiers[call.callee].is_sql for call in calls)
        unseen.note_tier(tier, remarks, called=any(call.callee == i for call in calls), calls_sql=calls_sql)
    return Survey(tiers, calls)


async def _read(client: Client, family: Family, numbers: Iterator[int], remarks: Remarks) -> _Read:
    def key(labels: LabelSet) -> frozenset[tuple[str, str]]:
        return frozenset(labels.items())

    async def by_target(query: str) -> dict[frozenset[tuple[str, str]], float]:
        return {key(labels): value for labels, value in await client.values(per_target("sum", query))}

    try:
        intervals = await sample_intervals(client, family.series("count"))
        interval = max(intervals.values(), default=USUAL_INTERVAL)
        living, lately = await by_target(family.count()), await by_target(family.requests(LATELY))
        now = await by_target(family.requests(format_duration(math.ceil(SCRAPES * interval))))
        spent = await by_target(family.time_spent(LATELY))
        subjects = (*family.convention.names, *family.convention.namespaces, *family.convention.routes)
        copies = await find_copies(
            client, family.series("sum"), interval, subjects=subjects, remote=family.convention.remote
        )
        falling = await restless(client, family.series("count"), interval)
    except BadQuery as error:
        remarks.skip(family.metric, f"the server refused a query: {error}")
        return _Read([], {}, [])
    originals, differences = {labels: next(numbers) for labels in living}, dict.fromkeys(living, frozenset[str]())
    for pair in copies:
        one, other = map(key, pair)
        if one in living and other in living:
            originals[other] = originals[one]
            differences |= {labels: differences[labels] | pair.labels for labels in (one, other)}
    targets = []
    for labels in sorted(living, key=sorted):
        rate = max(lately.get(labels, 0.0), now.get(labels, 0.0))
        mean = spent.get(labels, 0.0) / (lately.get(labels) or 1.0)
        targets.append(Target(family, dict(sorted(labels)), rate, rate * mean, differences[labels], originals[labels]))
    return _Read(targets, intervals, falling)


async def _note_jobs_without(client: Client, targets: list[Target], names: Collection[str], remarks: Remarks) -> None:
    jobs = (
        {labels.get("job", "") for labels, _ in await client.values("group by (job) (up)")} if "up" in names else set()
    )
    if GROUP_CPU in names:
        jobs -= {labels.get("job", "") for labels, _ in await client.values(f"group by (job) ({GROUP_CPU})")}
    for job in jobs - {target.labels.get("job", "") for target in targets} - {""}:
        remarks.skip(f"job {job}", "it has no histogram or summary of request durations that is used")


async def _services(
    client: Client, units: list[Unit], read: Mapping[Family, _Read], inventory: Inventory, remarks: Remarks
) -> tuple[list[Service], list[Service]]:
    """The services that can be tracked, and those that can't."""
    of_cpu = {
        metric: await sample_intervals(client, Selector(metric)) for metric in (CONTAINER_CPU, NODE_CPU, GROUP_CPU)
    }
    services, skipped = [], []
    for unit, placement in share_out(units, inventory, remarks):
        found = read[unit.family]
        intervals = _among(
            found.intervals, {(t.labels.get("job", ""), t.labels.get("namespace", "")) for t in unit.targets}
        )
        if cpu := of_cpu.get(_cpu_metric(placement)):
            namespaces = {"", *(container.namespace for container in placement.containers)}
            intervals += _among(cpu, [key for key in cpu if key[1] in namespaces])
        service = Service(unit, placement, _scope(unit, remarks), _window(max(intervals), unit.rate))
        if falling := [target.labels for target in unit.targets if target.labels in found.restless]:
            remarks.skip(unit.name, resets_in_words(unit.family.series("count").metric, falling[0]))
            skipped.append(service)
        else:
            services.append(service)
    skipped += _unclaimed(units, read)
    return await asyncio.gather(*(settle_container(client, service, inventory) for service in services)), skipped


def _among(intervals: Intervals, keys: Collection[tuple[str, str]]) -> list[float]:
    """What wasn't sampled has more samples than all that was."""
    usual = min(intervals.values(), default=USUAL_INTERVAL)
    return [intervals.get(key, usual) for key in keys] or [usual]


def _cpu_metric(placement: Placement) -> str:
    """Where it is not scraped with the requests."""
    if placement.process:
        return ""
    return CONTAINER_CPU if placement.in_pods else GROUP_CPU if placement.group else NODE_CPU * placement.on_hosts


def _unclaimed(units: list[Unit], read: Mapping[Family, _Read]) -> list[Service]:
    """The series that no service uses, which no fleet may take in either."""
    used = {id(target) for unit in units for target in unit.targets}
    rest = {family: tuple(t for t in found.targets if id(t) not in used) for family, found in read.items()}
    return [
        Service(Unit("", {}, targets), Placement(), Scope(family), 0) for family, targets in rest.items() if targets
    ]


def _scope(unit: Unit, remarks: Remarks) -> Scope:
    scope = Scope(unit.family, unit.matchers, copies=unit.family.convention.nested, scale=unit.family.scale or 1.0)
    if len(unit.originals) == len(unit.targets):
        return scope
    labels = {name for target in unit.targets for name in target.copy_labels if len(unit.values(name)) > 1}
    remarks.warn(
        unit.name,
        f"its series are stored more than once, differing in {', '.join(sorted(labels))}; each is counted once",
    )
    merged = {frozenset(item for item in target.labels.items() if item[0] not in labels) for target in unit.targets}
    if len(merged) == len(unit.originals):
        return Scope(unit.family, unit.matchers, (), (*scope.copies, *sorted(labels)), scope.scale)
    # Its true replicas differ in the same labels, so the copies have to be named.
    label = "instance" if "instance" in labels else min(labels)
    return scope.where(
        among(label, unit.values(label) - {t.labels.get(label, "") for t in unit.originals}, negated=True)
    )


def _window(interval: float, rate: float) -> float:
    shortest = next((w for w in WINDOWS if w >= SCRAPES * interval * 0.98), math.ceil(SCRAPES * interval))
    needed = min(1.5 * ENOUGH / rate, LONGEST_FOR_TRAFFIC) if rate else 0
    return max(shortest, next(w for w in WINDOWS if w >= needed))


def _names(groups: Sequence[tuple[Scope, list[Service]]]) -> list[str]:
    """A name that several services have is qualified, in all of them, by whatever differs."""

    def plain(scope: Scope, unit: Unit) -> str:
        if scope.each:
            return "fleet"
        name = unit.short_name.partition("@")[0]
        return f"{unit.identity['job']}-{name}" if unit.family.convention.gauges and "job" in unit.identity else name

    def qualifiers(scope: Scope, unit: Unit) -> dict[str, str]:
        return (
            {} if scope.each else {**unit.site, "namespace": unit.namespace, **dict(list(unit.identity.items())[:-1])}
        )

    units = [(scope, services[0].unit) for scope, services in groups]
    counts, names = Counter(plain(*item) for item in units), []
    for item in units:
        name = plain(*item)
        namesakes = [qualifiers(*other) for other in units if plain(*other) == name] if counts[name] > 1 else []
        ours = qualifiers(*item)
        parts = [value for label, value in ours.items() if value and any(o.get(label) != value for o in namesakes)]
        names.append("-".join([*dict.fromkeys(parts), name]))
    return names
