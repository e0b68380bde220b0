"""The hypotheses among which the tracker chooses: the default set, or those of the configuration.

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
from queuesight.model.network import INPUTS, PARAMETERS, Network, parse_value
from queuesight.model.schema import Discipline, Scv
from queuesight.tracking import kalman
from queuesight.tracking.kalman import Gaussian
from queuesight.tracking.settings import ModeSettings, Motion, TrackerSettings

STEADY, MOVING, JUMP = 0.002, 0.05, 0.4  # the default modes' relative steps in one window
NOISY, WILD = 5.0, 0.3  # a noisy window's deviation is this many times the usual, but at most this much more
RESUMING = 0.25
MAX_SINGLES = 40  # with more parameters than this, a jump mode for each would cost too much
SOJOURN = 100  # windows, for a configured mode that names none


class Variant(NamedTuple):
    """The model as one mode sees it."""

    network: Network
    places: Ints  # of the values that the mode sets
    values: Floats


@dataclass(frozen=True)
class Modes:
    names: tuple[str, ...]  # several modes may share one
    steps: Floats  # by mode and parameter: the standard deviation of one window's relative change
    trending: Flags
    trend_steps: Floats
    switching: Floats
    start: Floats  # probabilities
    fixed_noise: Floats  # the variance of every measurement's logarithm, or 0 to use the learned noise
    variants: tuple[Variant, ...]
    variant_of: Ints
    # Mode 0 is the usual one. Among the default modes, the index of that which:
    noisy: int | None = None  # distrusts the whole window
    mismatch: int | None = None  # distrusts the model's latencies, and goes by the other signals
    wide_jump: int | None = None  # allows a change as large as the window suggests
    back_to_normal: int | None = None  # returns to what the long memory expects

    @cached_property
    def resuming(self) -> Floats:
        """The switching from a bank that was merged. It has missed several chances to go back to normal."""
        row = self.switching[:1].copy()
        row[0, self.back_to_normal] += RESUMING
        row[0, 0] -= RESUMING
        return row

    @cached_property
    def learns_noise(self) -> bool:
        return not self.fixed_noise.all()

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
    jacobian[:, level, level], jacobian[:, level, trend], jacobian[:, trend, trend] = (
        growth,
        values * trending,
        trending,
    )
    noise[:, trend, trend] = (modes.trend_steps[:, None] * trending) ** 2
    return kalman.predict(states, np.hstack([growth * values, growth]), jacobian, noise)


def noise_by_mode(modes: Modes, learned: Floats, latencies: Flags) -> Floats:
    """R for each mode, from the `learned` one. `latencies` marks the signals that are latencies."""
    noise: Floats = (modes.fixed_noise == 0)[:, None, None] * learned
    variances = diagonals(noise)
    variances += modes.fixed_noise[:, None]
    if modes.noisy is not None:
        wider = np.minimum(NOISY, 1 + WILD / np.sqrt(variances[modes.noisy]))
        noise[modes.noisy] *= wider[:, None] * wider
    if modes.mismatch is not None and not latencies.all():
        variances[modes.mismatch] += latencies
    return noise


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
    # A mean over a longer time is less noisy in proportion (Zheng and others, equation 8).
    noise_scale = (settings.rfac_window or settings.sliding or window) / (settings.sliding or window)
    if settings.type == "imm" and not settings.modes:
        return _default_modes(network, parameters, (settings.rfac or 0.0) ** 2 * noise_scale)

    named = settings.modes or {"ekf": ModeSettings(**{key: getattr(settings, key) for key in Motion.model_fields})}
    modes = list(named.values())
    leave = np.array([min(window / mode.sojourn, 1.0) if mode.sojourn else 1 / SOJOURN for mode in modes])
    switching = np.repeat(leave[:, None] / max(len(modes) - 1, 1), len(modes), axis=1)
    np.fill_diagonal(switching, 1 - leave if len(modes) > 1 else 1)
    fixed = np.array([(mode.rfac or settings.rfac or 0.0) ** 2 * noise_scale for mode in modes])
    distinct = [mode.set for m, mode in enumerate(modes) if all(mode.set != other.set for other in modes[:m])]
    return Modes(
        names=tuple(named),
        steps=np.array([[mode.qfac] * parameters for mode in modes]),
        trending=np.array([mode.process == "ar1" for mode in modes]),
        trend_steps=np.array([mode.trend_qfac for mode in modes]),
        switching=switching,
        start=np.full(len(modes), 1 / len(modes)),
        fixed_noise=fixed,
        variants=tuple(vary(network, changes) for changes in distinct),
        variant_of=np.array([distinct.index(mode.set) for mode in modes]),
    )


def _default_modes(network: Network, parameters: int, fixed_noise: float) -> Modes:
    """A release changes one thing, so each parameter has a jump mode of its own, which then names it."""
    singles = np.eye(parameters) if parameters <= MAX_SINGLES else np.ones((1, parameters))
    every = np.ones(parameters)
    # Each with its relative steps, and its probability: after another mode, and after itself. A change in mid-window
    # shows in two windows, and a spike comes back, so one jump makes the next likelier.
    kinds, steps, entering, staying = zip(
        ("steady", STEADY * every, 0.0, 0.0),
        ("moving", MOVING * every, 0.001, 0.7),
        ("noisy", STEADY * every, 0.01, 0.15),
        ("mismatch", 3 * MOVING * every, 0.0002, 0.8),
        ("wide_jump", JUMP * every, 0.002, 0.2),
        *(("jump", STEADY + JUMP * single, 0.02 / len(singles), 0.2) for single in singles),
        ("back_to_normal", STEADY * every, 0.03, 0.03),
        strict=True,
    )
    switching = np.tile(entering, (len(kinds), 1))
    np.fill_diagonal(switching, staying)
    switching[:, 0] = 1 - switching.sum(axis=1)
    return Modes(
        names=tuple({"wide_jump": "jump", "back_to_normal": "steady"}.get(kind, kind) for kind in kinds),
        steps=np.array(steps),
        trending=np.zeros(len(kinds), np.bool_),
        trend_steps=np.zeros(len(kinds)),
        switching=switching,
        start=switching[0],
        fixed_noise=np.full(len(kinds), fixed_noise),
        variants=(vary(network, {}),),
        variant_of=np.zeros(len(kinds), np.int64),
        noisy=kinds.index("noisy"),
        mismatch=kinds.index("mismatch"),
        wide_jump=kinds.index("wide_jump"),
        back_to_normal=kinds.index("back_to_normal"),
    )
