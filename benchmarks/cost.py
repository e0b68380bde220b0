"""What a window and a start cost: python -m benchmarks.cost [shop] [tiers] [peer] [start]. It wants a quiet machine."""

import itertools
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import yaml

from benchmarks import earlier
from benchmarks.common import data, load_case, read_rows, run_parts
from benchmarks.fleet import SHOP, shop_config, stored_fleet
from tests.support.models import chain, simulated_windows
from tests.support.servers import QUEUESIGHT, Daemon, Prometheus

FEW = 2  # windows, whose replay is little but the start
PEER_WINDOWS = slice(20, 40)  # with a step of the think time in the middle


def cpu_of_replay(command, config, windows):
    process = subprocess.Popen([command, "replay", config, windows, "--format", "jsonl"], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime


def add_ratio(marks, what, config, windows, mark, rounds):
    """The releases take turns, and each counts with its best round."""
    lines, costs = windows.read_text().splitlines(keepends=True), {QUEUESIGHT: [], earlier.command("0.1.0"): []}
    with tempfile.NamedTemporaryFile("w") as few:
        few.writelines(lines[: 1 + FEW])
        few.flush()
        starts = {c: min(cpu_of_replay(c, config, few.name) for _ in range(3)) for c in costs}
    for _ in range(rounds):
        for command, own in costs.items():
            own.append((cpu_of_replay(command, config, windows) - starts[command]) / (len(lines) - 1 - FEW))
    now, then = (1e3 * min(own) for own in costs.values())
    marks.add(f"{what}: {now:.2f} ms against {then:.2f} ms", f"{now / then:.3f}", f"{mark:.3f}", now / then <= mark)


def shop(marks):
    add_ratio(marks, "CPU for a window of the shop", data(SHOP) / "config.yaml", data(SHOP) / "windows.csv", 1 / 3, 5)


def forty_tiers(branches, threads):
    def entry(i):
        callees = range(branches * i + 1, min(branches * (i + 1) + 1, 40))
        return {"demand": 0.005, "calls": {f"e{j}": 1 for j in callees}} | ({} if i else {"rate": 100})

    return chain(*((f"t{i}", {"cores": 2}, threads, {f"e{i}": entry(i)}) for i in range(40)))


def tiers(marks):
    shapes = {"a chain": (1, None), "a chain with pools": (1, 64), "a tree with pools": (3, 64)}
    for (name, (branches, threads)), count in itertools.product(shapes.items(), (240, 2_880)):
        model, loads = forty_tiers(branches, threads), 100 * (1 + 0.3 * np.sin(np.arange(count) / 60))
        rows = [{"time": w.time} | w.values for w in simulated_windows(model, [{"e0.rate": x} for x in loads], 15)]
        with tempfile.TemporaryDirectory() as folder:
            config, windows = Path(folder, "config.yaml"), Path(folder, "windows.csv")
            config.write_text(yaml.safe_dump({"version": 1, "window": 15, "services": {"deep": {"model": model}}}))
            windows.write_text("".join(",".join(map(str, row)) + "\n" for row in (rows[0], *map(dict.values, rows))))
            add_ratio(marks, f"40 tiers as {name}, over {count} windows", config, windows, 0.1, 1)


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
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{name}/compiled"}
        daemon, times = Daemon(name, shop_config(server.url, 900), env=environment), []
        for _ in range(4):
            started = time.perf_counter()
            with daemon:
                times.append(time.perf_counter() - started)
                daemon.wait_for("warming_up", 0)
                memory = psutil.Process(daemon.process.pid).memory_info().rss / 2**20
        print(f"The first start, which compiles, takes {times[0]:.0f} s.")
        marks.add("start to ready, once compiled", f"{np.median(times[1:]):.1f} s", "3 s", np.median(times[1:]) <= 3)
        marks.add("memory for one service", f"{memory:.0f} MB", "250 MB", memory <= 250)
        marks.add(
            "compilations announced", str(len(daemon.events("compiling"))), "1", len(daemon.events("compiling")) == 1
        )


if __name__ == "__main__":
    run_parts({"shop": shop, "tiers": tiers, "peer": peer, "start": start})
