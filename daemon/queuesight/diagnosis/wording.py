"""Changes and resources in plain words. The page, the commands and the reports all take them from here."""

from collections.abc import Sequence

from queuesight.common.events import quantity_of
from queuesight.model.network import Network

_RESOURCES = {"cores": "the CPU of {}", "quota": "the CPU limit of {}", "threads": "the thread pool of {}"}


def times(factor: float) -> str:
    return f"{factor:.2f}×" if factor < 1.2 else f"{factor:.1f}×" if factor < 20 else f"{factor:,.0f}×"


def listed(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def resource_in_words(address: str) -> str:
    name, _, quantity = address.rpartition(".")
    return _RESOURCES[quantity].format(name)


def change_in_words(network: Network, subject: str, ratio: float) -> str:
    """A clause, such as "query requests on db cost 45% more CPU"."""

    def by(more: str, less: str, multiple: str) -> str:
        if ratio >= 1.995:
            return f"far {more}" if ratio >= 100 else f"{ratio:.1f} times {multiple}"
        return f"{abs(ratio - 1):.0%} {more if ratio > 1 else less}"

    quantity, cpu = quantity_of(subject), by("more CPU", "less CPU", "as much CPU")
    if subject == "traffic":
        return f"traffic is {by('higher', 'lower', 'as high')}"
    if quantity == "cost":
        return f"requests on {subject.removesuffix('.cost')} cost {cpu}"
    name, tier = network.slots[subject].name, network.processors[network.processor_of(subject)]
    requests = f"{name} requests" + f" on {tier}" * (name != tier)
    if quantity == "calls":
        verb, noun = ("send", "messages") if subject.startswith(f"{name}.sends.") else ("make", "calls")
        return f"{requests} {verb} {by('more', 'fewer', 'as many')} {noun} to {network.callee_of(subject)}"
    clauses = {
        "demand": f"{requests} cost {cpu}",
        "delay": f"{requests} wait {by('longer', 'less', 'as long')}",
        "latency": f"{requests} take {by('longer', 'less time', 'as long')}",
        "errors": f"{requests} fail",
        "background": f"{name} uses {cpu} outside requests",
        "quota": f"the CPU limit of {name} is {by('higher', 'lower', 'as high')}",
    }
    return clauses.get(quantity, f"{name} has {by('more', 'fewer', 'as many')} {quantity}")
