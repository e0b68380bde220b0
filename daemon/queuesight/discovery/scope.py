"""The PromQL for the requests of one service, or of a fleet."""

from dataclasses import dataclass, replace

from queuesight.discovery.families import Family
from queuesight.sources.prometheus.promql import Selector, aggregate


@dataclass(frozen=True)
class Scope:
    family: Family
    matchers: tuple[str, ...] = ()
    each: tuple[str, ...] = ()  # the labels that tell the members of a fleet apart
    copies: tuple[str, ...] = ()  # and those that tell apart series that count the same requests
    scale: float = 1.0  # to seconds
    real: tuple[str, ...] = ()  # matchers that leave out probes

    def where(self, *matchers: str) -> "Scope":
        return replace(self, matchers=(*self.matchers, *filter(None, matchers)))

    def total(self, inner: object, *by: str, operator: str = "sum") -> str:
        return aggregate(operator, (*self.each, *by), inner)

    def once(self, inner: str) -> str:
        """Of copies the highest, since one that missed a scrape reads low."""
        return f"max without ({', '.join(self.copies)}) ({inner})" if self.copies else inner

    def rate(self, *by: str, span: str = "$window") -> str:
        return self.total(self.once(self.family.requests(span, *self.matchers)), *by)

    def time_spent(self, *by: str, span: str = "$window") -> str:
        return self.total(self.once(self.family.time_spent(span, *self.matchers)), *by)

    def latency(self) -> str:
        mean = f"{self.time_spent()} / {self.rate()}"
        return mean if self.scale == 1 else f"{mean} / {1 / self.scale:g}"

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

    def replicas(self, label: str) -> str:
        return self.total(self.total(self.serving(), label, operator="group"), operator="count")
