"""Regressions planted at many times of the healthy days of each production habit: python -m benchmarks.planted

A habit's own three regressions say little of how often one is found. These have its noise, and the solver's effects.
"""

from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import data, load_case
from queuesight.common.window import Window
from queuesight.model.readings import FULL, read
from queuesight.solver.solution import solve

DAY, IN_TIME, EVERY = 1440, 20, 47  # windows; the last is out of step with hourly jobs
DEARER = 1.3


def planted(network, usual, window, demand):
    """None where that would be an overload, in which the solver has nothing to say."""
    before = read(network, window.values, usual).values
    after = before.copy()
    after[network.slots[demand].place] *= DEARER
    solutions = [solve(network, values) for values in (before, after)]
    if solutions[1].offered.max() >= FULL:
        return None
    was, now = (network.named(solution.measurements) for solution in solutions)
    # What is far above the model is a job or a timeout, and doesn't grow with a demand.
    added = {a: (now[a] - was[a]) * min(value / was[a], DEARER) for a, value in window.values.items() if a in was}
    return Window(window.time, {a: value + added.get(a, 0.0) for a, value in window.values.items()})


def is_named(monitor, windows, demand):
    return any(demand in report.drift and report.drift_ratios[demand] > 1 for report in map(monitor.step, windows))


def trials(folder):
    monitor, windows = load_case(folder)
    network, states, named = monitor.network, {}, []
    for i, window in enumerate(windows[: 3 * DAY]):
        if i in range(DAY, 3 * DAY - IN_TIME, EVERY):
            states[i] = monitor.state
        monitor.step(window)
    usual = monitor.state.model.baseline.fit.apply(network, network.values)
    for i, state in states.items():
        for demand in network.addresses("demand"):
            dearer = [planted(network, usual, window, demand) for window in windows[i : i + IN_TIME]]
            if all(dearer):
                monitor.resume(state)
                named.append(is_named(monitor, dearer, demand))
    return f"{folder.name}: {sum(named)} of {len(named)} named ({sum(named) / len(named):.0%})"


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        print(*pool.map(trials, sorted(data("production").iterdir())), sep="\n")
