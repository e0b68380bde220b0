"""Which parameters a set of signals can determine, before any data is seen.

For parameters that drift, the rank test of Zhang and others (equation 24) comes down to the rank of the measurement
Jacobians stacked over the windows. Here the windows are a few seeded loads of different size and mix.
"""

from collections.abc import Collection, Sequence

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.model.guesses import first_guesses
from queuesight.model.network import MEASUREMENTS, Network
from queuesight.solver.sensitivity import STEP, differences
from queuesight.solver.solution import solve

WEAKEST = 0.02  # an effect counts if, after the other parameters have imitated it, this share of it is left
UNSEEN = 1e-6
MAX_CHOSEN = 200  # past this, only the demands on measured processors are tracked


def sensitivities(network: Network, parameters: Sequence[str], *, mix_varies: bool = True) -> Floats:
    """By load, measurement and parameter: d log measurement / d log parameter."""
    rng, places, guesses = np.random.default_rng(0), network.places(parameters), first_guesses(network, parameters)
    loads = network.places(network.addresses("rate", "users"))
    values = network.values.copy()
    values[places], values[loads] = guesses, np.where(values[loads] > 0, values[loads], 1.0)
    # A first guess may overload the model or leave it idle, and neither shows how queues respond.
    busiest = max(float(solve(network, values).utilization.max()), 1e-9)
    values = network.with_load(values, min(0.4 / busiest, 2.0 if network.closed_classes else np.inf))
    stack = []
    for size in np.linspace(0.4, 1.4, max(6, min(len(loads) + 2, 24))):
        varied = values.copy()
        varied[loads] *= size * (rng.uniform(0.5, 1.3, len(loads)) if mix_varies else 1.0)
        stack.append(differences(network, varied[None], places, STEP * guesses)[:, 0].T / STEP)
    return np.array(stack)


def _distinct(effect: Floats, others: Floats) -> bool:
    size = float(np.linalg.norm(effect))
    others = others / np.maximum(np.linalg.norm(others, axis=0), UNSEEN)
    left = effect - others @ np.linalg.lstsq(others, effect, rcond=1e-3)[0]
    return size > UNSEEN and float(np.linalg.norm(left)) > WEAKEST * size


def _stacked(network: Network, stack: Floats, signals: Collection[str]) -> Floats:
    measured = network.places(a for a in network.addresses(*MEASUREMENTS) if a in signals)
    return stack[:, measured].reshape(-1, stack.shape[2])


def determined(network: Network, stack: Floats, signals: Collection[str]) -> list[bool]:
    """For each parameter of a stack of `sensitivities`, whether the signals tell it from all the others."""
    jacobian = _stacked(network, stack, signals)
    return [_distinct(jacobian[:, i], np.delete(jacobian, i, axis=1)) for i in range(jacobian.shape[1])]


def with_implied_means(network: Network, signals: Collection[str]) -> set[str]:
    """A percentile tells what its mean would."""
    return {*signals, *(f"{network.slots[address].name}.latency" for address in network.percentiles_among(signals))}


def _is_timed(network: Network, entry: str, signals: Collection[str]) -> bool:
    task = network.tasks[network.shape.task[network.slots[f"{entry}.latency"].owner]]
    return f"{entry}.latency" in signals or f"{task}.busy_threads" in signals


def choose(network: Network, signals: Collection[str]) -> list[str]:
    """What to track when the configuration doesn't say."""
    signals = with_implied_means(network, signals)
    if not any(address in signals for address in network.addresses(*MEASUREMENTS)):
        return []
    watched = [network.cpu_signal(p, signals) is not None for p in range(len(network.processors))]
    on_watched = [entry for entry, host in zip(network.entries, network.hosts, strict=True) if watched[host]]
    # Demands that only a sum reveals are all tracked, or a change in any would be blamed on the first.
    chosen = [f"{entry}.demand" for entry in on_watched]
    candidates = [address for address in network.addresses("demand") if address not in chosen]
    candidates += network.addresses("think")
    candidates += [a for a in network.addresses("calls") if network.callee_of(a) + ".throughput" in signals]
    # With no CPU figure, a delay and a demand look the same until queues form.
    candidates += [f"{entry}.delay" for entry in on_watched if _is_timed(network, entry, signals)]
    candidates += [f"{p}.background" for p, seen in zip(network.processors, watched, strict=True) if seen]

    parameters = chosen + candidates[: max(MAX_CHOSEN - len(chosen), 0)]
    if parameters == chosen:
        return chosen
    jacobian = _stacked(network, sensitivities(network, parameters), signals)
    kept = list(range(len(chosen)))
    for i in range(len(chosen), len(parameters)):
        if _distinct(jacobian[:, i], jacobian[:, kept]):
            kept.append(i)
    return [parameters[i] for i in kept]


def open_parameters(network: Network, tracked: Sequence[str], signals: Collection[str]) -> dict[str, str]:
    """Why each parameter that the signals don't settle is open, and the signal that would settle it."""
    signals = with_implied_means(network, signals)
    varied, fixed = sensitivities(network, tracked), sensitivities(network, tracked, mix_varies=False)
    possible, sure = determined(network, varied, signals), determined(network, fixed, signals)
    missing = [
        a
        for a in network.addresses("busy", "latency", "throughput")
        if a not in signals and a.replace(".busy", ".utilization") not in signals
    ]
    remarks = {}
    for i, address in enumerate(tracked):
        if not sure[i]:
            nearest = sorted(missing, key=lambda a: -abs(fixed[:, network.slots[a].place, i]).mean())[:12]
            helps = [a for a in nearest if determined(network, fixed, [*signals, a])[i]][:2]
            problem = (
                "determined only while the mix of requests varies"
                if possible[i]
                else "can't be determined from these signals"
            )
            remedy = (
                f"add {' or '.join(helps)}"
                if helps
                else f"no one signal would settle it; try {' and '.join(nearest[:2])}"
                if nearest
                else "track less"
            )
            remarks[address] = f"{problem}; {remedy}"
    return remarks
