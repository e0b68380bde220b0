"""How the sources are doing. A lasting fault is counted every time, and logged now and then."""

import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence

from queuesight.common.logs import log
from queuesight.sources.finding import Finding

QUIET = 60.0  # seconds before the same message is logged again
CHATTY = 50  # messages in that time, of all kinds together


class Health:
    def __init__(self) -> None:
        self.up_since: dict[str, float | None] = {}  # by source; None while it is down
        self.last_error: dict[str, str] = {}
        self.errors: Counter[tuple[str, str]] = Counter()  # by source and cause
        self.faults: dict[str, Mapping[str, tuple[str, str]]] = {}  # by service and signal: cause and message
        self.findings: dict[str, Sequence[Finding]] = {}  # by service
        self._failed_at: dict[str, float] = {}  # when a query of each service last did
        self._said: dict[str, float] = {}

    def source_up(self, source: str) -> None:
        if self.up_since.get(source) is None:
            log.info("source_up", source=source)
            self.up_since[source] = time.monotonic()

    def source_error(self, source: str, cause: str, message: str, *, down: bool) -> None:
        self.errors[source, cause] += 1
        if down:
            self.up_since[source], self.last_error[source] = None, message
        if self.worth_saying(f"{source} {message}"):
            log.warning("source_down" if down else "source_error", source=source, cause=cause, error=message)

    def signal_faults(self, service: str, faults: Mapping[str, tuple[str, str]]) -> None:
        for address, (cause, message) in faults.items():
            if self.faults.get(service, {}).get(address, ("",))[0] != cause:
                log.warning("signal_error", service=service, signal=address, cause=cause, error=message)
        self.faults[service] = faults
        if any(cause != "no_series" for cause, _ in faults.values()):
            self._failed_at[service] = time.monotonic()

    def found(self, service: str, findings: Sequence[Finding]) -> None:
        before, now = (
            {(f.signal, f.cause): f for f in listed} for listed in (self.findings.get(service, ()), findings)
        )
        for signal, cause in now.keys() - before.keys():
            log.warning("finding", service=service, signal=signal, cause=cause, message=now[signal, cause].message)
        for signal, cause in before.keys() - now.keys():
            log.info("finding_cleared", service=service, signal=signal, cause=cause)
        self.findings[service] = list(now.values())

    def answered_for(self, service: str) -> float:
        return time.monotonic() - self._failed_at.get(service, -math.inf)

    def up_for(self, source: str | None) -> float:
        since = self.up_since.get(source or "")
        return 0.0 if since is None else time.monotonic() - since

    def worth_saying(self, message: str) -> bool:
        now = time.monotonic()
        self._said = {text: when for text, when in self._said.items() if now - when < QUIET}
        if message in self._said or len(self._said) >= CHATTY:
            return False
        self._said[message] = now
        return True
