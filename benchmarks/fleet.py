"""python -m benchmarks.fleet [step] [peer] [start] [fleet]; all of them by default. It wants a quiet machine."""

import json
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import yaml

from benchmarks.common import Marks, data, load_case, read_rows
from tests.support.servers import Daemon, Prometheus, free_port, http

SHOP, WINDOW = "traces/shop-healthy", 15
BACKFILL, MEASURED = 24, 8  # windows: enough to end warm-up, and then those that are timed
PEER_WINDOWS = slice(20, 40)  # with a step of the think time in the middle


def step(marks, _):
    monitor, windows = load_case(SHOP)
    monitor.step(windows[0])
    started = time.process_time()
    for window in windows[1:]:
        monitor.step(window)
    each = (time.process_time() - started) / (len(windows) - 1)
    marks.add(
        "CPU a window of the shop, all analysis included", f"{each * 1e3:.2f} ms", "5 ms; aim 1 ms", each <= 0.005
    )


def peer(marks, _):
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


def shop_config(url):
    service = yaml.safe_load((data(SHOP) / "config.yaml").read_text())["services"]["shop-healthy"]
    signals = {
        address: f'sum by (job) (signal{{address="{address}"}})'
        for address in list(read_rows(f"{SHOP}/windows.csv")[0])[1:]
    }
    source = {"type": "prometheus", "url": url, "backfill": BACKFILL * WINDOW}
    return {
        "version": 1,
        "window": WINDOW,
        "sources": {"prom": source},
        "services": {"shop": service | {"each": ["job"], "signals": signals}},
    }


def start(marks, folder):
    daemon = Daemon(
        folder,
        shop_config(f"http://127.0.0.1:{free_port()}"),
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "compiled")},
    )
    for name, mark in (("first start to ready", 45), ("warm start to ready", 3)):
        started = time.perf_counter()
        with daemon:
            taken = time.perf_counter() - started
        marks.add(name, f"{taken:.1f} s", f"{mark} s", taken <= mark)
    marks.add(
        "compilation announced", f"{len(daemon.events('compiling'))} time", "once", len(daemon.events("compiling")) == 1
    )


def stored_fleet(members):
    """Each member plays the shop's recording from a place of its own. The samples reach into the future."""
    rows, first = read_rows(f"{SHOP}/windows.csv"), time.time() // WINDOW * WINDOW - BACKFILL * WINDOW
    return "".join(
        f'signal{{job="shop{member}",address="{address}"}} '
        f"{rows[2 * member + i][address] or 'NaN'} {first + i * WINDOW:.0f}\n"
        for member in range(members)
        for address in list(rows[0])[1:]
        for i in range(BACKFILL + 50)
    )


def latencies(url, pause, deadline):
    taken = []
    while (started := time.perf_counter()) < deadline:
        assert http(url)[0] == 200
        taken.append(time.perf_counter() - started)
        time.sleep(max(pause - taken[-1], 0))
    return taken


def run_fleet(folder, members):
    folder.mkdir()
    with (
        Prometheus(folder, history=stored_fleet(members)) as prometheus,
        Daemon(folder, shop_config(prometheus.url)) as daemon,
    ):

        def behind():
            services = daemon.api("services")["services"]
            return (
                len(services) < members
                or time.time() - min(service["time"] or 0 for service in services) > 1.5 * WINDOW
            )

        deadline = time.monotonic() + 400
        while (backlog := behind()) and time.monotonic() < deadline:
            time.sleep(2)
        process = psutil.Process(daemon.process.pid)
        cpu, written, started = sum(process.cpu_times()[:2]), process.io_counters().write_chars, time.perf_counter()
        with ThreadPoolExecutor() as threads:
            probes = [(f"{daemon.url}/metrics", WINDOW), (f"{daemon.url}/-/healthy", 0.2)]
            scrapes, health = threads.map(lambda probe: latencies(*probe, started + MEASURED * WINDOW), probes)
        elapsed = time.perf_counter() - started
        cores, disk = (
            (sum(process.cpu_times()[:2]) - cpu) / elapsed,
            (process.io_counters().write_chars - written) / elapsed,
        )
        memory, missed = process.memory_info().rss / 2**20, 0
        for member in range(members):
            times = [point["time"] for point in daemon.api(f"services/shop%2Fshop{member}/history")["history"]]
            missed += int(np.sum(np.diff(times) // WINDOW - 1)) + (len(times) < BACKFILL + MEASURED)
        series = sum(not line.startswith("#") for line in daemon.metrics().splitlines())
    result = {
        "cores": cores,
        "memory": memory,
        "missed": missed,
        "backlog": backlog,
        "scrape": max(scrapes),
        "health": np.percentile(health, 99),
    }
    print(f"{members} members: {series:,} series, {disk / 1e6:.1f} MB/s written; {json.dumps(result)}\n", flush=True)
    return result


def fleet(marks, folder):
    one, hundred, thousand = (run_fleet(folder / str(members), members) for members in (1, 100, 1000))
    # If not, the CPU below is that of catching up.
    caught_up = not thousand["backlog"]
    marks.add("1,000 services: backfill done before timing", "yes" if caught_up else "no", "yes", caught_up)
    marks.add("1,000 services: windows missed", str(thousand["missed"]), "0", thousand["missed"] == 0)
    marks.add("1,000 services: CPU", f"{thousand['cores']:.2f} cores", "0.5", thousand["cores"] < 0.5)
    marks.add("1,000 services: slowest /metrics", f"{thousand['scrape']:.2f} s", "1 s", thousand["scrape"] < 1)
    marks.add(
        "1,000 services: /-/healthy at 99%", f"{thousand['health'] * 1e3:.0f} ms", "100 ms", thousand["health"] < 0.1
    )
    marks.add("memory for one service", f"{one['memory']:.0f} MB", "300 MB", one["memory"] <= 300)
    marks.add("memory for 1,000", f"{thousand['memory']:.0f} MB", "1 GB", thousand["memory"] <= 1000)
    growth = (thousand["cores"] - one["cores"]) / (hundred["cores"] - one["cores"])
    marks.add("CPU for 1,000 over 100, less that for one", f"{growth:.1f} times", "about 10", growth <= 12)


if __name__ == "__main__":
    marks, parts = Marks(), {"step": step, "peer": peer, "start": start, "fleet": fleet}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](marks, Path(scratch))
    marks.finish()
