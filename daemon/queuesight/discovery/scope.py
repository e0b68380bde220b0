"""The PromQL for the requests of one service, or of a fleet."""

from dataclasses import dataclass, replace

from queuesight.common.settings import format_duration
from queuesight.discovery.families import Family
from queuesight.sources.prometheus.promql import Selector, aggregate, label_name, literal


@dataclass(frozen=True)
class Scope:
    family: Family
    matchers: tuple[str, ...] = ()
    each: tuple[str, ...] = ()  # the labels that tell the members of a fleet apart
    copies: tuple[str, ...] = ()  # and those that tell apart series that count the same requests
    scale: float = 1.0  # to seconds
    real: tuple[str, ...] = ()  # matchers that leave out probes
    failures: tuple[tuple[str, str], ...] = ()  # each label of a status, with a pattern for the failed ones
    outcomes: str = ""  # the counter that has those labels, if the durations don't

    def where(self, *matchers: str) -> "Scope":
        return replace(self, matchers=(*self.matchers, *filter(None, matchers)))

    def total(self, inner: object, *by: str, operator: str = "sum") -> str:
        return aggregate(operator, (*self.each, *by), inner)

    def once(self, inner: str) -> str:
        """Of copies the highest, since one that missed a scrape reads low."""
        return f"max without ({', '.join(map(label_name, self.copies))}) ({inner})" if self.copies else inner

    def rate(self, *by: str, span: str = "$window") -> str:
        return self.total(self.once(self.family.requests(span, *self.matchers)), *by)

    def time_spent(self, *by: str, span: str = "$window") -> str:
        return self.total(self.once(self.family.time_spent(span, *self.matchers)), *by)

    def latency(self) -> str:
        return self._in_seconds(f"{self.time_spent()} / {self.rate()}")

    def in_flight(self) -> str:
        """By Little's law."""
        return self._in_seconds(self.time_spent())

    def _in_seconds(self, time: str) -> str:
        return time if self.scale == 1 else f"{time} / {1 / self.scale:g}"

    def failed(self) -> str:
        """Requests a second."""
        family = self.family
        if self.outcomes:
            family = Family(family.convention._replace(counter=self.outcomes), "counter")
        each = (family.requests("$window", *self.matchers, _matcher(*failure, "=~")) for failure in self.failures)
        return self.total(self.once(" or ".join(each)))

    def served(self) -> "Scope":
        """Without the failures, which are quick or slow for reasons of their own."""
        return self if self.outcomes else self.where(*(_matcher(*failure, "!~") for failure in self.failures))

    def zero(self) -> str:
        """Nothing at all while the service isn't scraped, so that an outage doesn't pass for silence."""
        return f"0 * {self.total(self.family.count(*self.matchers), operator='group')}"

    def buckets(self) -> str:
        rates = f"rate({self.family.series('bucket', *self.matchers)}[$window])"
        if self.family.kind == "histogram":
            return self.total(self.once(rates), "le")
        return self.total(rates)  # max can't take a native histogram, and copies don't change its shares

    def quantile(self, share: float) -> str:
        """Of a summary. Its instances' quantiles can't be merged, so their mean stands in. An idle one is NaN."""
        series = Selector(self.family.metric, self.family.convention.always)
        return self.total(f"""{series.where(*self.matchers, f'quantile="{share:g}"')} >= 0""", operator="avg")

    def serving(self) -> str:
        """The series of the replicas that have answered a real request. One that is still starting hasn't."""
        return f"{self.family.count(*self.matchers, *self.real)} > 0"

    def lately_serving(self) -> str:
        """The same, with those that left during the window."""
        series = f"last_over_time({self.family.series('count', *self.matchers, *self.real)}[$window])"
        return f"histogram_count({series}) > 0" if self.family.kind == "native histogram" else f"{series} > 0"

    def replicas(self, label: str, lately: float | None = None) -> str:
        """Pushed series stay for five minutes after their process. Those count only if they have `lately` grown."""
        each = self.total(self.serving(), label, operator="group")
        if lately is None:
            return self.total(each, operator="count")
        living = f"{each} and {self.rate(label, span=format_duration(lately))} > 0"
        return f"{self.total(living, operator='count')} or {self.total(each, operator='count')}"


def _matcher(label: str, pattern: str, operator: str) -> str:
    return f"{label_name(label)}{operator}{literal(pattern)}"
