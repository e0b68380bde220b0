"""The cost of a start, and of a window beside a peer: python -m benchmarks.cost [peer] [start]."""

import os
import tempfile
import time

import numpy as np
import psutil

from benchmarks.common import load_case, read_rows, run_parts
from benchmarks.fleet import shop_config, stored_fleet
from tests.support.servers import Daemon, Prometheus

PEER_WINDOWS = slice(20, 40)  # with a step of the think time in the middle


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
    run_parts({"peer": peer, "start": start})
