"""etcd, an API server and a controller manager on loopback. There is no node, so no pod ever runs."""

import json
import secrets
import ssl
import subprocess
import urllib.request
from contextlib import ExitStack, contextmanager

from tests.support.certificates import self_signed
from tests.support.servers import Process, free_port, program, until

CONTROLLERS = "deployment,replicaset,statefulset,horizontalpodautoscaling,serviceaccount"


class Cluster:
    def __init__(self, folder, certificate):
        self.port, self.token, self.config = free_port(), secrets.token_hex(), folder / "kubeconfig"
        self.url = f"https://127.0.0.1:{self.port}"
        secure = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=certificate))
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), secure)
        config = {
            "clusters": [{"name": "it", "cluster": {"server": self.url, "certificate-authority": certificate}}],
            "users": [{"name": "it", "user": {"token": self.token}}],
            "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
        }
        self.config.write_text(json.dumps({"apiVersion": "v1", "kind": "Config", "current-context": "it"} | config))

    def ask(self, path, patch=None):
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/merge-patch+json"}
        body, method = (json.dumps(patch).encode(), "PATCH") if patch else (None, "GET")
        with self._opener.open(urllib.request.Request(self.url + path, body, headers, method=method)) as reply:
            return json.load(reply)

    def kubectl(self, *arguments, **options):
        command = [program("kubectl"), "--kubeconfig", self.config, "--cache-dir", self.config.parent, *arguments]
        return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout

    def apply(self, *objects):
        self.kubectl("apply", "-f", "-", input=json.dumps({"apiVersion": "v1", "kind": "List", "items": objects}))


@contextmanager
def control_plane(folder, speed):
    """Its autoscaler's clock runs `speed` times as fast as usual."""

    def start(name, flags):
        command = [program(name), *(f"--{flag}={value}" for flag, value in flags.items())]
        stack.enter_context(Process(folder, name, command))

    certificate, key = self_signed(folder)
    cluster, store, peers = Cluster(folder, certificate), *(f"http://127.0.0.1:{free_port()}" for _ in range(2))
    (folder / "tokens.csv").write_text(f"{cluster.token},bench,1,system:masters\n")
    etcd = {
        "data-dir": folder / "etcd",
        "listen-client-urls": store,
        "advertise-client-urls": store,
        "listen-peer-urls": peers,
        "initial-advertise-peer-urls": peers,
        "initial-cluster": f"default={peers}",
    }
    api_server = {
        "etcd-servers": store,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",
        "secure-port": cluster.port,
        "tls-cert-file": certificate,
        "tls-private-key-file": key,
        "token-auth-file": folder / "tokens.csv",
        "service-account-issuer": cluster.url,
        "service-account-key-file": key,
        "service-account-signing-key-file": key,
        "service-cluster-ip-range": "10.96.0.0/24",
    }
    controllers = {
        "kubeconfig": cluster.config,
        "controllers": CONTROLLERS,
        "leader-elect": "false",
        "secure-port": 0,
        "kube-api-qps": 500,
        "horizontal-pod-autoscaler-sync-period": f"{15 / speed}s",
        "horizontal-pod-autoscaler-downscale-stabilization": f"{300 / speed}s",
        "horizontal-pod-autoscaler-cpu-initialization-period": "0s",
    }
    with ExitStack() as stack:
        start("etcd", etcd)
        start("kube-apiserver", api_server)
        until(lambda: cluster.ask("/api/v1/namespaces/default"), 120, "the API server")
        start("kube-controller-manager", controllers)
        yield cluster
