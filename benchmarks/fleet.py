"""Fleets of shops, from a real Prometheus, with state on: python -m benchmarks.fleet [SERVICES]"""

import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import yaml

from benchmarks.common import Marks, data, read_rows
from queuesight.common.window import Window
from queuesight.config.schema import Config
from queuesight.monitor.monitor import Monitor
from queuesight.runtime.member import Arrival, Member, fingerprint_of
from queuesight.runtime.storage.store import Store
from tests.support.servers import Daemon, Prometheus, http

SHOP, WINDOW = "traces/shop-healthy", 15
MEASURED = 22  # windows, which take in one of the daemon's checks of the data
PASTS, YOUNGEST, APART = 50, 200, 9  # a member has one of so many pasts, of 200, 209, … windows


class Figures(NamedTuple):
    cores: float
    megabytes: float
    written: float  # bytes for each member and window
    missed: int
    behind: float  # the most windows by which any member was, at a scrape
    scrape: float
    health: float


@cache
def recording():
    return read_rows(f"{SHOP}/windows.csv")


def rows_of(member):
    """Its past, and what follows."""
    age, rows = YOUNGEST + APART * (member % PASTS), recording()[40 * (member % PASTS) :]
    return rows[:age], rows[age:]


def shop_config(url, backfill):
    service = yaml.safe_load((data(SHOP) / "config.yaml").read_text())["services"]["shop-healthy"]
    signals = {address: f'sum by (job) (signal{{address="{address}"}})' for address in list(recording()[0])[1:]}
    return {
        "version": 1,
        "window": WINDOW,
        "sources": {"prom": {"type": "prometheus", "url": url, "backfill": backfill}},
        "services": {"shop": service | {"each": ["job"], "signals": signals}},
    }


def stored_fleet(members, start, count):
    """The samples after `start`, which reach into the future."""
    first, futures = start // WINDOW * WINDOW + WINDOW, [rows_of(member)[1][:count] for member in range(PASTS)]
    return "".join(
        f'signal{{job="shop{member}",address="{address}"}} {row[address] or "NaN"} {first + i * WINDOW:.0f}\n'
        for member in range(members)
        for address in list(recording()[0])[1:]
        for i, row in enumerate(futures[member % PASTS])
    )


def store_pasts(folder, members, end):
    """The state of a daemon that has run until `end`. Tracking each past once spares hours of backfill."""
    config, last = Config.model_validate(shop_config("http://127.0.0.1:1", 0)), end // WINDOW * WINDOW
    with closing(Store(folder)) as store:
        for past in range(PASTS):
            monitor, rows = Monitor("", config.services["shop"], WINDOW), rows_of(past)[0]
            windows = [
                Window(last + (i - len(rows)) * WINDOW, {a: float(v) for a, v in row.items() if v and a != "time"})
                for i, row in enumerate(rows, 1)
            ]
            for window in windows[:-1]:
                monitor.step(window)
            for number in range(past, members, PASTS):
                own = Monitor(f"shop/shop{number}", monitor.service, WINDOW)
                own.state = monitor.state
                member = Member("shop", (f"shop{number}",), own, fingerprint_of(config, "shop"))
                member.advance(Arrival(windows[-1], last), store, config.history, threading.Event())
            store.commit()


def latencies(ask, pause, deadline):
    taken = []
    while (started := time.perf_counter()) < deadline:
        ask()
        taken.append(time.perf_counter() - started)
        time.sleep(max(pause - taken[-1], 0))
    return taken


def measure(daemon, windows):
    """From when the backfill has ended."""

    def times():
        return np.array([service["time"] or 0 for service in daemon.api("services")["services"]] or [0])

    restored, deadline = times().min(), time.monotonic() + 12 * WINDOW
    while times().min() <= max(restored, time.time() - 2 * WINDOW) and time.monotonic() < deadline:
        time.sleep(3)
    process, first, lags = psutil.Process(daemon.process.pid), times(), []
    cpu, written, started = sum(process.cpu_times()[:2]), process.io_counters().write_chars, time.perf_counter()

    def scrape():
        now, text = time.time(), http(f"{daemon.url}/metrics")[1]
        first_line = text.index("\nqueuesight_last_window_timestamp_seconds")
        lines = text[first_line : text.index("#", first_line)].split()[1::2]
        lags.append((now - min(map(float, lines))) / WINDOW)

    with ProcessPoolExecutor(1) as apart:  # or reading a scrape would hold up the probe
        probing = apart.submit(latencies, partial(http, f"{daemon.url}/-/healthy"), 0.1, started + windows * WINDOW)
        scrapes, health = latencies(scrape, WINDOW, started + windows * WINDOW), probing.result()
    elapsed, cpu = time.perf_counter() - started, sum(process.cpu_times()[:2]) - cpu
    written, memory = process.io_counters().write_chars - written, process.memory_info().rss / 2**20
    tracked, names = (times().sum() - first.sum()) / WINDOW, [s["name"] for s in daemon.api("services")["services"]]
    histories = (daemon.api(f"services/{name.replace('/', '%2F')}/history")["history"] for name in names)
    missed = sum(int((np.diff([point["time"] for point in history]) // WINDOW - 1).sum()) for history in histories)
    print(
        figures := Figures(
            cpu / elapsed,
            memory,
            written / tracked,
            missed,
            max(lags),
            max(scrapes),
            max(health),
        ),
        flush=True,
    )
    return figures


def run_steady(members):
    with tempfile.TemporaryDirectory() as name:
        folder, start = Path(name), time.time() + 70 + members / 80
        store_pasts(folder / "state", members, start)
        with Prometheus(folder, history=stored_fleet(members, start, MEASURED + 20)) as prometheus:
            time.sleep(max(start - time.time(), 0))
            with Daemon(folder, shop_config(prometheus.url, 0)) as daemon:
                return measure(daemon, MEASURED)


if __name__ == "__main__":
    figures, marks = run_steady(int(sys.argv[1]) if sys.argv[1:] else 2_000), Marks()
    marks.add("windows missed", str(figures.missed), "0", figures.missed == 0)
    marks.add("the most that a service is behind", f"{figures.behind:.1f} windows", "3", figures.behind < 3)
    marks.add("CPU", f"{figures.cores:.2f} cores", "1", figures.cores < 1)
    marks.add("memory", f"{figures.megabytes:.0f} MB", "1,500 MB", figures.megabytes <= 1500)
    marks.add("slowest /metrics", f"{figures.scrape:.2f} s", "3 s", figures.scrape < 3)
    marks.add("slowest /-/healthy", f"{figures.health * 1e3:.0f} ms", "100 ms", figures.health < 0.1)
    marks.finish()
