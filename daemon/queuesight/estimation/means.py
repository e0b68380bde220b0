"""A mean latency for an entry of which only percentiles are measured."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from queuesight.common.arrays import Floats
from queuesight.estimation.tails import predict
from queuesight.model.network import PERCENTILES, Network
from queuesight.solver.solution import solve

PATIENCE = 10  # windows
_SHAPES = np.geomspace(1_000, 0.3, 200)  # of gamma distributions, from narrow to wide


class Basis(NamedTuple):
    """What a mean is taken from. Each gives a slightly different one, so it is kept until others have lasted."""

    signals: tuple[str, ...]
    outvoted: int = 0  # windows in a row that offered others


def choose_bases(
    network: Network, signals: Collection[str], earlier: Mapping[str, Basis], known: Collection[str]
) -> dict[str, Basis]:
    """By mean, for each entry that has had percentiles. `known` are the signals of earlier windows."""
    bases, offers = dict(earlier), dict[str, tuple[str, ...]]()
    for address in sorted(network.percentiles_among(signals)):
        mean = f"{network.slots[address].name}.latency"
        offers[mean] = (*offers.get(mean, ()), address)
    offers |= {mean: (mean,) for mean in [*offers, *earlier] if mean in signals}
    for mean, offer in offers.items():
        basis = earlier.get(mean, Basis((mean,) if mean in known else offer))
        settled = offer in (basis.signals, (mean,)) or basis.outvoted >= PATIENCE
        bases[mean] = Basis(offer) if settled else Basis(basis.signals, basis.outvoted + 1)
    return bases


def implied_means(
    network: Network, signals: Mapping[str, float], bases: Mapping[str, Basis], values: Callable[[], Floats]
) -> dict[str, float]:
    return {
        mean: _mean_from(network, {address: signals[address] for address in basis.signals}, values)
        for mean, basis in bases.items()
        if mean not in signals and signals.keys() >= set(basis.signals)
    }


def _mean_from(network: Network, measured: Mapping[str, float], values: Callable[[], Floats]) -> float:
    """From some percentiles of one entry: the mean of the gamma distribution through two, or else as in the model."""
    shares = {address: PERCENTILES[network.slots[address].quantity] for address in measured}
    lowest, *others = sorted(shares, key=shares.__getitem__)
    if not others:
        solution = solve(network, values())
        modelled = predict(network, solution, [lowest], {})[0]
        return float(measured[lowest] * solution.latency[network.slots[lowest].owner] / modelled)
    higher = min(others, key=lambda address: abs(math.log((1 - shares[address]) / 0.05)))
    low, high = (gammaincinv(_SHAPES, shares[address]) / _SHAPES for address in (lowest, higher))
    return float(measured[lowest] / np.interp(measured[higher] / measured[lowest], high / low, low))
