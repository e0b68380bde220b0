"""Models, and windows of known truth."""

import copy

import numpy as np

from queuesight.common.window import Window
from queuesight.model.network import build_network
from queuesight.model.schema import Model
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.service import Service
from queuesight.simulator.simulation import simulate
from queuesight.solver.solution import solve

START = 1_767_225_600


def tier(entries, threads=None, **processor):
    """One task, `app`, on one processor, `cpu`."""
    task = {"processor": "cpu", "entries": entries} | ({"threads": threads} if threads else {})
    return {"processors": {"cpu": processor}, "tasks": {"app": task}}


def chain(*tiers):
    """Each tier is (name, its processor's settings, threads, entries), on a processor of its own."""
    return {
        "processors": {name: processor for name, processor, _, _ in tiers},
        "tasks": {
            name: {"processor": name, "entries": entries} | ({"threads": threads} if threads else {})
            for name, _, threads, entries in tiers
        },
    }


def web_system(think=1.0, query=0.01):
    """Figure 2 of Zheng and others."""
    page = {"users": 100, "think": think, "demand": 0.005, "delay": 0.05, "calls": {"query": 0.4, "read": 0.2}}
    return chain(
        ("web", {}, 50, {"page": page}),
        ("db", {}, 1, {"query": {"demand": query}}),
        ("disk", {}, 1, {"read": {"demand": 0.015}}),
    )


def fork_join(utilization):
    """Two M/M/1 queues with a service time of one second."""
    page = {"rate": float(utilization), "parallel": True, "calls": {"a": 1, "b": 1}}
    return chain(
        ("web", {}, None, {"page": page}), *((n, {"discipline": "fcfs"}, None, {n: {"demand": 1}}) for n in "ab")
    )


ONE_QUEUE = tier({"api": {"rate": 20, "demand": 0.01}})
TWO_TIERS = chain(
    (
        "web",
        {"cores": 2},
        32,
        {
            "browse": {"rate": 30, "demand": 0.008, "calls": {"query": 1}},
            "buy": {"rate": 10, "demand": 0.02, "delay": 0.03, "calls": {"query": 2}},
        },
    ),
    ("db", {"cores": 2}, 16, {"query": {"demand": 0.01}}),
)
DEMANDS = ["browse.demand", "buy.demand", "query.demand"]


def guessing(model, guesses):
    """A copy of the model with other values, by address, for its entries."""
    model = copy.deepcopy(model)
    entries = {name: entry for task in model["tasks"].values() for name, entry in task["entries"].items()}
    for address, value in guesses.items():
        name, quantity = address.split(".")
        entries[name][quantity] = value
    return model


def network_of(model):
    return build_network(Model.model_validate(model))


def solved(model, changes=None):
    network = network_of(model)
    return network.named(solve(network, network.with_values(changes or {})).measurements)


def simulated(model, seconds, seed=1):
    network = network_of(model)
    return network.named(simulate(network, network.values[None], seconds, seed, warm_up=0).measurements[0])


def simulated_windows(model, changes, seconds=30, seed=1):
    """One window for each dictionary of changes."""
    network = network_of(model)
    schedule = np.array([network.with_values(change) for change in changes])
    return simulate(network, schedule, seconds, seed).windows(START, network.addresses("rate", "latency", "busy"))


def noisy_windows(model, changes, noise=0.02, seed=1, seconds=30, signals=None):
    """Likewise, but quick: the solver's means with lognormal noise."""
    network, rng, windows = network_of(model), np.random.default_rng(seed), []
    for i, change in enumerate(changes, 1):
        values = network.with_values(change)
        means = network.named(solve(network, values).measurements)
        window = {address: float(values[network.slots[address].place]) for address in network.addresses("rate")}
        for address in signals or network.addresses("latency", "busy"):
            window[address] = means[address] * float(np.exp(noise * rng.normal()))
        windows.append(Window(START + i * seconds, window))
    return windows


def queue_window(number, demand=0.01, start=START, seconds=30):
    """The record of an M/M/1 queue, by the textbook, under a load that varies."""
    rate = 20 + number % 5
    return {
        "time": start + number * seconds,
        "api.rate": rate,
        "api.latency": demand / (1 - rate * demand),
        "cpu.busy": rate * demand,
    }


def monitor_of(model, seconds=30, **settings):
    return Monitor("test", Service.model_validate({"model": model, **settings}), seconds)


def track(model, windows, seconds=30, **settings):
    monitor = monitor_of(model, seconds, **settings)
    return [monitor.step(window) for window in windows]


def events(reports, kind):
    """Each with the number of its window."""
    return [(i, event) for i, report in enumerate(reports) for event in report.events if event.kind == kind]


def numbers_in(plain):
    """All the floats of nested dictionaries and lists. JSON would show a NaN as null."""
    if isinstance(plain, dict | list | tuple):
        return [
            number for part in (plain.values() if isinstance(plain, dict) else plain) for number in numbers_in(part)
        ]
    return [plain] if isinstance(plain, float) else []
