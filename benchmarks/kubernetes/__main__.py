"""It needs conda-forge's `etcd`, `kubernetes-server` and `kubernetes-client` on the PATH."""

import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import yaml

from benchmarks.common import Marks
from benchmarks.kubernetes.adapter import Adapter, autoscaler_of, now
from benchmarks.kubernetes.control_plane import control_plane
from tests.support.models import START
from tests.support.plant import MODEL, OBJECTIVE, Plant
from tests.support.servers import ROOT, Daemon, Mosquitto, Prometheus, until

MANIFESTS = ROOT / "deploy/kubernetes"
SPEED, WINDOW, WINDOWS, STARTING = 60, 60, 150, 1  # a pod serves after so many windows
FAULT = range(60, 110)
# By scene: the requests a second, how its plant departs from the configuration, and when.
SCENES = {
    "unknown-limit": (70, {"limit": 0.4}, range(WINDOWS)),
    "slow-dependency": (200, {"delay": 0.5}, FAULT),
    "pinned-cpu": (200, {"spinning": True}, FAULT),
    "surge": (200, {}, FAULT),
}


class Tier:
    """A Deployment, for whose pods this plays the node."""

    def __init__(self, name, cluster):
        self.name, self.cluster, self.ages, self.usage, self.windows = name, cluster, Counter(), {}, []
        self.rng, labels = Plant().rng, {"app": name}
        pod = {"metadata": {"labels": labels}, "spec": {"containers": [{"name": "app", "image": "app"}]}}
        spec = {"replicas": 10, "selector": {"matchLabels": labels}, "template": pod}
        cluster.apply({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": name}, "spec": spec})

    def pods(self):
        return self.cluster.ask(f"/api/v1/namespaces/default/pods?labelSelector=app={self.name}")["items"]

    def measure(self, number):
        names = [pod["metadata"]["name"] for pod in self.pods()]
        self.ages.update(names)
        serving = [name for name in names if self.ages[name] > STARTING or not number]
        for name in set(serving) - self.usage.keys():
            ready = {"type": "Ready", "status": "True", "lastTransitionTime": now()}
            status = {"phase": "Running", "startTime": now(), "conditions": [ready]}
            self.cluster.ask(f"/api/v1/namespaces/default/pods/{name}/status", {"status": status})
        rate, fault, when = SCENES[self.name]
        plant = Plant(rng=self.rng, **fault if number in when else {})
        values = plant.measure(rate * (3 if number in when and not fault else 1), len(serving))
        self.usage = dict.fromkeys(serving, values["cpu.busy"] / len(serving))
        self.windows.append(values)
        return {"time": START + WINDOW * number} | values


def play(folder, stack):
    cluster, broker = stack.enter_context(control_plane(folder, SPEED)), stack.enter_context(Mosquitto(folder))
    for overlay in ("base", "sharded"):  # this cluster lacks the Prometheus operator's resources
        objects = yaml.safe_load_all(cluster.kubectl("kustomize", MANIFESTS / overlay))
        cluster.apply(*(each for each in objects if each["kind"] != "ServiceMonitor"))
    until(lambda: cluster.ask("/api/v1/namespaces/default/pods/queuesight-2"), 120, "the shards' pods to be admitted")

    service = {"model": MODEL, "objectives": {"api.latency": OBJECTIVE}}
    config = {"version": 1, "window": WINDOW, "state": None, "services": dict.fromkeys(SCENES, service)}
    daemon = stack.enter_context(Daemon(folder, config | {"sources": {"bus": {"type": "mqtt", "url": broker.url}}}))
    prometheus = stack.enter_context(Prometheus(folder, {"queuesight": daemon.port}, "250ms"))
    scaled = yaml.safe_load((MANIFESTS / "operators/scaledobject.yaml").read_text())
    query, tiers = scaled["spec"]["triggers"][0]["metadata"]["query"], {name: Tier(name, cluster) for name in SCENES}

    def gauge(name):
        found = prometheus.query(query.replace("apps/shop/web", name).replace('"pod"', '"cpu"'))
        return found[0][1] if found else None

    adapter = stack.enter_context(Adapter(folder / "adapter", gauge, lambda name: tiers[name].usage))
    cluster.apply(*adapter.registration(), *(autoscaler_of(scaled, name) for name in SCENES))
    until(lambda: all(len(tier.pods()) == 10 for tier in tiers.values()) and prometheus.query("queuesight_source_up"))
    began = time.monotonic()
    for number in range(WINDOWS):
        time.sleep(max(began + number * WINDOW / SPEED - time.monotonic(), 0))
        for name, tier in tiers.items():
            broker.publish(f"queuesight/{name}", tier.measure(number))
    return {name: tier.windows for name, tier in tiers.items()}


def main():
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        played, marks = play(Path(folder), stack), Marks()
    for name, windows in played.items():
        sizes = [window["cpu.replicas"] for window in windows]
        shed = sum(window["api.errors"] for window in windows) / sum(window["api.rate"] for window in windows)
        bad = sum(window["api.latency"] > OBJECTIVE for window in windows)
        print(name, "every fifth minute:", *sizes[::5])
        figures = f"{min(sizes)} to {max(sizes)} pods, and {sizes[-1]} at the end; {bad} bad minutes; {shed:.1%} shed"
        met = shed < 0.05 and sizes[-1] < 10 and (max(sizes) < 15 or name != "slow-dependency")
        marks.add(name, figures, "under 5% shed, and back under 10 pods", met)
    marks.finish()


if __name__ == "__main__":
    main()
