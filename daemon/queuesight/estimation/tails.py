"""Percentiles as the model gives them, corrected by how the measured ones have differed."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from queuesight.common import robust
from queuesight.common.arrays import Floats
from queuesight.estimation.table import Table
from queuesight.model.network import PERCENTILES, Network
from queuesight.solver.means import Solution
from queuesight.solver.moments import moments_of
from queuesight.solver.percentiles import percentiles

LEVEL, SLOPE = 1.0, 0.3  # the priors' standard deviations
ROW_ERROR = 0.03  # that no averaging removes
FEWEST_ROWS = 3


class Correction(NamedTuple):
    """log(measured / modelled) = level + slope · the share of the mean latency that is queueing."""

    level: float
    slope: float


def predict(
    network: Network, solution: Solution, addresses: Sequence[str], corrections: Mapping[str, Correction]
) -> Floats:
    """By address, in the last axis."""
    modelled, queueing = _modelled(network, solution, addresses)
    level, slope = np.array([_nearest(network, address, corrections) for address in addresses]).reshape(-1, 2).T
    return np.asarray(modelled * np.exp(level + slope * queueing))


def by_address(
    network: Network, solution: Solution, addresses: Sequence[str], corrections: Mapping[str, Correction]
) -> dict[str, float]:
    found = predict(network, solution, addresses, corrections).tolist() if addresses else []
    return dict(zip(addresses, found, strict=True))


def unmeasured(network: Network, addresses: Sequence[str], corrections: Mapping[str, Correction]) -> list[str]:
    """Those that rest on the model alone."""
    measured = {address.rpartition(".")[0] for address in corrections}
    return [address for address in addresses if network.slots[address].name not in measured]


def learn_corrections(network: Network, table: Table, solution: Solution, seconds: float) -> dict[str, Correction]:
    """By a robust ridge regression over the history, given the baseline's `solution` for its rows."""
    addresses = network.percentiles_among(table.columns)
    if not addresses or not len(table):
        return {}
    modelled, queueing = _modelled(network, solution, addresses)
    requests = solution.measurements[:, network.spans["throughput"]] * (seconds * table.windows)[:, None]
    corrections = {}
    for address, gaps, shares in zip(addresses, (table.logs(addresses) - np.log(modelled)).T, queueing.T, strict=True):
        slot, seen = network.slots[address], np.isfinite(gaps) & (solution.offered.max(axis=1) < 1)
        if seen.sum() >= FEWEST_ROWS:
            beyond = requests[seen, slot.owner] * (1 - PERCENTILES[slot.quantity])
            corrections[address] = _regress(gaps[seen], shares[seen], np.sqrt(ROW_ERROR**2 + 0.1 / (beyond + 1e-3)))
    return corrections


def _modelled(network: Network, solution: Solution, addresses: Sequence[str]) -> tuple[Floats, Floats]:
    moments, entries = moments_of(network, solution), [network.slots[address].owner for address in addresses]
    queueing = moments.queueing[..., entries] / (solution.latency[..., entries] + 1e-12)
    return percentiles(network, solution, moments, addresses), np.minimum(queueing, 1.0)


def _nearest(network: Network, address: str, corrections: Mapping[str, Correction]) -> Correction:
    """A percentile that isn't measured borrows from the next of its entry that is."""
    name, quantity = network.slots[address][:2]
    nearest = sorted(
        PERCENTILES, key=lambda other: abs(math.log((1 - PERCENTILES[other]) / (1 - PERCENTILES[quantity])))
    )
    return next((corrections[a] for other in nearest if (a := f"{name}.{other}") in corrections), Correction(0.0, 0.0))


def _regress(gaps: Floats, shares: Floats, noise: Floats) -> Correction:
    regressors, left = np.column_stack([np.ones(len(gaps)), shares]), gaps - np.median(gaps)
    for _ in range(4):  # iteratively reweighted
        scaled = noise * max(float(robust.deviation((left / noise)[:, None])[0]), 0.3)
        weighted = regressors.T / (scaled**2 + (left / robust.WILD) ** 2)
        found = np.linalg.solve(weighted @ regressors + np.diag([LEVEL**-2, SLOPE**-2]), weighted @ gaps)
        left = gaps - regressors @ found
    return Correction(*found.tolist())
