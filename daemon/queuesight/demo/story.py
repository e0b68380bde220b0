"""What happens to the shop, and playing it into the daemon faster than real time."""

import asyncio
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.resources import files
from pathlib import Path

import numpy as np

from queuesight.common.window import Window
from queuesight.config.loading import parse_config
from queuesight.config.schema import Config
from queuesight.model.network import Network
from queuesight.runtime.daemon import in_background
from queuesight.runtime.engine import Engine
from queuesight.simulator.simulation import simulate

SERVICE = "shop"
HISTORY = 80  # windows that are played before the daemon is ready
CYCLE = 240  # windows, after which the story repeats
SURGE, RELEASE, OUTAGE = range(10, 40), range(60, 120), range(150, 195)
CHAPTERS = {
    SURGE.start: "A campaign doubles the traffic. No request costs more, so there should be no alert.",
    SURGE.stop: "The campaign ends.",
    RELEASE.start: "A database release makes each query cost 45% more CPU.",
    RELEASE.stop: "The release is rolled back.",
    OUTAGE.start: "The next release drops an index. Each query costs four times the CPU, which fills the database.",
    OUTAGE.stop: "That is rolled back too. The story will begin again.",
}
# The configuration holds only first guesses at these.
TRUTH = {"browse.demand": 0.008, "checkout.demand": 0.016, "catalog.demand": 0.012, "order.demand": 0.03}
TRUTH |= {"query.demand": 0.008, "write.demand": 0.014, "checkout.delay": 0.04}


def demo_config() -> Config:
    return parse_config(files("queuesight.demo").joinpath("shop.yaml").read_text(), Path("shop.yaml"))


def window_at(network: Network, number: int, start: float, length: float) -> Window:
    """Number 0 is the first after the history."""
    return replace(
        _scene(network, number % CYCLE if number >= 0 else number, length), time=start + (number + 1) * length
    )


@cache
def _scene(network: Network, number: int, length: float) -> Window:
    turn = 2 * math.pi * number / CYCLE
    load = (1 + 0.12 * math.sin(2 * turn)) * (2.0 if number in SURGE else 1.0)
    changes = TRUTH | {"browse.rate": 40 * load, "checkout.rate": 12 * load * (1 + 0.3 * math.sin(5 * turn))}
    version, cost = ("2.1", 1.45) if number in RELEASE else ("2.2", 4.0) if number in OUTAGE else ("2.0", 1.0)
    changes["query.demand"] *= cost
    simulation = simulate(network, np.array([network.with_values(changes)]), length, seed=number + HISTORY, log=True)
    [window] = simulation.windows(0, (*network.addresses("latency", "busy", "throughput"), "browse.p95"))
    # A server counts a request once it has answered it.
    rates = {address.replace(".rate", ".throughput"): address for address in network.addresses("rate")}
    values = {rates.get(address, address): value for address, value in window.values.items()}
    return Window(0, values, versions={"db": (version,)})


async def play(engine: Engine, speed: float, tell: Callable[[float, str], None], on_ready: Callable[[], None]) -> None:
    network, length = engine.config.services[SERVICE].network, engine.config.window
    engine.token_hint = f"In this demo, the token is “{engine.config.api.secret('token')}”."
    start = time.time() // length * length
    for number in itertools.count(-HISTORY):
        if number == 0:
            engine.ready = True
            on_ready()
        if number >= 0:
            await asyncio.sleep(length / speed)
            if number % CYCLE in CHAPTERS:
                tell(start + number * length, CHAPTERS[number % CYCLE])
        window = await in_background(partial(window_at, network, number, start, length))
        await engine.deliver(SERVICE, (), window, time.time())
        await engine.idle()
