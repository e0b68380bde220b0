"""The cost of a window, a replay and a start: python -m benchmarks.cost [PART...]"""

import csv
import math
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import yaml

from benchmarks import earlier
from benchmarks.common import data, load_case, read_rows, run_parts
from benchmarks.fleet import shop_config, stored_fleet
from benchmarks.scorecard import RELEASE, cost_of_a_window, cpu_of
from queuesight.common.window import Request
from queuesight.simulator.simulation import simulate
from tests.support import logs
from tests.support.models import ONE_QUEUE, START, chain, monitor_of, network_of
from tests.support.servers import QUEUESIGHT, Daemon, Prometheus

DAY, INCIDENT = 1440, 30  # windows of a minute
PEER_WINDOWS = slice(20, 40)  # with a step of the think time in the middle


def system(tiers, incident=0):
    """A tree of services through a day. Then, for so many windows, a release fills the first one that is called."""

    def entry(i):
        calls = {f"e{k}": 0.8 for k in (2 * i + 1, 2 * i + 2) if k < tiers}
        return {"demand": 0.02, "delay": 0.005, "calls": calls} | ({} if i else {"rate": 20})

    model = chain(*((f"t{i}", {"cores": 2}, 64, {f"e{i}": entry(i)}) for i in range(tiers)))
    network = network_of(model)
    changes = [{"e0.rate": 20 + 10 * math.sin(2 * math.pi * i / DAY)} for i in range(DAY)]
    schedule = [network.with_values(change) for change in changes + [{"e1.demand": 0.125}] * incident]
    signals = network.addresses("rate", "latency", "busy", "throughput")
    return model, simulate(network, np.array(schedule), 60, 1).windows(START, signals)


def configured(folder, model):
    services = {"system": {"model": model}}
    (path := Path(folder, "config.yaml")).write_text(yaml.safe_dump({"version": 1, "window": 60, "services": services}))
    return path


def windows(_):
    for tiers in (3, 3, 6, 30):  # the first loads the kernels
        model, recorded = system(tiers, INCIDENT)
        monitor, times = monitor_of(model, 60), [time.process_time()]
        for window in recorded:
            report = monitor.step(window)
            times.append(time.process_time())
        healthy, hurt = (part.mean() * 1e3 for part in np.split(np.diff(times), [DAY]))
        print(f"{tiers} tiers: {healthy:.1f} ms healthy; {hurt:.1f} ms while {report.condition}, with {report.drift}")
    print(f"incidents/15s: {cost_of_a_window(QUEUESIGHT, data('incidents/15s')) * 1e3:.1f} ms")


def day(marks):
    model, recorded = system(10)
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "day.csv")).open("w") as file:
            writer = csv.DictWriter(file, ["time", *recorded[0].values])
            writer.writeheader()
            writer.writerows({"time": window.time, **window.values} for window in recorded)
        replay = "replay", configured(folder, model), path
        then, now = (min(cpu_of(c, *replay)[0] for _ in range(2)) for c in (earlier.command(RELEASE), QUEUESIGHT))
    marks.add(f"a day of ten services ({RELEASE}: {then:.1f} s)", f"{now:.1f} s", "10 s", now < 10)


def one_queue(count):
    """Requests of an M/M/1 queue, by Lindley's recursion."""
    rng, arrival, done = np.random.default_rng(1), START, 0.0
    for gap, work in rng.exponential([1 / 50, 0.01], (count, 2)).tolist():
        arrival += gap
        done = max(done, arrival) + work
        yield Request(done, "api", done - arrival)


def log(marks):
    with tempfile.TemporaryDirectory() as folder:
        config = configured(folder, ONE_QUEUE)
        files = [logs.write(Path(folder, f"{n}.jtl"), logs.jmeter(one_queue(n))) for n in (50_000, 500_000)]
        for command in ("replay", "calibrate"):
            short, long = (min(cpu_of(QUEUESIGHT, command, config, file)[0] for _ in range(2)) for file in files)
            figure = f"{long:.1f} s over {short:.1f} s"
            marks.add(f"{command}: 500,000 rows of JMeter over 50,000", figure, "10 times", long <= 10 * short)


def peer(marks):
    from benchmarks.peer import track_think_time

    truth = np.array([float(row["page.think"]) for row in read_rows("traces/think-steps/truth.csv")[PEER_WINDOWS]])
    for _ in range(2):  # the first round warms up
        monitor, windows = load_case("traces/think-steps")
        started = time.perf_counter()
        ours = [monitor.step(window).parameters["page.think"].value for window in windows[PEER_WINDOWS]]
        our_time = time.perf_counter() - started
    started = time.perf_counter()
    theirs = track_think_time(np.array([list(window.values.values()) for window in windows[PEER_WINDOWS]]).T)
    their_time = time.perf_counter() - started
    times = f"{our_time / len(truth) * 1e3:.2f} ms against {their_time / len(truth):.2f} s"
    marks.add(
        f"a window against infer_lqn ({times})",
        f"{their_time / our_time:,.0f} times faster",
        "1,000 times",
        their_time >= 1000 * our_time,
    )
    our_error, their_error = (np.abs(np.array(found) / truth - 1).mean() for found in (ours, theirs))
    marks.add("mean error there", f"{our_error:.1%}", f"below its {their_error:.1%}", our_error < their_error)


def start(marks):
    with (
        tempfile.TemporaryDirectory() as name,
        Prometheus(name, history=stored_fleet(1, time.time() - 900, 100)) as server,
    ):
        firsts = []
        for command in (earlier.command(RELEASE), QUEUESIGHT):
            (folder := Path(name, Path(command).name)).mkdir()
            environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "compiled")}
            daemon, times = Daemon(folder, shop_config(server.url, 900), executable=command, env=environment), []
            for _ in range(4):
                started = time.perf_counter()
                with daemon:
                    times.append(time.perf_counter() - started)
                    daemon.wait_for("warming_up", 0)
                    memory = psutil.Process(daemon.process.pid).memory_info().rss / 2**20
            firsts.append(times[0])
    (then, now), later = firsts, np.median(times[1:])
    marks.add("the first start, which compiles", f"{now:.0f} s", f"half of {RELEASE}'s {then:.0f} s", now <= then / 2)
    marks.add("start to ready, once compiled", f"{later:.1f} s", "3 s", later <= 3)
    marks.add("memory for one service", f"{memory:.0f} MB", "250 MB", memory <= 250)


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (windows, day, log, peer, start)})
