"""The whole tier, with a daemon that runs on what `init` printed."""

import csv
import os
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks.real_tier.tier import Load, application, database_in, exporters, nginx
from tests.support.servers import ROOT, Daemon, Prometheus, cli

SETTLING = 300  # seconds; `init` needs some history to see who calls the database
FIRING = 'ALERTS{alertname="QueuesightDrift", alertstate="firing"}'


class Watched(NamedTuple):
    app: str  # its URL
    load: Load
    prometheus: Prometheus
    daemon: Daemon


@contextmanager
def watched():
    cores = os.sched_getaffinity(0)
    *others, core = sorted(cores)
    os.sched_setaffinity(0, others)
    with ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, cores)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database = stack.enter_context(database_in(folder))
        app = stack.enter_context(application(folder, database, core))
        daemon, rules = Daemon(folder, ""), [ROOT / "daemon/queuesight/shipped/rules.yaml"]
        targets = {"shop": app, "queuesight": daemon.port} | stack.enter_context(exporters(folder, database))
        load = stack.enter_context(Load(stack.enter_context(nginx(folder, app)), seconds=3600))
        prometheus = stack.enter_context(Prometheus(folder, targets, "1s", rules=rules))
        time.sleep(SETTLING)
        written = cli("init", "--prometheus", prometheus.url, check=True)
        print(written.stderr, written.stdout, flush=True)
        daemon.write(written.stdout)
        stack.enter_context(daemon)
        yield Watched(f"http://127.0.0.1:{app}", load, prometheus, daemon)
        print(f"{load.failures} requests failed. The windows are in {_keep(written.stdout, daemon)}\n")


def _keep(config, daemon):
    folder = ROOT / "runs" / time.strftime("real-tier-%Y%m%dT%H%M%S")
    folder.mkdir(parents=True)
    (folder / "config.yaml").write_text(config)
    rows = [
        {"time": point["time"]} | {address: measured for address, (measured, _) in point["signals"].items()}
        for point in daemon.api("services/shop/history")["history"]
    ]
    with (folder / "windows.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(column for row in rows for column in row)))
        writer.writeheader()
        writer.writerows(rows)
    return folder
