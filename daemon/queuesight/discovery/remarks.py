"""What `init` has to say beside the configuration."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

MOST_NAMED = 8


@dataclass
class Remarks:
    """Each text is said once, with all that it is about."""

    skipped: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    warnings: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    unseen: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def miss(self, subject: str, remedy: str) -> None:
        self.unseen[remedy].append(subject)

    def skip(self, subject: str, reason: str) -> None:
        self.skipped[reason].append(subject)

    def warn(self, subject: str, warning: str) -> None:
        self.warnings[warning].append(subject)

    def lines(self) -> Iterator[str]:
        for kind, texts in (("skipped", self.skipped), ("can't see", self.unseen), ("warning:", self.warnings)):
            yield from sorted(printable(f"{kind} {listed(subjects)}: {text}") for text, subjects in texts.items())


def listed(names: Sequence[str]) -> str:
    distinct = sorted(set(names))
    more = f" and {len(distinct) - MOST_NAMED} more" if len(distinct) > MOST_NAMED else ""
    return ", ".join(distinct[:MOST_NAMED]) + more


def printable(text: str) -> str:
    """A label's value may hold anything, and ends up in a comment or on a terminal."""
    return text if text.isprintable() else re.sub(r"[^ -~]", "?", text)
