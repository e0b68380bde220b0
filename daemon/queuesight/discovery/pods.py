"""What a pod's name tells of its workload."""

import re
from collections.abc import Collection

from queuesight.sources.prometheus.promql import escaped, literal

# Kubernetes makes its random suffixes without vowels, so that no word is one.
_RANDOM = "[b-df-hj-np-tv-z24-9]"
_DEPLOYMENT = f"-{_RANDOM}{{6,10}}-[a-z0-9]{{5}}"
_SUFFIXES = (_DEPLOYMENT, "-[a-z]*[0-9][a-z0-9]{3,9}-[a-z0-9]{5}", "-[0-9]+", "-[a-z0-9]{5}")
_CRON_JOB = "-[0-9]{8}-[a-z0-9]{5}"  # minutes since 1970
_VARIANT = re.compile(r"-(canary|primary|stable|preview|blue|green|v\d+)$")


def workload_of(pod: str) -> str:
    for suffix in _SUFFIXES:
        if match := re.fullmatch(f"(.+?){suffix}", pod):
            return match[1]
    return pod


def application_of(pod: str) -> str:
    """A canary is a workload of its own, and still the same service."""
    return _VARIANT.sub("", workload_of(pod))


def is_cron_job(pod: str) -> bool:
    return bool(re.fullmatch(f".+{_CRON_JOB}", pod))


def suffix_of(pods: Collection[str]) -> str:
    """The pattern that follows the workload's name, for the kind of workload that has the first claim to it."""
    return next((s for s in _SUFFIXES if any(re.fullmatch(escaped(workload_of(pod)) + s, pod) for pod in pods)), "")


def named_like(label: str, pods: Collection[str]) -> list[str]:
    """Matchers for these pods and those that will replace them, and not for a cron job of the same name."""
    names = sorted({escaped(workload_of(pod)) for pod in pods})
    stem, suffix = names[0] if len(names) == 1 else f"({'|'.join(names)})", suffix_of(pods)
    return [f"{label}=~{literal(stem + suffix)}", *not_cron_jobs(label, suffix)]


def not_cron_jobs(label: str, suffix: str) -> list[str]:
    return [f"{label}!~{literal(f'.+{_CRON_JOB}')}"] if suffix in _SUFFIXES[:2] else []
