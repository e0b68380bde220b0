"""What a live source needs of the daemon."""

import random
from collections.abc import Mapping
from typing import Protocol

from queuesight.common.window import Window

Labels = tuple[str, ...]  # the values of a service's `each` labels; empty for a plain service


class Observer(Protocol):
    def source_up(self, source: str) -> None: ...

    def source_error(self, source: str, cause: str, message: str, *, down: bool) -> None: ...

    def signal_faults(self, service: str, faults: Mapping[str, tuple[str, str]]) -> None:
        """The cause and message of each signal that now fails."""


class Sink(Protocol):
    @property
    def health(self) -> Observer: ...

    async def deliver(self, service: str, labels: Labels, window: Window, seen: float) -> None:
        """Queue a window, waiting if the queue is full. `seen` is the wall-clock time at which it was current."""

    def last_time(self, service: str, labels: Labels) -> float | None:
        """Of the newest window that a member has taken or queued."""

    def resume_time(self, service: str) -> float | None:
        """The time up to which every member of a service has its windows."""

    def count(self, service: str, labels: Labels, outcome: str) -> None:
        """Count a window that wasn't delivered."""

    async def recall(self, key: str) -> str | None:
        """What a source has had remembered, perhaps before a restart."""

    async def remember(self, key: str, text: str) -> None: ...


def backoff(failures: int, longest: float) -> float:
    """Seconds to wait, with jitter so that many clients don't return together."""
    return float(min(0.5 * 2 ** min(failures - 1, 10), longest) * random.uniform(0.75, 1.0))
