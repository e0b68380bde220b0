"""Compile, or load, all that a window will need. Otherwise the first would wait for it, and hold up the rest."""

from contextlib import suppress
from functools import cache, partial

from queuesight.common.budget import OverBudget, within
from queuesight.common.window import Window
from queuesight.config.schema import Config
from queuesight.estimation import tails
from queuesight.model.network import Network
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.service import Service
from queuesight.runtime import precompile
from queuesight.solver.solution import at_own_load, solve

_TASK = {"processor": "cpu", "entries": {"api": {"rate": 20, "demand": 0.01}}}
_SERVICE = {"model": {"processors": {"cpu": {}}, "tasks": {"app": _TASK}}, "drift": {"warm_up": 3}}


def warm_up(config: Config) -> None:
    _step_through()
    for name, service in config.services.items():
        with suppress(OverBudget):  # its own windows will show that it is slow
            within(1.0, partial(_solve_once, service.network, config.schema_of(name).percentiles))


def _solve_once(network: Network, percentiles: list[str]) -> None:
    tails.by_address(network, solve(network, network.values), percentiles, {})


@cache
def _step_through() -> None:
    """A queue through warm-up, and then a jump."""
    precompile.begin()
    monitor = Monitor("", Service.model_validate(_SERVICE), 30.0)
    for number, demand in enumerate([0.01] * 6 + [0.02], 1):
        monitor.step(
            Window(
                30.0 * number, {"api.rate": 20.0, "api.latency": demand / (1 - 20 * demand), "cpu.busy": 20 * demand}
            )
        )
    values = monitor.network.values.copy()
    values[monitor.network.spans["reference_rate"]] = values[monitor.network.spans["highest_rate"]] = 20.0
    at_own_load(monitor.network, values)
