"""Something wrong with a service's data, as `check` prints it and the daemon raises it."""

from dataclasses import dataclass

CAUSES = ("duplicates", "resets", "short_window", "sidecar", "milliseconds", "cpu_over_latency", "few_requests")


@dataclass(frozen=True)
class Finding:
    signal: str
    cause: str
    message: str  # with the remedy
    fault: bool = True  # the figures will be wrong; otherwise they may be

    @property
    def severity(self) -> str:
        return "fault" if self.fault else "warning"
