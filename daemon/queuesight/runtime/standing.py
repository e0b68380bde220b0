"""Whether a member's windows are tracked. One that keeps failing or overrunning is suspended, and tried again later."""

import time
from collections import Counter
from dataclasses import dataclass, field

from queuesight.common.logs import log

STRIKES = {"failed": 10, "overrun": 3}  # with no good window in between
FIRST_PAUSE, LONGEST_PAUSE = 60.0, 3_600.0  # seconds; each is twice the last


@dataclass
class Standing:
    service: str
    strikes: Counter[str] = field(default_factory=Counter)
    cause: str | None = None  # while it is suspended: a key of `STRIKES`,
    reason: str | None = None  # and that in words
    pause: float = 0.0
    until: float = 0.0

    def is_resting(self) -> bool:
        return time.monotonic() < self.until

    def strike(self, cause: str, reason: str) -> None:
        self.strikes[cause] += 1
        if self.cause or self.strikes[cause] >= STRIKES[cause]:
            self.cause, self.reason, self.pause = cause, reason, min(2 * self.pause, LONGEST_PAUSE) or FIRST_PAUSE
            self.until = time.monotonic() + self.pause
            log.error("suspended", service=self.service, cause=cause, reason=reason, retry_in=self.pause)

    def clear(self) -> None:
        if self.cause:
            log.info("resumed", service=self.service)
        self.strikes, self.cause, self.reason, self.pause, self.until = Counter(), None, None, 0.0, 0.0
