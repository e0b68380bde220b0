"""The modes of a configured tracker.

The state is the tracked parameters x. If any mode follows a trend, x ← g x, their growth factors g come after them.
A mode without a trend holds g at 1 with no variance, so that all can be mixed, as Zhang and others do.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np
from pydantic import TypeAdapter, ValidationError

from queuesight.common.arrays import Flags, Floats, Ints, diagonals
from queuesight.common.errors import InputError, SettingError, quoted, unknown
from queuesight.estimation import kalman
from queuesight.estimation.kalman import Gaussian
from queuesight.estimation.settings import ModeSettings, Motion, TrackerSettings
from queuesight.model.network import INPUTS, PARAMETERS, Network, parse_value
from queuesight.model.schema import Discipline, Scv

SOJOURN = 100  # windows, for a configured mode that names none


class Variant(NamedTuple):
    """The model as one mode sees it."""

    network: Network
    places: Ints  # of the values that the mode sets
    values: Floats


@dataclass(frozen=True)
class Modes:
    names: tuple[str, ...]
    steps: Floats  # by mode and parameter: the standard deviation of one window's relative change
    trending: Flags
    trend_steps: Floats
    switching: Floats
    rfacs: tuple[float | None, ...]  # the standard deviation of every measurement's logarithm, unless it is learned
    variants: tuple[Variant, ...]
    variant_of: Ints

    @cached_property
    def trends(self) -> bool:
        return bool(self.trending.any())

    @cached_property
    def size(self) -> int:
        """Of the state."""
        return int(self.steps.shape[1] * (2 if self.trends else 1))


def move(states: Gaussian, modes: Modes, scale: Floats) -> Gaussian:
    """Each mode's process model over one window. Steps are relative to `scale`, by parameter."""
    count, size = len(scale), modes.size
    noise = np.zeros(states.covariance.shape)
    diagonals(noise)[:, :count] = (modes.steps * scale) ** 2
    if size == count:
        return Gaussian(states.mean, states.covariance + noise)
    level, trend = np.arange(count), np.arange(count, size)
    trending = modes.trending[:, None]
    values, growth = states.mean[:, :count], np.where(trending, states.mean[:, count:], 1.0)
    jacobian = np.zeros_like(noise)
    jacobian[:, level, level] = growth
    jacobian[:, level, trend] = values * trending
    jacobian[:, trend, trend] = trending
    noise[:, trend, trend] = (modes.trend_steps[:, None] * trending) ** 2
    return kalman.predict(states, np.hstack([growth * values, growth]), jacobian, noise)


def vary(network: Network, changes: dict[str, str]) -> Variant:
    """Apply a mode's `set`, which beside any address takes `PROCESSOR.discipline` and `ENTRY.scv`."""
    discipline, scv, numbers = network.shape.discipline.copy(), network.shape.scv.copy(), {}
    valid = [f"{p}.discipline" for p in network.processors] + [f"{e}.scv" for e in network.entries]
    valid += network.addresses(*INPUTS, *PARAMETERS)
    for address, text in changes.items():
        name, _, quantity = address.rpartition(".")
        try:
            if address not in valid:
                raise InputError(unknown("address", address, valid))
            if quantity == "discipline":
                if text not in get_args(Discipline):
                    raise InputError(unknown("discipline", text, get_args(Discipline)))
                discipline[network.processors.index(name)] = get_args(Discipline).index(text)
            elif quantity == "scv":
                scv[network.entries.index(name)] = TypeAdapter(Scv).validate_python(text)
            else:
                numbers[address] = parse_value(address, text)
                network.with_values(numbers)
        except ValidationError:
            raise SettingError((address,), f"an scv is a number from 0 to 100, not {quoted(text)}") from None
        except InputError as error:
            raise SettingError((address,), str(error)) from None
    varied = replace(network, shape=network.shape._replace(discipline=discipline, scv=scv))
    return Variant(varied, network.places(numbers), np.array(list(numbers.values()), dtype=float))


def build_modes(network: Network, parameters: int, settings: TrackerSettings, window: float) -> Modes:
    named = settings.modes or {"ekf": ModeSettings(**{key: getattr(settings, key) for key in Motion.model_fields})}
    modes = list(named.values())
    leave = np.array([min(window / mode.sojourn, 1.0) if mode.sojourn else 1 / SOJOURN for mode in modes])
    switching = np.repeat(leave[:, None] / max(len(modes) - 1, 1), len(modes), axis=1)
    np.fill_diagonal(switching, 1 - leave if len(modes) > 1 else 1)
    distinct = [mode.set for m, mode in enumerate(modes) if all(mode.set != other.set for other in modes[:m])]
    return Modes(
        names=tuple(named),
        steps=np.array([[mode.qfac] * parameters for mode in modes]),
        trending=np.array([mode.process == "ar1" for mode in modes]),
        trend_steps=np.array([mode.trend_qfac for mode in modes]),
        switching=switching,
        rfacs=tuple(settings.noise(window, mode.rfac) for mode in modes),
        variants=tuple(vary(network, changes) for changes in distinct),
        variant_of=np.array([distinct.index(mode.set) for mode in modes]),
    )
