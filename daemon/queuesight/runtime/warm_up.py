"""Compile, or load, all that a window will need. Otherwise the first would wait for it, and hold up the rest."""

from functools import cache

from queuesight.common.window import Window
from queuesight.config.schema import Config
from queuesight.estimation import tails
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.service import Service
from queuesight.solver.solution import at_own_load, solve

_TASK = {"processor": "cpu", "entries": {"api": {"rate": 20, "demand": 0.01}}}
_SERVICE = {"model": {"processors": {"cpu": {}}, "tasks": {"app": _TASK}}, "drift": {"warm_up": 3}}


def warm_up(config: Config) -> None:
    _step_through()
    for name, service in config.services.items():
        solution = solve(service.network, service.network.values)
        tails.by_address(service.network, solution, config.schema_of(name).percentiles, {})
        Monitor(name, service, config.window_of(name))  # chooses what to track, which a fleet's members then share


@cache
def _step_through() -> None:
    """A queue through warm-up, and then a jump."""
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
