"""python -m benchmarks.endurance [kills] [replay] [million]; all of them by default. The last takes over an hour."""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import yaml

from benchmarks.common import Marks
from queuesight.runtime.storage.opening import read_row
from tests.support.exporter import SIGNALS, history, queue_rates
from tests.support.models import ONE_QUEUE, queue_window
from tests.support.servers import QUEUESIGHT, Daemon, Mosquitto, Prometheus

KILLS, WINDOWS, BATCH = 100, 1_000_000, 2_000
SERVICES = {"shop": {"model": ONE_QUEUE, "track": ["api.demand"]}}


def demand_at(number):
    """A regression every so often, so that recalibrations and drift events keep coming."""
    return 0.025 if number % 1000 >= 900 else 0.01


def record(number, rng):
    window = queue_window(number, demand_at(number), start=1e9)
    return window | {address: window[address] * rng.lognormvariate(0, 0.02) for address in ("api.latency", "cpu.busy")}


def kills(marks, folder):
    rng, end, seconds = random.Random(1), time.time() // 1 - 60, 20_000
    stored = history(
        lambda t: queue_rates(20 + t % 7, demand_at(t) * rng.lognormvariate(0, 0.03), 'job="app"'),
        None,
        seconds,
        1,
        end,
    )
    signals = {address: query.replace("$window", "2s") for address, query in SIGNALS.items()}
    with Prometheus(folder, history=stored) as prometheus:
        source = {"type": "prometheus", "url": prometheus.url, "backfill": "7h", "catch_up": "8h"}
        config = {
            "version": 1,
            "window": "1s",
            "sources": {"prom": source},
            "services": {"shop": SERVICES["shop"] | {"signals": signals}},
        }
        rows, amid = [], 0
        for count in (0, KILLS):
            (home := folder / f"killed-{count}").mkdir()
            daemon = Daemon(home, config)
            for number in range(count):
                daemon.start(wait=number % 10 > 0)  # every tenth is killed while it starts
                if number % 10:
                    daemon.wait_for("queued_windows", bool)
                    amid += 1
                time.sleep(rng.uniform(0, 0.2 if number % 10 else 2.5))
                daemon.stop(signal.SIGKILL)
            with daemon:
                daemon.wait_for("last_window_timestamp_seconds", lambda moment: moment >= end, seconds=300)
            rows.append(read_row(home / "state", "shop"))
    same = len({(row.state, row.memory, row.report) for row in rows}) == 1
    marks.add(
        f"state after {KILLS} kills ({amid} amid tracking)", "identical" if same else "different", "identical", same
    )


def replay(marks, folder):
    (folder / "config.yaml").write_text(yaml.safe_dump({"version": 1, "services": SERVICES}))
    rng, costs = random.Random(1), []
    for count in (10, 5_000, 50_000):
        rows = [record(number, rng) for number in range(count)]
        (folder / "windows.csv").write_text(
            "\n".join([",".join(rows[0]), *(",".join(map(str, row.values())) for row in rows)])
        )
        process = subprocess.Popen(
            [QUEUESIGHT, "replay", "config.yaml", "windows.csv", "--format", "jsonl"],
            cwd=folder,
            stdout=subprocess.DEVNULL,
        )
        usage = os.wait4(process.pid, 0)[2]
        costs.append((usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024))
    (start, _), (short, low), (long, high) = costs
    ratio = (long - start) / (short - start)
    marks.add(
        "replay of 50,000 rows over 5,000: time, less start-up", f"{ratio:.1f} times", "about 10", 8 <= ratio <= 12
    )
    marks.add("and peak memory", f"{high:.0f} MB over {low:.0f} MB", "within 5%", high <= 1.05 * low)


def million(marks, folder):
    rng, sizes = random.Random(1), []
    with Mosquitto(folder) as broker:
        config = {"version": 1, "sources": {"bus": {"type": "mqtt", "url": broker.url}}, "services": SERVICES}
        with Daemon(folder, config) as daemon:
            daemon.wait_for("source_up", 1)
            for first in range(0, WINDOWS, BATCH):
                broker.publish("queuesight/shop", [record(number, rng) for number in range(first, first + BATCH)])
                while daemon.gauge("windows_total") < first and daemon.process.poll() is None:
                    time.sleep(0.5)
                state = sum(path.stat().st_size for path in (folder / "state").iterdir())
                sizes.append((psutil.Process(daemon.process.pid).memory_info().rss / 2**20, state / 2**20))
            daemon.wait_for("windows_total", WINDOWS, outcome="tracked")
    tenths = np.reshape(sizes, (10, -1, 2)).max(axis=1)
    for name, (early, late) in zip(("memory", "state on disk"), tenths[[1, -1]].T, strict=True):
        marks.add(
            f"{name} after 1,000,000 windows over 200,000",
            f"{late:.1f} MB over {early:.1f} MB",
            "within 5%",
            late <= 1.05 * early,
        )


if __name__ == "__main__":
    marks, parts = Marks(), {"kills": kills, "replay": replay, "million": million}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](marks, Path(scratch))
    marks.finish()
