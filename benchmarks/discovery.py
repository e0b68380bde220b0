"""`init` and `check` on the shared clusters, on nine real stacks, and on 1,000 services."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.common import data, run_parts
from tests.support.cluster import Route, Store, Workload, scraped
from tests.support.servers import PATH, QUEUESIGHT, Prometheus, cli

MINUTES, STEP, SERVICES = 90, 15, 1000
REQUESTS = 20  # a second
MISCOUNTED = ("workers-unmerged", "raw-id-paths", "sampled-spans-slow")  # rate() can't see all of their requests


def clusters(marks):
    """A case may pass by naming its cause. Here all but the miscounted ones must give the right figures."""
    for folder in sorted(data("clusters").iterdir()):
        with tempfile.TemporaryDirectory() as strict:
            described = folder / "case.json"  # a load test has a script instead
            case = json.loads(described.read_text()) if described.exists() else {}
            if case.get("kind") == "prometheus" and folder.name not in MISCOUNTED:
                case["expect"].pop("or_says", None)
                Path(strict, "case.json").write_text(json.dumps(case))
            else:
                strict = folder
            command = [sys.executable, data("../checks/cluster.py"), QUEUESIGHT, strict]
            done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PATH": PATH})
        marks.add(folder.name, (done.stdout or done.stderr).splitlines()[-1][:90], "right", done.returncode == 0)


def exposition(path):
    """A history in which each counter grows in the proportions that it has in the file."""
    samples = [s for family in text_string_to_metric_families(path.read_text()) for s in family.samples]
    totals = {}
    for sample in samples:
        if re.search(r"(duration|latency).*_count$|backend_http_requests_total", sample.name):
            totals[sample.name] = totals.get(sample.name, 0) + sample.value
    requests = max(totals.values())
    now, rng = time.time() + 300, np.random.default_rng(len(samples))
    elapsed = np.arange(0, 60 * MINUTES, STEP)
    grown = np.cumsum(rng.poisson(STEP * REQUESTS * (1 + 0.4 * np.sin(elapsed / 400)))) / requests
    lines = []
    for sample in samples:
        labels = sample.labels | {"job": path.stem, "instance": f"{path.stem}:80"}
        series = sample.name + "{" + ",".join(f"{name}={json.dumps(value)}" for name, value in labels.items()) + "}"
        counter = sample.name.endswith(("_total", "_count", "_sum", "_bucket"))
        # The files keep only some buckets, which would give false percentiles.
        for second, share in zip(elapsed, grown, strict=True) if not sample.name.endswith("_bucket") else ():
            lines.append(f"{series} {sample.value * (share if counter else 1)} {now - 60 * MINUTES + second:.0f}\n")
    return "".join(lines)


def explained_cpu(config, name):
    """Rates times tracked demands, over the CPU. The files don't say how that divides among routes."""
    replay = cli("replay", config, "--service", name, "--from", "80m", "--format", "jsonl", check=True)
    reports = [json.loads(line) for line in replay.stdout.splitlines()]
    explained = [
        sum(
            rate * r["parameters"][f"{a[:-5]}.demand"]["value"]
            for a, rate in r["measured"].items()
            if a.endswith(".rate")
        )
        / r["measured"][f"{name}.busy"]
        for r in reports[-8:]
    ]
    return float(np.median(explained))


def stacks(marks):
    stored = {path.stem: path for path in sorted(data("expositions").glob("*.txt"))}
    for title, names in [*((f"{name} alone", [name]) for name in stored), ("all together", list(stored))]:
        history = "".join(exposition(stored[name]) for name in names)
        with tempfile.TemporaryDirectory() as folder, Prometheus(folder, history=history) as prometheus:
            (config := Path(folder, "config.yaml")).write_text(cli("init", "--prometheus", prometheus.url).stdout)
            found = list(yaml.safe_load(config.read_text())["services"])
            errors = [
                abs(explained_cpu(config, name) - 1)
                for name in names
                if "process_cpu_seconds_total" in stored[name].read_text()
            ]
            passes = cli("check", config).returncode == 0
        outcome = f"{len(found)} found, check {'passes' if passes else 'fails'}"
        outcome += f", demand off by {max(errors):.1%}" if errors else ", no CPU"
        met = len(found) == len(names) and passes and max(errors, default=0) <= 0.1
        marks.add(title, outcome, f"{len(names)}, within 10%", met)


def many(marks):
    store = Store(20)
    for i in range(SERVICES):
        routes = {f"/r{r}": Route(5 + i % 7, 0.004 * (r + 1)) for r in range(4)}
        workload = Workload(f"app{i}", routes, minutes=20)
        store.requests(workload, scraped(f"app{i}", f"team{i % 40}"))
        store.container(workload, f"team{i % 40}")
    with tempfile.TemporaryDirectory() as folder, Prometheus(folder, history=str(store)) as prometheus:
        started = time.monotonic()
        result = cli("init", "--prometheus", prometheus.url, check=True)
        seconds = time.monotonic() - started
    found = f"services found: {SERVICES}" in result.stderr
    marks.add(f"init on {SERVICES:,} services", f"{seconds:.1f} s", "under a minute", found and seconds < 60)


run_parts({"clusters": clusters, "stacks": stacks, "many": many})
