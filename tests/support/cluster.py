"""Workloads whose true costs are known, and the series that would be stored of them."""

import math
import time
import zlib
from typing import NamedTuple

import numpy as np

TICK = 5  # seconds
SUFFIXES = ("k2x9p", "m4q7z", "t8w5n", "b6d2f")


class Route(NamedTuple):
    rate: float
    demand: float
    delay: float = 0.0
    start: float = -1.0  # the minute at which its traffic begins
    period: float = 0.0  # in minutes, of a swing of its own


ITEMS = {"/items": Route(50, 0.02, 0.01)}


class Workload:
    """Pods of one core. The load swings, and is back at each route's `rate` for the last sixth of the time."""

    def __init__(self, name, routes=ITEMS, pods=2, *, minutes=70, serving_from=(), idle=0.0, seed=""):
        """A pod that serves from a later minute starts four minutes before, and burns a core until then."""
        self.name, self.pods = name, [f"{name}-7c9b54d8f6-{suffix}" for suffix in SUFFIXES[:pods]]
        rng, minute = np.random.default_rng(zlib.crc32(f"{name}{seed}".encode())), np.arange(0, minutes, TICK / 60)
        swinging = np.minimum(minute - minutes * 5 / 6, 0)
        begins = np.array([*serving_from, *[-9] * (pods - len(serving_from))])[:, None]
        serves, self.alive = minute >= begins, minute >= begins - 4
        rates = {
            path: route.rate
            * (1 + 0.3 * np.sin(swinging / 4))
            * (1 + 0.6 * np.sin(swinging / route.period) if route.period else 1)
            * (minute >= route.start)
            * serves
            / serves.sum(axis=0)
            for path, route in routes.items()
        }
        stretch = 1 / (1 - idle - sum(rates[path] * route.demand for path, route in routes.items()))
        self.counts, self.seconds, self.cpu = {}, {}, TICK * (idle * self.alive + 0.95 * (self.alive & ~serves))
        for path, route in routes.items():
            count = self.counts[path] = rng.poisson(rates[path] * TICK)
            work = rng.gamma(count, route.demand)
            self.seconds[path], self.cpu = work * stretch + rng.gamma(count, route.delay), self.cpu + work


class Store:
    """OpenMetrics text that ends now. Labels may hold {pod}, {ip} and {route}."""

    def __init__(self, minutes=70, ahead=0):
        self.lines, self.start = [], time.time() // TICK * TICK - 60 * (minutes - ahead)

    def __str__(self):
        return "".join(self.lines)

    def series(self, metric, labels, values, present, every=15, phase=0):
        name = metric + "{" + ",".join(f'{key}="{value}"' for key, value in labels.items() if value) + "}"
        ticks = [tick for tick in range(phase // TICK, len(values), every // TICK) if present[tick]]
        self.lines += [f"{name} {values[tick]:.10g} {self.start + tick * TICK:.0f}\n" for tick in ticks]

    def of_pods(self, workload, metric, labels, values, **timing):
        for i, pod in enumerate(workload.pods):
            ip = f"10.{zlib.crc32(workload.name.encode()) % 250}.{len(workload.name)}.{i}"
            filled = {key: value.replace("{pod}", pod).replace("{ip}", ip) for key, value in labels.items()}
            self.series(metric, filled, np.broadcast_to(values, workload.cpu.shape)[i], workload.alive[i], **timing)

    def requests(self, workload, labels, metric="http_request_duration_seconds", scale=1, spoil=None, **timing):
        by_route = any("{route}" in value for value in labels.values())
        for paths in [[path] for path in workload.counts] if by_route else [list(workload.counts)]:
            filled = {key: value.replace("{route}", paths[0]) for key, value in labels.items()}
            for part, steps, factor in (("count", workload.counts, 1), ("sum", workload.seconds, scale)):
                totals = np.cumsum(sum(steps[path] for path in paths), axis=1) * factor
                self.of_pods(workload, f"{metric}_{part}", filled, spoil(totals) if spoil else totals, **timing)

    def cpu(self, workload, labels, metric="process_cpu_seconds_total", scale=1, **timing):
        self.of_pods(workload, metric, labels, np.cumsum(workload.cpu, axis=1) * scale, **timing)

    def container(self, workload, namespace, name="app", limit=1, *, cores=None, cadvisor=None, state=None, **timing):
        """As cAdvisor and kube-state-metrics have it, with these further labels. `cores` is a sidecar's steady use."""
        labels = {"namespace": namespace, "pod": "{pod}", "container": name}
        steps = workload.cpu if cores is None else np.full(workload.cpu.shape, cores * TICK)
        for more in cadvisor or [{}]:
            node = {"job": "kubelet", "instance": "node:10250"} | labels | more
            self.of_pods(workload, "container_cpu_usage_seconds_total", node, np.cumsum(steps, axis=1), **timing)
        for more in (state or [{}]) if limit else ():
            exporter = {"job": "kube-state-metrics", "instance": "10.9.9.9:8080", "resource": "cpu"} | labels | more
            self.of_pods(workload, "kube_pod_container_resource_limits", exporter, limit, every=60)


def scraped(job, namespace, **more):
    """The labels of a pod that is scraped directly."""
    return {"job": job, "namespace": namespace, "pod": "{pod}", "instance": "{ip}:80", "route": "{route}"} | more


def one_of_workers(totals):
    """Each scrape reaches one of three processes, which have unequal shares."""
    return totals * np.random.default_rng(0).choice([0.3, 0.33, 0.37], totals.shape)


def mean_demand(report):
    rates = {address[:-5]: rate for address, rate in report.measured.items() if address.endswith(".rate")}
    demands = {entry: report.parameters[f"{entry}.demand"].value for entry in rates}
    return sum(rates[entry] * demands[entry] for entry in rates) / (sum(rates.values()) or math.nan)
