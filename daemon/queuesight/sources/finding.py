"""Something wrong with a service's data, as `check` prints it and the daemon raises it."""

from dataclasses import dataclass

CAUSES: tuple[str, ...] = ("duplicates", "resets", "short_window", "sidecar", "milliseconds", "cpu_over_latency")
CAUSES += ("few_requests", "failed_scrapes", "new_series", "sampled", "first_bucket")


@dataclass(frozen=True)
class Finding:
    signal: str
    cause: str
    message: str  # with the remedy
    fault: bool = True  # the figures will be wrong; otherwise they may be

    @property
    def severity(self) -> str:
        return "fault" if self.fault else "warning"
