"""What the tracked model says of now and of each horizon."""

from dataclasses import dataclass, field

import numpy as np

from queuesight.capacity.forecast import Forecaster, predict
from queuesight.capacity.headroom import NO_FIGURE, Headroom
from queuesight.common.arrays import Floats
from queuesight.model.network import LOADS, RANGES, Network
from queuesight.solver.means import Solution


@dataclass(frozen=True)
class Horizon:
    load: dict[str, float]
    predicted: dict[str, float]
    stable: bool
    replicas: dict[str, int] | None  # for an autoscaler; None while warming up


@dataclass(frozen=True)
class Outlook:
    horizons: dict[str, Horizon] = field(default_factory=dict)
    headroom: Headroom = NO_FIGURE
    highest_load: float | None = None  # seen, over the present
    model_only: list[str] = field(default_factory=list)  # percentiles that no measurement has corrected
    replica_reasons: dict[str, str] = field(default_factory=dict)


def horizon_of(
    network: Network, solution: Solution, percentiles: dict[str, float], replicas: dict[str, int] | None
) -> Horizon:
    addresses = network.addresses(*LOADS)
    return Horizon(
        load=dict(zip(addresses, solution.values[network.places(addresses)].tolist(), strict=True)),
        predicted=network.named(solution.measurements) | percentiles,
        stable=solution.stable,
        replicas=replicas or None,
    )


def under_forecast(network: Network, values: Floats, forecaster: Forecaster, horizon: float, window: float) -> Floats:
    """`values` with the load that is expected `horizon` seconds on."""
    most = [RANGES[network.slots[address].quantity][1] for address in forecaster.loads]
    values = values.copy()
    values[network.places(forecaster.loads)] = np.minimum(predict(forecaster, horizon, window), most)
    return values


def with_percentiles(network: Network, means: dict[str, float], like: Horizon | None) -> dict[str, float]:
    """The filter predicts only means. Each percentile stands to its mean as it does in a horizon."""
    if like is None or len(like.predicted) <= len(means):
        return means
    of_mean = {address: f"{network.slots[address].name}.latency" for address in like.predicted if address not in means}
    return means | {
        address: like.predicted[address] * means[mean] / like.predicted[mean] for address, mean in of_mean.items()
    }
