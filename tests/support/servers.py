"""Prometheus, Mosquitto, an exporter and the installed daemon, each on a free loopback port."""

import getpass
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import paho.mqtt.publish
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.forked import Fork, run_forked

ROOT = Path(__file__).parents[2]
QUEUESIGHT = str(Path(sys.executable).with_name("queuesight"))
PATH = os.pathsep.join([os.environ["PATH"], str(ROOT / ".tools/bin"), "/usr/sbin"])
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Missing(Exception):
    """A program that can't be had here."""


def program(name):
    found = shutil.which(name, path=PATH)
    if found is None:
        raise Missing(f"{name} is not installed")
    return found


def free_port():
    """From below the ephemeral range, so that no outgoing connection takes it while a server is restarted."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def until(condition, seconds=60, what="the condition"):
    """The first true value of `condition()`. A server that isn't up yet counts as false."""
    started = time.monotonic()
    while (waited := time.monotonic() - started) < seconds:
        try:
            if value := condition():
                return value
        except OSError:
            pass
        time.sleep(min(0.05 + waited / 20, 0.3))  # a long wait needn't take the CPU from other tests
    raise TimeoutError(f"waited {seconds} s for {what}")


def http(url, method="GET", headers=None):
    """The status and the body."""
    try:
        with _DIRECT.open(urllib.request.Request(url, method=method, headers=headers or {}), timeout=30) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def cli(*arguments, **options):
    """The installed command is started afresh only where its input or environment matters."""
    command = [QUEUESIGHT, *map(str, arguments)]
    if "PYTEST_CURRENT_TEST" in os.environ and options.keys() <= {"check", "cwd"}:
        return run_forked(command, **options)
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


class Process:
    launch = subprocess.Popen

    def __init__(self, folder, name, command, **options):
        self.command, self.options, self.log_file = list(map(str, command)), options, Path(folder) / f"{name}.log"
        self.process = None

    def is_up(self):
        return True

    def start(self, wait=True):
        with self.log_file.open("ab") as log:
            self.process = self.launch(self.command, stdout=log, stderr=log, **self.options)
        if wait:
            until(lambda: self.process.poll() is not None or self.is_up(), 180, f"{self.command[0]} to start")
            assert self.process.poll() is None, self.log
        return self

    def send(self, number):
        self.process.send_signal(number)

    def stop(self, number=signal.SIGTERM):
        self.send(signal.SIGCONT)
        self.send(number)
        try:
            return self.process.wait(30)
        finally:
            self.process.kill()

    @property
    def log(self):
        return self.log_file.read_text(errors="replace")

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Prometheus(Process):
    def __init__(self, folder, targets=None, interval="200ms", history="", prefix="", web=None, rules=(), **more):
        """`targets` is a port by job. `history` is OpenMetrics text with timestamps, stored before it starts.

        `more` may have `features`, further `flags` and `settings`, the URL to `write_to`, and 3 as its `version`.
        """
        folder = Path(folder) / f"prometheus-{(port := free_port())}"
        folder.mkdir()
        jobs = [
            {"job_name": job, "honor_labels": True, "static_configs": [{"targets": [f"127.0.0.1:{target}"]}]}
            for job, target in (targets or {}).items()
        ]
        timing = {"scrape_interval": interval, "evaluation_interval": "1s"} | more.get("settings", {})
        config = {"global": timing, "scrape_configs": jobs, "rule_files": list(map(str, rules))}
        if "write_to" in more:
            config["remote_write"] = [{"url": more["write_to"], "queue_config": {"batch_send_deadline": "200ms"}}]
        (folder / "config.yaml").write_text(yaml.safe_dump(config))
        (folder / "web.yaml").write_text(yaml.safe_dump(web or {}))
        version = str(more.get("version", ""))
        if history:
            (folder / "history").write_text(history + "# EOF\n")
            load = [
                program(f"promtool{version}"),
                "tsdb",
                "create-blocks-from",
                "openmetrics",
                folder / "history",
                folder / "data",
            ]
            subprocess.run(load, check=True, capture_output=True)
        flags = {
            "config.file": folder / "config.yaml",
            "storage.tsdb.path": folder / "data",
            "web.config.file": folder / "web.yaml",
            "web.listen-address": f"127.0.0.1:{port}",
            "web.route-prefix": prefix or "/",
            "enable-feature": more.get("features", ""),
        } | more.get("flags", {})
        command = [program(f"prometheus{version}"), *(f"--{key}={value}" for key, value in flags.items())]
        super().__init__(folder, "prometheus", command)
        self.port, self.url, self._starts = port, f"http://127.0.0.1:{port}{prefix}", 0

    def start(self, wait=True):
        self._starts += 1
        return super().start(wait)

    def is_up(self):
        return self.log.count("Server is ready to receive web requests") >= self._starts

    def query(self, expression):
        status, body = http(f"{self.url}/api/v1/query?{urllib.parse.urlencode({'query': expression})}")
        assert status == 200, body
        return [(series["metric"], float(series["value"][1])) for series in json.loads(body)["data"]["result"]]


class VictoriaMetrics(Process):
    def __init__(self, folder, *flags):
        self.url = f"http://127.0.0.1:{(port := free_port())}"
        command = [
            program("victoria-metrics"),
            f"-storageDataPath={folder}/victoria",
            f"-httpListenAddr=127.0.0.1:{port}",
        ]
        super().__init__(folder, "victoria-metrics", [*command, *flags])

    def is_up(self):
        return http(f"{self.url}/health")[0] == 200

    def store(self, history):
        lines = (line.rpartition(" ") for line in history.splitlines())
        body = "".join(f"{sample} {round(float(time) * 1000)}\n" for sample, _, time in lines)
        _DIRECT.open(f"{self.url}/api/v1/import/prometheus", body.encode()).close()
        http(f"{self.url}/internal/force_flush")


class Mosquitto(Process):
    def __init__(self, folder, extra="allow_anonymous true", **client):
        """`client` is what a publisher needs to get in: paho's `auth` and `tls`."""
        self.port, self.client = free_port(), client
        self.url = f"mqtt://127.0.0.1:{self.port}"
        config = Path(folder) / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {folder}/\nmax_queued_messages 100000\n"
            f"listener {self.port} 127.0.0.1\n{extra}\n"
        )
        super().__init__(folder, "mosquitto", [program("mosquitto"), "-c", config])

    def is_up(self):
        socket.create_connection(("127.0.0.1", self.port)).close()
        return True

    def publish(self, topic, *payloads, retain=False):
        """Each payload is bytes, or else is sent as JSON."""
        messages = [(topic, p if isinstance(p, bytes) else json.dumps(p), 1, retain) for p in payloads]
        paho.mqtt.publish.multiple(messages, "127.0.0.1", self.port, **self.client)


class WebServer:
    """Answers every GET with `respond(path, headers)`: a status and a body, and optionally more headers.

    A POST goes on to the server that `forward()` names, or fails if it names none.
    """

    def __init__(self, respond=None, forward=None):
        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                if server := forward():
                    _DIRECT.open(urllib.request.Request(server + self.path, body, dict(self.headers))).close()
                self.send_response(204 if server else 503)
                self.end_headers()

            def do_GET(self):
                status, body, *more = respond(self.path, self.headers)
                body = body if isinstance(body, bytes) else body.encode()
                self.send_response(status)
                for name, value in ({"Content-Type": "text/plain", "Content-Length": len(body)} | dict(*more)).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.server.handle_error = lambda *_: None  # a client that hangs up
        self.port = self.server.server_port
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()


class Gauges:
    def __init__(self, text):
        self.samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    def all(self, name, **labels):
        return [s for s in self.samples if s.name == f"queuesight_{name}" and labels.items() <= s.labels.items()]

    def get(self, name, **labels):
        """The sum of the series that match, or None."""
        matching = self.all(name, **labels)
        return sum(sample.value for sample in matching) if matching else None


class Daemon(Process):
    def __init__(self, folder, config=None, *arguments, executable=QUEUESIGHT, **options):
        """`config` is data or text for `run`; with none, this is `demo`."""
        self.port, self.config_file = free_port(), Path(folder) / "queuesight.yaml"
        self.url = f"http://127.0.0.1:{self.port}"
        if config is not None:
            self.write(config)
        if "PYTEST_CURRENT_TEST" in os.environ and executable == QUEUESIGHT and not options:
            self.launch = Fork
        command = ["demo"] if config is None else ["run", self.config_file]
        super().__init__(
            folder,
            f"daemon-{self.port}",
            [executable, *command, "--listen", f"127.0.0.1:{self.port}", *arguments],
            **options,
        )

    def write(self, config):
        self.config_file.write_text(config if isinstance(config, str) else yaml.safe_dump(config, sort_keys=False))

    def is_up(self):
        return http(f"{self.url}/-/ready")[0] == 200

    def metrics(self):
        return http(f"{self.url}/metrics")[1]

    def gauge(self, name, **labels):
        lines = (line for line in self.metrics().splitlines() if line.startswith(f"queuesight_{name}"))
        return Gauges("\n".join(lines)).get(name, **labels)

    def wait_for(self, name, value, seconds=60, **labels):
        """Until the gauge equals `value`, or satisfies it if that is a function."""

        def reached():
            now = self.gauge(name, **labels)
            return now is not None and value(now) if callable(value) else now == value

        try:
            until(reached, seconds, f"{name} {labels}")
        except TimeoutError as error:
            raise TimeoutError(f"{error}; it is {self.gauge(name, **labels)}\n{self.log[-3000:]}") from None

    def api(self, path):
        status, body = http(f"{self.url}/api/v1/{path}")
        assert status == 200, body
        return json.loads(body)

    def events(self, name):
        lines = [json.loads(line) for line in self.log.splitlines() if line.startswith("{") and line.endswith("}")]
        return [line for line in lines if line["event"] == name]
