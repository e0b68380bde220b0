"""Follow which versions of each tier are serving, and find the release that a drift follows."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from queuesight.common.events import Event

GONE = 3  # windows without a version; fewer may be a missed scrape
EARLY = 5  # windows by which the onset of a drift may be put before its cause
AFTERMATH = 3_600.0  # seconds after a rollout has ended, in which a drift still follows it


@dataclass(frozen=True)
class Release:
    version: str
    time: float
    completed: float | None = None  # when it came to serve alone


@dataclass(frozen=True)
class Rollout:
    """Of one tier."""

    serving: dict[str, float] = field(default_factory=dict)  # when each version was first seen, oldest first
    missing: dict[str, float] = field(default_factory=dict)  # since when, of those that may yet return
    latest: Release | None = None


def follow_all(
    rollouts: Mapping[str, Rollout],
    watched: Collection[str],
    versions: Mapping[str, tuple[str, ...]],
    time: float,
    seconds: float,
) -> tuple[dict[str, Rollout], list[Event]]:
    followed, events = {name: rollout for name, rollout in rollouts.items() if name in watched}, []
    for name in sorted(versions.keys() & watched):
        followed[name], found = _follow(followed.get(name, Rollout()), name, versions[name], time, seconds)
        events += found
    return followed, events


def _follow(
    rollout: Rollout, processor: str, versions: tuple[str, ...], time: float, seconds: float
) -> tuple[Rollout, list[Event]]:
    """What serves when a tier is first seen is no release."""
    missing = {version: rollout.missing.get(version, time) for version in rollout.serving if version not in versions}
    gone = {version for version, since in missing.items() if time - since >= (GONE - 1.5) * seconds}
    serving = {version: since for version, since in rollout.serving.items() if version not in gone}
    latest, events = rollout.latest, []
    for version in sorted(set(versions) - serving.keys()):
        serving[version] = time
        if rollout.serving:
            latest = Release(version, time)
            detail = f"{processor} began to serve version {version}, after {', '.join(rollout.serving)}"
            events.append(Event(time, "release", processor, detail=detail))
    if latest and latest.version not in serving:  # rolled back
        latest = None
    elif latest and latest.completed is None and len(serving) == 1:
        latest = replace(latest, completed=time)
    return Rollout(serving, {v: since for v, since in missing.items() if v not in gone}, latest), events


def preceding(
    rollouts: Mapping[str, Rollout], processor: str, onset: float, seconds: float
) -> tuple[str, float] | None:
    """The release that a change on `processor` follows, in words, and its time. Its own comes before another tier's."""
    for name in sorted(rollouts, key=lambda name: name != processor):
        release = rollouts[name].latest
        if release and release.time - EARLY * seconds <= onset <= (release.completed or onset) + AFTERMATH:
            return f"version {release.version} of {name}", release.time
    return None
