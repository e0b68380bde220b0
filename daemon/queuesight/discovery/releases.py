"""Find what tells the versions of a service apart: a label of its requests, or else an info metric."""

import re
from collections.abc import Collection, Mapping, Sequence

from queuesight.discovery.scope import Scope
from queuesight.discovery.units import Unit
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.promql import Selector, aggregate, equal
from queuesight.sources.settings import ReleaseSettings

# The most telling first. A hash changes with every rollout, and a track only tells a canary from the rest.
LABELS: tuple[str, ...] = ("version", "service_version", "app_version", "app_kubernetes_io_version")
LABELS += ("destination_version", "destination_canonical_revision", "revision", "commit", "git_sha", "git_commit")
LABELS += ("rollouts_pod_template_hash", "pod_template_hash", "track", "canary")
NO_VERSION = {"", "unknown", "latest", "(devel)"}
_INFO = re.compile(r"(\w+_)?(build|version|app|application|service|release|target)_info")
_OF_A_RUNTIME = re.compile(r"(python|jvm|nodejs|dotnet|ruby|php|kube|kubernetes|\w+_exporter|promhttp|istio|envoy)_.*")
MOST_METRICS = 50

InfoMetrics = dict[str, list[str]]  # by job


async def find_info_metrics(client: Client, names: Collection[str]) -> InfoMetrics:
    found: InfoMetrics = {}
    for name in [n for n in sorted(names) if _INFO.fullmatch(n) and not _OF_A_RUNTIME.fullmatch(n)][:MOST_METRICS]:
        for labels, _ in await client.values(aggregate("group", ["job"], name)):
            found.setdefault(labels.get("job", ""), []).append(name)
    return found


async def find_releases(
    client: Client, scope: Scope, units: Sequence[Unit], infos: InfoMetrics
) -> ReleaseSettings | None:
    """`units` are the one service, or the members of a fleet."""
    if label := _telling([target.labels for unit in units for target in unit.targets], scope):
        return ReleaseSettings(label=label)
    jobs = {job for unit in units for job in unit.values("job")}
    own = () if scope.each or "job" in units[0].identity or len(jobs) > 1 else equal({"job": min(jobs)})
    for name in sorted({name for job in jobs for name in infos.get(job, ())}):
        selector = Selector(name).where(*scope.matchers, *own)
        if label := _telling(
            [labels for labels, _ in await client.values(aggregate("group", LABELS, selector))], scope
        ):
            return ReleaseSettings(label=label, info=str(selector))
    return None


def _telling(series: Sequence[Mapping[str, str]], scope: Scope) -> str | None:
    """One that differs now, as in a rollout, before one that may never."""
    values = {name: {labels.get(name, "") for labels in series} - NO_VERSION for name in LABELS}
    present = [name for name in LABELS if values[name] and name not in (*scope.each, *scope.copies)]
    return max(present, key=lambda name: len(values[name]) > 1, default=None)
