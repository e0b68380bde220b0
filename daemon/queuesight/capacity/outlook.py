"""What the tracked model says of now and of each horizon."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import Field

from queuesight.capacity.forecast import Forecaster, predict
from queuesight.capacity.headroom import NO_HEADROOM, Headroom
from queuesight.capacity.replicas import ReplicaPlan
from queuesight.common.arrays import Floats
from queuesight.common.settings import PositiveDuration, Settings
from queuesight.model.network import LOADS, RANGES, Network
from queuesight.solver.means import Solution


class CapacitySettings(Settings):
    horizons: Annotated[tuple[PositiveDuration, ...], Field(max_length=8)] = (600.0,)
    utilization: float = Field(0.8, gt=0, le=1)


@dataclass(frozen=True)
class Horizon:
    load: dict[str, float]
    predicted: dict[str, float]
    stable: bool
    replicas: dict[str, int] | None  # None while warming up or unreliable, or if no number would meet the objectives


@dataclass(frozen=True)
class Outlook:
    horizons: dict[str, Horizon] = field(default_factory=dict)
    headroom: Headroom = NO_HEADROOM
    highest_load: float | None = None  # seen, over the present
    model_only: list[str] = field(default_factory=list)  # percentiles that no measurement has corrected


def horizon_of(
    network: Network, solution: Solution, percentiles: dict[str, float], plan: ReplicaPlan | None
) -> Horizon:
    addresses = network.addresses(*LOADS)
    return Horizon(
        load=dict(zip(addresses, solution.values[network.places(addresses)].tolist(), strict=True)),
        predicted=network.named(solution.measurements) | percentiles,
        stable=solution.stable,
        replicas=dict(zip(network.processors, plan.replicas, strict=True)) if plan else None,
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
