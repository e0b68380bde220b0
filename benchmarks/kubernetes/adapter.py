"""Stands for KEDA and the metrics server: it serves a ScaledObject's triggers to the autoscaler."""

import json
import ssl
from datetime import UTC, datetime
from urllib.parse import parse_qs, urlsplit

from tests.support.certificates import self_signed
from tests.support.servers import WebServer

GROUPS = {"external.metrics.k8s.io": "ExternalMetricValueList", "metrics.k8s.io": "PodMetricsList"}


def now():
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def autoscaler_of(scaled, name):
    """What KEDA makes of a ScaledObject, for the Deployment of this name."""
    query, cpu = (trigger["metadata"] for trigger in scaled["spec"]["triggers"])
    external = {"metric": {"name": name}, "target": {"type": "AverageValue", "averageValue": query["threshold"]}}
    floor = {"name": "cpu", "target": {"type": "AverageValue", "averageValue": cpu["value"]}}
    spec = {
        "scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": name},
        "minReplicas": scaled["spec"]["minReplicaCount"],
        "maxReplicas": scaled["spec"]["maxReplicaCount"],
        "metrics": [{"type": "External", "external": external}, {"type": "Resource", "resource": floor}],
    }
    return {"apiVersion": "autoscaling/v2", "kind": "HorizontalPodAutoscaler", "metadata": {"name": name}, "spec": spec}


class Adapter(WebServer):
    def __init__(self, folder, gauge, usage):
        """Given a Deployment's name, `gauge` gives the query's result or None, and `usage` the cores of each pod."""
        super().__init__(self._respond)
        self.gauge, self.usage = gauge, usage
        folder.mkdir()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*self_signed(folder))
        self.server.socket = context.wrap_socket(self.server.socket, server_side=True)

    def registration(self):
        alias = {"type": "ExternalName", "externalName": "localhost"}
        yield {"apiVersion": "v1", "kind": "Service", "metadata": {"name": "adapter"}, "spec": alias}
        for group in GROUPS:
            spec = {"group": group, "version": "v1beta1", "groupPriorityMinimum": 100, "versionPriority": 100}
            spec |= {"service": {"namespace": "default", "name": "adapter", "port": self.port}}
            head = {"apiVersion": "apiregistration.k8s.io/v1", "kind": "APIService"}
            yield head | {"metadata": {"name": f"v1beta1.{group}"}, "spec": spec | {"insecureSkipTLSVerify": True}}

    def _respond(self, path, _):
        url, as_json = urlsplit(path), {"Content-Type": "application/json"}
        match url.path.split("/")[2:]:
            case [group, "v1beta1"]:
                listing = {"kind": "APIResourceList", "groupVersion": f"{group}/v1beta1", "resources": []}
                return 200, json.dumps({"apiVersion": "v1"} | listing), as_json
            case [group, _, "namespaces", _, "pods"]:
                used = self.usage(parse_qs(url.query)["labelSelector"][0].partition("=")[2])
                items = [
                    {"metadata": {"name": pod}, "timestamp": now(), "window": "1s"}
                    | {"containers": [{"name": "app", "usage": {"cpu": f"{cores * 1000:.0f}m"}}]}
                    for pod, cores in used.items()
                ]
            case [group, _, "namespaces", _, name] if value := self.gauge(name):
                items = [{"metricName": name, "timestamp": now(), "value": f"{value:g}"}]
            case _:
                return 404, "not found"
        return 200, json.dumps({"apiVersion": f"{group}/v1beta1", "kind": GROUPS[group], "items": items}), as_json
