"""How many of a log's requests could be used."""

from collections import Counter
from dataclasses import dataclass, field

from queuesight.common.errors import quoted
from queuesight.sources.records import path_of

MAX_NAMES = 1_000


@dataclass
class Tally:
    total: int = 0
    failed: int = 0
    unmatched: int = 0
    names: Counter[str] = field(default_factory=Counter)  # of those that matched no entry

    def add(self, entry: str | None, name: str, requests: int = 1, failures: int = 0) -> None:
        self.total += requests
        self.failed += failures
        if entry is None and requests:
            self.unmatched += requests
            if (path := path_of(name)) in self.names or len(self.names) < MAX_NAMES:
                self.names[path] += requests

    def in_words(self) -> str:
        text = f"{self.total:,} requests; {self.failed:,} failed; {self.unmatched:,} matched no entry"
        commonest = ", ".join(f"{quoted(name)} ({count:,})" for name, count in self.names.most_common(3))
        return text + f", such as {commonest}; an entry's `routes` can take them in" * bool(self.names)
